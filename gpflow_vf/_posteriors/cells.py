"""Finding the rows near a query, at a cost that depends on neither the data nor the query.

SciPy's k-d tree sorts the rows into cells. A query ranks the cells, and then the rows of the best
few. Both steps are `top_k` over plain tensors, so a SavedModel finds the same rows as Python does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy.spatial import cKDTree

from .._numerics.linalg import EPS
from .._numerics.tracing import no_autograph

# A ball of neighbours meets about this many cells in six dimensions. In more, the search is
# approximate where an exact one would visit most of the tree.
_CELLS_SEARCHED = 32
# A row costs about twice as much to rank as a cell, so cells of sqrt(N / 64) rows balance the two.
_CELLS_PER_ROW_OF_A_CELL = 2 * _CELLS_SEARCHED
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


@dataclass(frozen=True)
class Cells:
    """Distinct inputs, sorted into the leaves of a k-d tree.

    Attributes:
        X: [N, D], cell after cell.
        edges: [C + 1], where each cell starts and ends.
        steps: 0, 1, ... up to the size of the largest cell.
        scores: [D + 2, C]. Its product with (x, |x|^2, 1) is minus the squared distance to each
            centre, in units of that cell's radius, so that a wide cell is not lost among fine ones.
    """

    X: tf.Tensor
    edges: tf.Tensor
    steps: tf.Tensor
    scores: tf.Tensor

    @staticmethod
    def of(X: np.ndarray, count: int) -> tuple["Cells", np.ndarray]:
        """Sort X [N, D] in place, for finding `count` rows at a time; return the order [N] too."""
        size = max(count, int(np.sqrt(len(X) / _CELLS_PER_ROW_OF_A_CELL)))
        tree = cKDTree(X, leafsize=size)
        order, pending, starts = tree.indices.copy(), [tree.tree], []
        while pending:
            node = pending.pop()
            if node.lesser is None:
                starts.append(node.start_idx)
            else:
                pending += [node.greater, node.lesser]
        for column in X.T:  # one at a time, as a second copy may not fit
            column[:] = column[order]
        cells = np.split(X, starts[1:])
        centres = np.array([cell.mean(axis=0) for cell in cells])
        radii = np.array([cell.var(axis=0).sum() for cell in cells]) + EPS
        scores = np.c_[2 * centres, -np.ones(len(cells)), -np.sum(centres**2, axis=1)].T / radii
        edges = np.array([*starts, len(X)], np.int32)
        steps = np.arange(np.diff(edges).max(), dtype=np.int32)
        with tf.init_scope():  # a graph then refers to the rows, and holds no copy
            return Cells(*map(tf.constant, (X, edges, steps, scores))), order

    def nearest(self, X: tf.Tensor, count: int) -> tf.Tensor:
        """Return the positions [N, count] of the rows nearest to X [N, D], farthest first."""
        rows, scores = tf.stop_gradient(self.X), tf.stop_gradient(self.scores)
        searched = tf.minimum(_CELLS_SEARCHED, tf.shape(scores)[1])

        def search(X: tf.Tensor) -> tf.Tensor:
            square = tf.reduce_sum(X**2, axis=1, keepdims=True)
            ranks = tf.concat([X, square, tf.ones_like(square)], axis=1) @ scores
            cells = tf.math.top_k(ranks, searched).indices[:, :, None]
            index, ends = (
                tf.gather(self.edges, cells) + self.steps,
                tf.gather(self.edges, cells + 1),
            )
            real = tf.reshape(index < ends, [tf.shape(X)[0], -1])
            index = tf.reshape(tf.minimum(index, ends - 1), tf.shape(real))
            apart = tf.math.squared_difference(tf.gather(rows, index), X[:, None])
            distances = tf.linalg.matvec(apart, tf.ones_like(X[0]))
            best = tf.math.top_k(tf.where(real, -distances, -np.inf), count).indices
            return tf.gather(index, best[:, ::-1], batch_dims=1)

        return tf.ensure_shape(in_batches(search, tf.int32, tf.stop_gradient(X)), [None, count])
