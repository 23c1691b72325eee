"""Moments, covariances and draws in Trieste's shapes, from the latest snapshot of a model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from .._models.per_output import Model
from .._models.predictions import MeanAndVariance
from .._posteriors.predictors import Predictor, Query
from .graphs import Snapshot, Task, on_host
from .solver import low_values

# Rows in one call of a graph: this many cost little more than one does.
_ROWS = 64
# Acquisition functions divide by the variance, which round-off can take to zero at a known input.
LEAST_VARIANCE = 1e-30


def _moments(predictor: Predictor, t: int, X: tf.Tensor, y: Any, noisy: bool) -> tf.Tensor:
    """Return the mean and variance [N, 2, P]."""
    return tf.stack(predictor.predict(Query(t, "diagonal", noisy), X, y), 1)


def _with_top(predictor: Predictor, t: int, X: tf.Tensor, y: Any, top: int) -> tf.Tensor:
    return predictor.level_covariance(X, t, top, y)


def _joint(predictor: Predictor, t: int, X: tf.Tensor, y: Any) -> tf.Tensor:
    """Return the covariance, with the mean as last column, [G, P, B, B + 1] of X [G, B, D].

    The batches are the diagonal blocks of one prediction.
    """
    G, B = tf.shape(X)[0], tf.shape(X)[1]
    X, y = (A if A is None else tf.reshape(A, [-1, A.shape[-1]]) for A in (X, y))
    mean, C = predictor.predict(Query(t, "full"), X, y)
    blocks = tf.linalg.diag_part(tf.transpose(tf.reshape(C, [-1, G, B, G, B]), [0, 2, 4, 1, 3]))
    mean = tf.transpose(tf.reshape(mean, [G, B, -1, 1]), [0, 2, 1, 3])
    return tf.concat([tf.transpose(blocks, [3, 0, 1, 2]), mean], -1)


def _draws(
    predictor: Predictor, t: int, X: tf.Tensor, y: Any, count: tf.Tensor, seed: tf.Tensor
) -> tf.Tensor:
    """Return draws [1, S, N, P] at X [1, N, D]."""
    y, seed = None if y is None else y[0], tf.ensure_shape(seed[0], [2])
    return predictor.sample(Query(t, "full"), X[0], y, count[0], seed)[None]


def _shaped(values: tf.Tensor, like: tf.Tensor, kept: int, *tail: Any) -> tf.Tensor:
    """Reshape to the axes `[:kept]` of `like` and then `tail`, keeping what is known statically."""
    values = tf.reshape(values, tf.concat([tf.shape(like)[:kept], tail], 0))
    return tf.ensure_shape(values, [*like.shape[:kept], *map(tf.get_static_value, tail)])


def _length(A: tf.Tensor, axis: int) -> Any:
    return tf.shape(A)[axis] if A.shape[axis] is None else A.shape[axis]


def _tiles(X: tf.Tensor, most: int) -> tf.Tensor:
    """Cut X [N, D] into equal tiles [K, n, D], the last of them padded with the last row."""
    N = tf.shape(X)[0]
    count = tf.maximum((N + most - 1) // most, 1)
    size = (N + count - 1) // count
    return tf.gather(X, tf.reshape(tf.minimum(tf.range(count * size), N - 1), [count, size]))


def repaired(C: tf.Tensor) -> tf.Tensor:
    """Add to the diagonals of C [..., B, B] what round-off took from being positive definite."""
    values = tf.linalg.eigvalsh(tf.stop_gradient(C))
    jitter = 2 * tf.maximum(-values[..., :1], 0.0) + 1e-14 * tf.abs(values[..., -1:])
    return tf.linalg.set_diag(C, tf.linalg.diag_part(C) + jitter + LEAST_VARIANCE)


class Surrogate:
    """Predicts from `snapshot`, whichever that is when a traced function runs.

    Where a method takes `levels`, that is one level, or integers [...] for the points [..., D].
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        model: Model = snapshot.model
        self.inputs, self.outputs = model._columns.input_dim, model.num_latent_gps
        self.top, self.blackbox = model.num_levels - 1, model._blackbox

    def checked(self, X: tf.Tensor) -> tf.Tensor:
        """Return X [..., D] as the model reads it, which undoes the rounding of a code."""
        rows = self.snapshot.model._columns.tensor(tf.reshape(X, [-1, self.inputs]), "query_points")
        return _shaped(rows, X, -1, self.inputs)

    def moments(self, X: tf.Tensor, levels: Any, noisy: bool = False) -> MeanAndVariance:
        """Return the mean and variance [..., P] at X [..., D]."""
        return self._moments(self._given_low(X), levels, noisy)

    def with_top(self, X: tf.Tensor, levels: tf.Tensor) -> tf.Tensor:
        """Return the covariance [..., P] of each point of X [..., D] with the top level there."""
        Z, at_top = self._given_low(X), levels == self.top
        variance = self._moments(Z, tf.where(at_top, levels, -1), False)[1]
        C = self._pointwise(_with_top, self.top, [self.outputs], Z, tf.where(at_top, -1, levels))
        return tf.where(at_top[..., None], variance, C)

    def joint(self, X: tf.Tensor) -> MeanAndVariance:
        """Return the top mean [..., B, P] and covariance [..., P, B, B] at X [..., B, D]."""
        Z, B = self._given_low(X), _length(X, -2)
        result = _shaped(self._joint(Z), X, -2, self.outputs, B, B + 1)
        return tf.linalg.matrix_transpose(result[..., -1]), repaired(result[..., :-1])

    def between(self, X1: tf.Tensor, X2: tf.Tensor) -> tf.Tensor:
        """Return the top level's covariance [..., P, N, M] of X1 [..., N, D] and X2 [M, D]."""
        rows, P, M = tf.reshape(X1, [-1, self.inputs]), self.outputs, _length(X2, 0)
        A, B = _tiles(self._given_low(rows), _ROWS), _tiles(self._given_low(X2), 2 * _ROWS)
        (a, n), (b, m) = tf.unstack(tf.shape(A)[:2]), tf.unstack(tf.shape(B)[:2])
        pairs = tf.concat([tf.repeat(A, b, axis=0), tf.tile(B, [a, 1, 1])], 1)
        C = tf.reshape(self._joint(pairs), [a, b, P, n + m, n + m + 1])[..., :n, n:-1]
        C = tf.reshape(tf.transpose(C, [0, 3, 2, 1, 4]), [a * n, P, b * m])
        return tf.einsum("...npm->...pnm", _shaped(C[: tf.shape(rows)[0], :, :M], X1, -1, P, M))

    def sample(self, X: tf.Tensor, levels: Any, count: Any) -> tf.Tensor:
        """Return draws [..., S, N, P] at X [..., N, D], which are joint within each level."""
        Z, N, P = self._given_low(X), _length(X, -2), self.outputs
        Z = tf.reshape(Z, [-1, N, Z.shape[-1]])
        G, task = tf.shape(Z)[0], Task(_draws, (), (1, None, Z.shape[-1]), self.inputs)
        levels = tf.reshape(tf.broadcast_to(levels, tf.shape(X)[:-1]), [-1, 1, N, 1])
        total = tf.zeros([G, count, N, P], tf.float64)
        for t in range(self.top + 1):
            # The seeds are drawn out here, so that a gradient sees the same draws.
            extras = tf.fill([G], count), tf.random.uniform([G, 2], 0, tf.int32.max, tf.int32)
            asked = tf.where(tf.reduce_any(levels == t, [1, 2, 3]), t, -1)
            draws = self._run(task, 1, [count, N, P], asked, Z, *extras)
            total = tf.where(levels == t, draws, total)
        return _shaped(total, X, -2, count, N, P)

    def noise(self) -> tf.Tensor:
        """Return the median noise variance [P] at the top level's rows.

        It varies, in the user's units, for an output that is modelled by its logarithm.
        """

        def measure() -> np.ndarray:
            snapshot = self.snapshot
            if snapshot.noise is None:
                points = snapshot.model.data[0].numpy()
                X = tf.constant(points[points[:, -1] == self.top, :-1][-_ROWS:])
                y, f = (self._moments(X, self.top, noisy)[1] for noisy in (True, False))
                snapshot.noise = np.maximum(np.median(y - f, axis=0), LEAST_VARIANCE)
            return snapshot.noise.copy()

        return tf.ensure_shape(tf.numpy_function(measure, [], tf.float64), [self.outputs])

    def _given_low(self, X: tf.Tensor) -> tf.Tensor:
        """Append the blackbox's values to X [..., D], if there is one."""
        if self.blackbox is None:
            return X
        y = low_values(self.snapshot.model, tf.reshape(X, [-1, self.inputs]))
        return tf.concat([X, _shaped(y, X, -1, self.outputs)], -1)

    def _moments(self, Z: tf.Tensor, levels: Any, noisy: bool) -> MeanAndVariance:
        both = self._pointwise(_moments, noisy, [2, self.outputs], Z, levels)
        return both[..., 0, :], tf.maximum(both[..., 1, :], LEAST_VARIANCE)

    def _pointwise(
        self, function: Callable[..., Any], setting: int, tail: list[int], Z: tf.Tensor, levels: Any
    ) -> tf.Tensor:
        # With a known number of rows the predictor needs no branch for chunks, which is slow to
        # trace and slower to differentiate.
        task = Task(function, (setting,), (_ROWS, Z.shape[-1]), self.inputs)
        levels = tf.reshape(tf.broadcast_to(levels, tf.shape(Z)[:-1]), [-1])
        result = self._run(task, _ROWS, tail, levels, tf.reshape(Z, [-1, Z.shape[-1]]))
        return _shaped(result, Z, -1, *tail)

    def _joint(self, Z: tf.Tensor) -> tf.Tensor:
        B, width = tf.shape(Z)[-2], Z.shape[-1]
        Z, task = tf.reshape(Z, [-1, B, width]), Task(_joint, (), (None, None, width), self.inputs)
        levels = tf.fill(tf.shape(Z)[:1], self.top)
        return self._run(task, tf.maximum(_ROWS // B, 1), [self.outputs, B, B + 1], levels, Z)

    def _run(
        self, task: Task, size: Any, tail: Any, levels: tf.Tensor, Z: tf.Tensor, *extras: tf.Tensor
    ) -> tf.Tensor:
        """Return the task's result [G, *tail] for the G entries of Z, `size` at a time."""

        def value(Z: Any, size: Any, tail: Any, levels: Any, *extras: Any) -> np.ndarray:
            return self.snapshot.fill(np.zeros([len(Z), *tail]), task, size, levels, Z, *extras)

        def pull_back(upstream: Any, Z: Any, size: Any, _: Any, levels: Any, *extras: Any) -> Any:
            arrays = (Z, upstream, *extras)
            return self.snapshot.fill(
                np.zeros(Z.shape), task, size, levels, *arrays, backwards=True
            )

        return on_host(value, pull_back, Z, size, tf.stack(tail), levels, *extras)
