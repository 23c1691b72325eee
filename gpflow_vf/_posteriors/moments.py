"""Predictive means and covariances from a chain, in scaled units."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import tensorflow as tf

from .._numerics.linalg import round_off
from .._prior.process import Points
from .chain import Chain, Features

# What is wanted beside the mean: nothing, variances [N], or the covariance [N, N].
Spread = Literal["none", "diagonal", "full"]
Moments = tuple[tf.Tensor, tf.Tensor | None]

# Gauss-Hermite nodes for the value that enters a nonlinear link.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_TINY = 1e-100


def covariance(
    chain: Chain, a: Points, Fa: Features, b: Points, Fb: Features, full: bool
) -> tf.Tensor:
    """Return the posterior covariance [Na, Nb], or with the same inputs only its diagonal [N]."""
    process = chain.process
    if not chain.low_rank and not full:
        return chain.paired_covariance(a, Fa, b, Fb)
    if not chain.low_rank:
        C = chain.covariance(a, Fa, None if b is a else b, Fb)
        return tf.zeros([tf.shape(a.X)[0], tf.shape(b.X)[0]], tf.float64) if C is None else C
    # Theorem 1 keeps only what the base points span, and the shared noise.
    A, B = (tf.split(F[0], 2)[1] for F in (Fa, Fb))
    prior: Any = process.covariance if full else process.paired_covariance
    other = None if full and b is a else b  # White terms must cancel, as they do on the diagonal
    nuggets = prior(a, other) - prior(replace(a, nuggets=0), other)
    return nuggets + (tf.matmul(A, B, transpose_a=True) if full else tf.reduce_sum(A * B, axis=0))


def _plain(chain: Chain, a: Points, spread: Spread) -> Moments:
    if spread == "none":
        return chain.mean(a), None
    F = chain.features(a)
    return chain.mean(a), covariance(chain, a, F, a, F, spread == "full")


def _last_row(chain: Chain, target: Points, y: tf.Tensor, spread: Spread) -> Moments:
    """Condition each target on the level-0 value y [N, P] at its own input (section 5).

    The observation's features are the new last row of the Cholesky factor, and its variance is the
    square of that row's diagonal entry. The target is split into c * observation + rest, so that
    the large, known part never enters a difference. Rows where y is NaN get the plain prediction.
    """
    level = chain.process.levels[0]
    low, c = chain.process.points(target.X, 0), target.weight(0)
    rest = replace(target, weights={**target.weights, 0: tf.zeros_like(c)})
    noise = (1 - level.shared) * level.noise_variance
    F_low, F_rest = chain.features(low), chain.features(rest)

    def covariances(full: bool) -> list[tf.Tensor]:
        # Observation noise is in the observation and not the target, so the rest has -c times it.
        shape = tf.linalg.diag if full else tf.identity
        return [
            covariance(chain, low, F_low, low, F_low, full) + shape(noise * tf.ones_like(c)),
            covariance(chain, low, F_low, rest, F_rest, full) - shape(noise * c),
            covariance(chain, rest, F_rest, rest, F_rest, full) + shape(noise * c**2),
        ]

    low_low, low_rest, rest_rest = covariances(full=False)
    # At a training input the observation is no news, and its variance is round-off.
    news = low_low > round_off(1) * chain.process.variance(low)
    gain = tf.where(news, low_rest / tf.where(news, low_low, tf.ones_like(c)), tf.zeros_like(c))
    present = tf.reduce_all(tf.math.is_finite(y), axis=1)
    gain = tf.where(present, gain, -c)
    low_mean = chain.mean(low)
    y = tf.where(present[:, None], y, low_mean)
    mean = c[:, None] * y + chain.mean(rest) + gain[:, None] * (y - low_mean)
    if spread == "none":
        return mean, None
    if spread == "diagonal":
        return mean, rest_rest - 2 * gain * low_rest + gain**2 * low_low
    low_low, low_rest, rest_rest = covariances(full=True)
    mixed = gain[:, None] * low_rest
    return mean, rest_rest - mixed - tf.transpose(mixed) + gain[:, None] * low_low * gain


def _given_low(chain: Chain, target: Points, y: tf.Tensor, spread: Spread) -> Moments:
    """The last-row extension, skipping the low rows where they cannot matter."""
    touches_low = [0 in block.points.weights for block in chain.blocks]
    only_low = [set(block.points.weights) == {0} for block in chain.blocks]
    if touches_low != only_low or chain.low_rank:
        return _last_row(chain, target, y, spread)

    # Every upper row is nested, so with shared noise the rest is independent of level 0.
    def direct() -> list[tf.Tensor]:
        mean, rest = _plain(chain, target.without({0}), spread)
        return _listed((target.weight(0)[:, None] * y + mean, rest))

    applies = tf.reduce_all(tf.math.is_finite(y)) & (chain.process.levels[0].shared > 0)
    mean, *rest = tf.cond(applies, direct, lambda: _listed(_last_row(chain, target, y, spread)))
    return mean, rest[0] if rest else None


def _listed(moments: Moments) -> list[tf.Tensor]:
    return [part for part in moments if part is not None]


def moments(chain: Chain, X: tf.Tensor, t: int, y_low: tf.Tensor | None, spread: Spread) -> Moments:
    """Return the mean [N, P] and the spread of f_t at X, given `y_low` [N, P] there if not None."""
    process = chain.process
    start = process.run_start(t)
    if start == 0:
        target = process.points(X, t)
        if y_low is None:
            return _plain(chain, target, spread)
        return _given_low(chain, target, y_low, spread)

    # A nonlinear link: integrate over the value that enters it.
    full = spread == "full"
    lower, lower_spread = moments(chain, X, start - 1, y_low, "full" if full else "diagonal")
    # Where the value is known, the nodes must still differ: the link's slope is taken from them.
    least = round_off(1) * process.variance(process.points(X, start - 1, lower)) + _TINY
    sd = tf.sqrt(tf.maximum(tf.linalg.diag_part(lower_spread) if full else lower_spread, least))
    nodes = tf.reshape(lower + sd[:, None] * _NODES, [-1, 1])
    at_nodes = process.points(tf.repeat(X, len(_NODES), axis=0), t, nodes)
    means, variances = _plain(chain, at_nodes, "none" if spread == "none" else "diagonal")
    means = tf.reshape(means, [-1, len(_NODES)])
    mean = tf.reduce_sum(_WEIGHTS * means, axis=1, keepdims=True)
    if variances is None:
        return mean, None
    variances = tf.maximum(tf.reshape(variances, [-1, len(_NODES)]), 0.0) + (means - mean) ** 2
    variance = tf.reduce_sum(_WEIGHTS * variances, axis=1)
    if not full:
        return mean, variance
    # Correlations come from the linearised link; the variances stay those of the quadrature.
    slope = tf.reduce_sum(_WEIGHTS * _NODES * (means - mean), axis=1) / sd
    C = (
        _plain(chain, process.points(X, t, lower), "full")[1]
        + slope[:, None] * lower_spread * slope
    )
    diagonal = tf.linalg.diag_part(C)
    shrink = tf.sqrt(tf.clip_by_value(variance / tf.maximum(diagonal, _TINY), _TINY, 1.0))
    return mean, tf.linalg.set_diag(shrink[:, None] * C * shrink, variance)
