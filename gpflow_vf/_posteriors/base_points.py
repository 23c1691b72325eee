"""Choosing base points among a level's rows."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from scipy.linalg import blas

from .._checks import slices
from .._dataset import LevelData
from .._linalg import round_off, solve_rows
from .._process import Points, Process

STRATEGIES = ("pivoted", "covariance")

_CANDIDATES_PER_BASE_POINT = 4
_PIVOTS_PER_ROUND = 100


def _variance(process: Process, X: np.ndarray, t: int) -> tf.Tensor:
    return process.variance(mixed_points(process, tf.constant(np.c_[X, np.full(len(X), t)])))


def by_self_covariance(
    process: Process, levels: Sequence[LevelData], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw distinct rows with probability proportional to their prior variance, as the paper does.

    Returns scaled inputs with their level as last column, [count, D + 1] or all rows if fewer.
    """
    variance = np.concatenate(
        [
            _variance(process, data[data.distinct[rows]].X, data.level)
            for data in levels
            for rows in slices(len(data.distinct))
        ]
    )
    # The smallest of exponential draws over the weights are a weighted sample without repeats.
    with np.errstate(divide="ignore"):
        chosen = np.sort(np.argsort(rng.exponential(size=len(variance)) / variance)[:count])
    base, start = [], 0
    for data in levels:
        here = chosen[(start <= chosen) & (chosen < start + len(data.distinct))] - start
        base.append(np.c_[data[data.distinct[here]].X, np.full(len(here), data.level)])
        start += len(data.distinct)
    return np.vstack(base)


def by_pivoted_cholesky(
    process: Process, levels: Sequence[LevelData], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw rows with probability proportional to the variance that earlier draws leave unexplained.

    This is randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, 2022) on a pool of
    candidates. Pivots are proposed in rounds and thinned by rejection, so that BLAS does the work.
    """
    pool = by_self_covariance(process, levels, _CANDIDATES_PER_BASE_POINT * count, rng)
    if len(pool) <= count:
        return pool
    everything = mixed_points(process, tf.constant(pool)).pruned()
    residual = process.variance(everything).numpy()
    negligible = float(round_off(len(pool))) * residual
    F = np.zeros((len(pool), count), order="F")
    chosen: list[int] = []
    while len(chosen) < count and np.any(live := residual > negligible):
        weights = np.where(live, residual, 0.0)
        proposed = rng.choice(len(pool), _PIVOTS_PER_ROUND, p=weights / weights.sum())
        K = process.covariance(mixed_points(process, tf.constant(pool[proposed])), everything)
        done = len(chosen)
        C = np.array(K)
        if done:
            C -= blas.dgemm(1.0, F[:, :done], F[proposed, :done], trans_b=True).T
        residual[proposed] = C[np.arange(len(proposed)), proposed]
        thresholds = np.maximum(
            rng.random(len(proposed)) * residual[proposed], negligible[proposed]
        )
        accepted, L = _thin(C[:, proposed], thresholds, count - done)
        if accepted:
            F[:, done : done + len(accepted)] = new = solve_rows(L, C[accepted])
            residual -= np.sum(new**2, axis=1)
            chosen.extend(proposed[accepted])
            residual[chosen] = 0.0
    # Once the kernel's rank is spent, any rows will do; they matter if the lengthscales shrink.
    spare = rng.permutation(np.setdiff1d(np.arange(len(pool)), chosen))
    return pool[np.r_[np.array(chosen, int), spare[: count - len(chosen)]]]


def _thin(H: np.ndarray, thresholds: np.ndarray, most: int) -> tuple[list[int], np.ndarray]:
    """Return the pivots whose variance, in turn, still exceeds their threshold, and their L."""
    accepted: list[int] = []
    L = np.zeros_like(H)
    for i in range(len(H)):
        if H[i, i] > thresholds[i] and len(accepted) < most:
            accepted.append(i)
            L[i:, i] = H[i:, i] / np.sqrt(H[i, i])
            H[i:, i:] -= np.outer(L[i:, i], L[i:, i])
    return accepted, L[np.ix_(accepted, accepted)]


def mixed_points(process: Process, base: tf.Tensor) -> Points:
    """Return the noise-free values at [M, D + 1] inputs whose last column is their level.

    A nonlinear link gets the scaled mean, 0, as its input, which is enough for choosing points.
    """
    Z, levels = base[:, :-1], range(len(process.levels))
    zero = tf.zeros_like(Z[:, :1])
    at = [process.points(Z, t, zero).times(tf.cast(base[:, -1] == t, tf.float64)) for t in levels]
    lower = {t: zero for t in levels if process.levels[t].nonlinear}
    return Points(Z, {j: tf.add_n([a.weight(j) for a in at]) for j in levels}, lower=lower)


def choose(
    strategy: str,
    process: Process,
    levels: Sequence[LevelData],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return base points [count, D + 1] among the rows of `levels`."""
    select = by_pivoted_cholesky if strategy == "pivoted" else by_self_covariance
    return select(process, levels, count, rng)
