"""Finding the rows near a query in O(D sqrt(N)) time, however the N rows lie in their D inputs.

SciPy's k-d tree sorts the rows into cells. A query ranks groups of cells, then the cells of the
best few, then their rows. Each step is a `top_k` over plain tensors, so graphs and SavedModels find
the same rows as Python does, without calling back.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.spatial import cKDTree

from .._numerics.tracing import no_autograph

# The search is exact if the ball of neighbours meets no more boxes than this, as in up to three
# dimensions. In more it is approximate, where an exact one would visit much of the tree.
_SEARCHED = 48
# Queries times inputs in a batch: few enough for its candidate rows to stay in the cache.
_NUMBERS_PER_BATCH = 128


def in_batches(function: Callable[..., tf.Tensor], dtype: tf.DType, *rows: tf.Tensor) -> tf.Tensor:
    """Return `function(*rows)` [N, C] from a few rows at a time; `rows[0]` is inputs [N, D]."""
    n = tf.shape(rows[0])[0]
    size = tf.clip_by_value(n, 1, max(_NUMBERS_PER_BATCH // rows[0].shape[1], 4))
    count = tf.maximum((n + size - 1) // size, 1)

    def stacked(A: tf.Tensor) -> tf.Tensor:  # batches are all of one size, as XLA needs
        padded = tf.pad(A, [[0, count * size - n]] + [[0, 0]] * (A.shape.rank - 1))
        batches = tf.reshape(padded, tf.concat([[count, size], tf.shape(A)[1:]], 0))
        return tf.ensure_shape(batches, [None, None, *A.shape[1:]])

    each = no_autograph(lambda batch: function(*batch))
    results = tf.map_fn(
        each, [stacked(A) for A in rows], fn_output_signature=dtype, parallel_iterations=1
    )
    return tf.reshape(results, [count * size, -1])[:n]


class Boxes(NamedTuple):
    """The lowest and highest corners [..., D] of bounding boxes."""

    lows: tf.Tensor
    highs: tf.Tensor

    def nearest(self, X: tf.Tensor) -> tf.Tensor:
        """Return which of the boxes, [C, D] or [N, C, D], are to be searched for X [N, D]."""
        ranks = _closeness(X, tf.minimum(tf.maximum(X[:, None], self.lows), self.highs))
        return tf.math.top_k(ranks, tf.minimum(_SEARCHED, tf.shape(ranks)[1])).indices


def _closeness(X: tf.Tensor, A: tf.Tensor) -> tf.Tensor:
    """Return minus the squared distances [N, C] from X [N, D] to A [N, C, D]."""
    return tf.linalg.matvec(tf.math.squared_difference(A, X[:, None]), -tf.ones_like(X))


@dataclass(frozen=True)
class Cells:
    """Distinct inputs, sorted into the leaves of a k-d tree. Runs of cells form groups.

    Attributes:
        X: [N, D], cell after cell.
        edges: [C + 1], where each cell starts and ends.
        steps: 0, 1, ... up to the size of the largest cell.
        cells: [G, C / G, D], by group. Empty cells, infinitely far away, fill the last.
        groups: [G, D].
    """

    X: tf.Tensor
    edges: tf.Tensor
    steps: tf.Tensor
    cells: Boxes
    groups: Boxes

    @staticmethod
    def of(X: np.ndarray, count: int) -> tuple["Cells", np.ndarray]:
        """Sort X [N, D] in place, for finding `count` rows at a time; return the order [N] too."""
        tree = cKDTree(X, leafsize=count)
        order, pending, starts = tree.indices.copy(), [tree.tree], []
        while pending:
            node = pending.pop()
            if node.lesser is None:
                starts.append(node.start_idx)
            else:
                pending += [node.greater, node.lesser]
        for column in X.T:  # one at a time, as a second copy may not fit
            column[:] = column[order]

        # A query ranks about as many groups as cells. A power of two follows the tree's splits.
        size = 2 ** max(round(np.log2(len(starts) / _SEARCHED) / 2), 0)
        empty, cells, groups = -len(starts) % size, [], []
        for extreme in (np.minimum, np.maximum):
            corners = extreme.reduceat(X, starts)
            groups.append(extreme.reduceat(corners, np.arange(0, len(starts), size)))
            corners = np.pad(corners, [(0, empty), (0, 0)], constant_values=np.inf)
            cells.append(corners.reshape(-1, size, X.shape[1]))
        edges = np.array(starts + [len(X)] * (1 + empty), np.int32)
        steps = np.arange(np.diff(edges).max(), dtype=np.int32)
        with tf.init_scope():  # a graph then refers to the rows, and holds no copy
            parts = tf.nest.map_structure(
                tf.constant, (X, edges, steps, Boxes(*cells), Boxes(*groups))
            )
        return Cells(*parts), order

    def nearest(self, X: tf.Tensor, count: int | tf.Tensor) -> tf.Tensor:
        """Return the positions [N, count] of the rows nearest to X [N, D], farthest first."""
        rows, cells, groups = tf.nest.map_structure(
            tf.stop_gradient, (self.X, self.cells, self.groups)
        )
        size = tf.shape(cells.lows)[1]

        def search(X: tf.Tensor) -> tf.Tensor:
            n, group = tf.shape(X)[0], groups.nearest(X)
            boxes = Boxes(*(tf.reshape(tf.gather(a, group), [n, -1, X.shape[1]]) for a in cells))
            cell = boxes.nearest(X)
            cell = (size * tf.gather(group, cell // size, batch_dims=1) + cell % size)[..., None]
            index, ends = tf.gather(self.edges, cell) + self.steps, tf.gather(self.edges, cell + 1)
            real = tf.reshape(index < ends, [n, -1])
            index = tf.reshape(tf.minimum(index, ends - 1), [n, -1])
            ranks = tf.where(real, _closeness(X, tf.gather(rows, index)), -np.inf)
            return tf.gather(index, tf.math.top_k(ranks, count).indices[:, ::-1], batch_dims=1)

        return in_batches(search, tf.int32, tf.stop_gradient(X))
