"""Immutable predictors in the user's units: one for all columns, or one for each."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from .._data.checks import slices
from .._data.scaling import Scaling
from .._numerics.linalg import round_off
from .._numerics.tracing import Traced
from .chain import Chain, Spread
from .moments import Conditioned, level_covariance, mixture, moments, observed

_TEST_ROWS_PER_CHUNK = 2048


@dataclass(frozen=True)
class Query:
    """What to predict: which level, what spread, and whether observation noise is included.

    Attributes:
        probability: if given, the ends of an interval that holds it take the moments' place.
        gaussian: whether outputs that are modelled by their logarithm are left as that.
    """

    level: int
    spread: Spread
    noisy: bool = False
    probability: Any = None
    gaussian: bool = False


def _predict(
    gp: Conditioned, scaling: Scaling, query: Query, X: tf.Tensor, y_low: tf.Tensor | None
) -> list[tf.Tensor]:
    """Go from the user's units to the model's, predict, and come back."""
    t, full = query.level, query.spread == "full"
    asked = (gp, scaling.inputs(X), t, None if y_low is None else scaling.outputs(y_low, 0))
    if query.probability is not None:
        probability = tf.convert_to_tensor(query.probability, tf.float64)
        ends = mixture(*asked, query.noisy).interval(probability)
        return [scaling.to_outputs(z, t) for z in ends]
    # The mean of a log-normal value needs the variance.
    skewed = scaling.logs.outputs is not None and not query.gaussian
    needs: Spread = "diagonal" if skewed and not full else query.spread
    mean, spread, noise = observed(*asked, needs) if query.noisy else (*moments(*asked, needs), 0.0)
    if spread is not None:
        variance = tf.maximum(tf.linalg.diag_part(spread) if full else spread, 0.0) + noise
        spread = tf.linalg.set_diag(spread, variance) if full else variance
    return in_users_units(scaling, t, mean, spread, skewed)[: 1 + (query.spread != "none")]


def in_users_units(
    scaling: Scaling, t: int, mean: tf.Tensor, spread: tf.Tensor | None, skewed: bool
) -> list[tf.Tensor]:
    """Turn `Moments` of level t into the mean [N, P], and variances [N, P] or [P, N, N] if any.

    If `skewed`, logarithms are undone, and the moments are those of log-normal values.
    """
    scale, logs = scaling.scale[t], scaling.logs
    mean = scaling.shift[t] + scale * mean
    if spread is None:
        return [mean]
    full = len(spread.shape) == 3
    spread = scale[:, None, None] ** 2 * spread if full else scale**2 * tf.transpose(spread)
    if not skewed or logs.outputs is None:
        return [mean, spread]
    variance = tf.transpose(tf.linalg.diag_part(spread)) if full else spread
    values = logs.undone(mean, variance)
    if not full:
        return [values.mean, values.covariance(values, variance)]
    rows = values._replace(mean=values.mean[:, None], share=values.share[:, None])
    return [values.mean, tf.transpose(rows.covariance(values, tf.transpose(spread)))]


def _in_chunks(
    predict: Callable[..., list[tf.Tensor]], outputs: int, X: tf.Tensor, y_low: tf.Tensor | None
) -> list[tf.Tensor]:
    size = _TEST_ROWS_PER_CHUNK
    if X.shape[0] is not None and X.shape[0] <= size:
        return predict(X, y_low)

    def chunk(rows: slice) -> list[tf.Tensor]:
        return predict(X[rows], None if y_low is None else y_low[rows])

    if tf.executing_eagerly():
        return [
            tf.concat(parts, 0) for parts in zip(*map(chunk, slices(len(X), size)), strict=True)
        ]

    # Equal chunks stack into one tensor; the last is padded with copies of the last row.
    n = tf.shape(X)[0] if X.shape[0] is None else X.shape[0]
    count = (n + size - 1) // size

    def padded() -> list[tf.Tensor]:
        def gathered(index: tf.Tensor) -> list[tf.Tensor]:
            return predict(tf.gather(X, index), None if y_low is None else tf.gather(y_low, index))

        index = tf.reshape(tf.minimum(tf.range(count * size), n - 1), [count, size])
        stacks = tf.map_fn(
            gathered, index, fn_output_signature=[tf.float64] * outputs, parallel_iterations=1
        )
        return [tf.reshape(stack, [count * size, -1])[:n] for stack in stacks]

    return tf.cond(n <= size, lambda: predict(X, y_low), padded) if tf.is_tensor(n) else padded()


@dataclass(frozen=True)
class Single:
    """The predictor of columns that share their hyperparameters."""

    gp: Conditioned
    scaling: Scaling

    @property
    def logged(self) -> tf.Tensor:
        """1 for each output [P] that is modelled by its logarithm, and otherwise 0."""
        mask = self.scaling.logs.outputs
        return tf.zeros(self.gp.process.output_dim, tf.float64) if mask is None else mask

    @functools.cached_property
    def in_one_piece(self) -> Traced:
        """`predict` without chunks."""
        return Traced(_predict, self.gp, self.scaling, optional=True)

    def predict(self, query: Query, X: tf.Tensor, y_low: tf.Tensor | None) -> list[tf.Tensor]:
        """Return the mean [N, P], then the variances [N, P] or covariances [P, N, N] if asked."""
        predict = functools.partial(self.in_one_piece, query)
        if query.spread == "full":
            return predict(X, y_low)
        return _in_chunks(predict, 1 if query.spread == "none" else 2, X, y_low)

    def sample(self, query: Query, X: tf.Tensor, y_low: Any, count: int, seed: Any) -> tf.Tensor:
        """Return `count` draws [S, N, P]; `seed` is a stateless seed [2]."""
        gp = self.gp
        if isinstance(gp, Chain):
            return self._normal(query, X, y_low, count, seed)
        pick_seed, seed = tf.unstack(tf.random.split(seed))
        picks = tf.random.stateless_categorical(
            tf.math.log(gp.weights)[None], count, pick_seed, tf.int32
        )

        def add(total: tf.Tensor, j: tf.Tensor) -> tf.Tensor:
            draws = Single(gp.only(j), self.scaling)._normal(query, X, y_low, count, seed)
            return tf.ensure_shape(
                tf.where(tf.reshape(picks, [-1, 1, 1]) == j, draws, total), total.shape
            )

        zeros = tf.zeros([count, tf.shape(X)[0], gp.process.output_dim], tf.float64)
        return tf.foldl(add, tf.range(gp.count), zeros)

    def _normal(self, query: Query, X: tf.Tensor, y_low: Any, count: int, seed: Any) -> tf.Tensor:
        mean, spread = self.predict(replace(query, gaussian=True), X, y_low)
        normal = tf.random.stateless_normal(
            [count, *tf.unstack(tf.shape(mean))], seed, dtype=tf.float64
        )
        if query.spread != "full":
            return self.scaling.logs.to_outputs(mean + tf.sqrt(spread) * normal)
        # All columns share one covariance up to scale. Its round-off is relative to the prior
        # variance, not to itself, so the jitter is measured rather than guessed.
        scale = self.scaling.scale[query.level]
        C = spread[0] / scale[0] ** 2
        values = tf.linalg.eigvalsh(tf.stop_gradient(C))
        negative, largest = tf.maximum(-values[:1], 0.0), tf.abs(values[-1:])
        jitter = 2 * negative + 4 * round_off(tf.size(values)) * largest
        L = tf.linalg.cholesky(tf.linalg.set_diag(C, tf.linalg.diag_part(C) + jitter + 1e-200))
        return self.scaling.logs.to_outputs(mean + scale * tf.einsum("nm,smp->snp", L, normal))

    def level_covariance(self, X: tf.Tensor, s: int, t: int, y_low: Any = None) -> tf.Tensor:
        """Return the covariance [N, P] of f_s and f_t at each row of X."""
        return Traced(_level_covariance, self.gp, self.scaling, optional=True)(X, s, t, y_low)


def _level_covariance(
    gp: Conditioned, scaling: Scaling, X: tf.Tensor, s: int, t: int, y_low: tf.Tensor | None
) -> tf.Tensor:
    y = None if y_low is None else scaling.outputs(y_low, 0)
    covariance = level_covariance(gp, scaling.inputs(X), s, t, y)
    covariance = tf.transpose(covariance) * scaling.scale[s] * scaling.scale[t]
    if scaling.logs.outputs is None:
        return covariance
    queries = (Query(level, "diagonal", gaussian=True) for level in (s, t))
    a, b = (scaling.logs.undone(*_predict(gp, scaling, query, X, y_low)) for query in queries)
    return a.covariance(b, covariance)


@dataclass(frozen=True)
class SideBySide:
    """Independent predictors, each of the output `columns` beside it."""

    members: tuple[Any, ...]
    columns: tuple[tuple[int, ...], ...]

    @property
    def logged(self) -> tf.Tensor:
        """As for `Single`."""
        return self.joined([member.logged for member in self.members], 0)

    def joined(self, parts: Sequence[tf.Tensor], axis: int) -> tf.Tensor:
        """Join the members' results along their output axis."""
        return joined(parts, self.columns, axis)

    def _given(self, y_low: tf.Tensor | None) -> Any:
        for member, columns in zip(self.members, self.columns, strict=True):
            yield member, None if y_low is None else tf.gather(y_low, columns, axis=1)

    def predict(self, query: Query, X: tf.Tensor, y_low: tf.Tensor | None) -> list[tf.Tensor]:
        """Return the members' moments, joined along the output axis."""
        results = [member.predict(query, X, y) for member, y in self._given(y_low)]
        axes = (1, 0 if query.spread == "full" else 1)
        return list(map(self.joined, zip(*results, strict=True), axes))

    def sample(self, query: Query, X: tf.Tensor, y_low: Any, count: int, seed: Any) -> tf.Tensor:
        """Return draws [S, N, P]."""
        seeds = tf.unstack(tf.random.split(seed, len(self.members)))
        pairs = zip(self._given(y_low), seeds, strict=True)
        return self.joined([m.sample(query, X, y, count, own) for (m, y), own in pairs], 2)

    def level_covariance(self, X: tf.Tensor, s: int, t: int, y_low: Any = None) -> tf.Tensor:
        """Return the covariance [N, P] of f_s and f_t at each row of X."""
        return self.joined([m.level_covariance(X, s, t, y) for m, y in self._given(y_low)], 1)


def joined(parts: Sequence[tf.Tensor], columns: Sequence[Sequence[int]], axis: int) -> tf.Tensor:
    """Join results for groups of output `columns` along `axis`, in the outputs' own order."""
    return tf.gather(tf.concat(list(parts), axis), np.argsort(np.concatenate(columns)), axis=axis)


Predictor = Single | SideBySide
