"""Choosing base points among a level's rows."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .._data.checks import slices
from .._data.tables import Rows
from .._prior.level import sees_lower
from .._prior.process import Points, Process
from . import pivots
from .streaming import Stream

STRATEGIES = ("pivoted", "covariance")

_CANDIDATES_PER_BASE_POINT = 4


def _variance(process: Process, X: np.ndarray, t: int) -> tf.Tensor:
    return process.variance(mixed_points(process, tf.constant(np.c_[X, np.full(len(X), t)])))


def by_self_covariance(
    process: Process, levels: Sequence[Stream], count: int, rng: np.random.Generator
) -> Rows:
    """Draw distinct rows with probability proportional to their prior variance, as the paper does.

    Returns `count` scaled rows, or all if fewer, with their level as the inputs' last column.
    """
    distinct = [(s.data, s.data.distinct[np.isin(s.data.distinct, s.index)]) for s in levels]
    variance = np.concatenate(
        [
            _variance(process, data[index[rows]].X, data.level)
            for data, index in distinct
            for rows in slices(len(index))
        ]
    )
    # The smallest of exponential draws over the weights are a weighted sample without repeats.
    with np.errstate(divide="ignore"):
        draws = rng.exponential(size=len(variance)) / variance
    chosen = np.sort(np.argpartition(draws, min(count, len(draws)) - 1)[:count])
    parts, start = [], 0
    for data, index in distinct:
        here = chosen[(start <= chosen) & (chosen < start + len(index))] - start
        rows = data[index[here]]
        parts.append(rows._replace(X=np.c_[rows.X, np.full(len(here), data.level)]))
        start += len(index)
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def mixed_points(process: Process, base: tf.Tensor) -> Points:
    """Return the noise-free values at [M, D + 1] inputs whose last column is their level.

    A link gets the scaled mean, 0, as its input, which is enough for choosing points.
    """
    Z, levels = base[:, :-1], range(len(process.levels))
    lower = {t: tf.zeros_like(Z[:, :1]) for t in levels if sees_lower(process.levels[t])}
    at = [process.points(Z, t, lower).times(tf.cast(base[:, -1] == t, tf.float64)) for t in levels]
    return Points(Z, {j: tf.add_n([a.weight(j) for a in at]) for j in levels}, lower=lower)


def choose(
    strategy: str,
    process: Process,
    levels: Sequence[Stream],
    count: int,
    rng: np.random.Generator,
    by_errors: bool = False,
) -> np.ndarray:
    """Return base points [count, D + 1] among the rows of `levels`."""
    candidates = count * (_CANDIDATES_PER_BASE_POINT if strategy == "pivoted" else 1)
    pool = by_self_covariance(process, levels, candidates, rng)
    if len(pool.X) <= count:
        return pool.X
    everything = mixed_points(process, tf.constant(pool.X)).pruned()

    def rows_of(index: np.ndarray) -> np.ndarray:
        some = mixed_points(process, tf.constant(pool.X[index]))
        return np.array(process.covariance(some, everything))

    factor = pivots.PartialFactor(rows_of, process.variance(everything).numpy(), count)
    if not by_errors:
        return pool.X[pivots.by_variance(factor, rng)]
    nuggets = np.array([level.noise_variance.numpy() for level in process.levels])
    noise = nuggets[pool.X[:, -1].astype(int)] + pool.noise
    return pool.X[pivots.by_errors(factor, pool.Y - process.mean(everything).numpy(), noise, rng)]
