"""Predictive means and covariances, in scaled units. Every prediction is computed here."""

import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from .._numerics.linalg import round_off
from .._numerics.mixtures import Mixture
from .._prior.level import sees_lower
from .._prior.process import Points, Process
from .chain import Chain, Features, Pair, Spread
from .ensemble import Ensemble
from .refined import Carried, located, neighbours_of, noise_at

Conditioned = Chain | Ensemble
# The mean [N, P], and nothing, variances [P, N] or covariances [P, N, N]. Where all columns have
# the same spread, its first axis has length 1.
Moments = tuple[tf.Tensor, tf.Tensor | None]

# Gauss-Hermite nodes for the value that enters a nonlinear link.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_TINY = 1e-100


class Gaussian(Protocol):
    """A chain, or one member of an ensemble."""

    @property
    def process(self) -> Process: ...
    def mean(self, a: Points) -> tf.Tensor: ...
    def features(self, a: Points) -> Features: ...
    def between(
        self, a: Points, Fa: Features, b: Points, Fb: Features, full: bool
    ) -> tf.Tensor: ...
    def slope(self, X: tf.Tensor, u: tf.Tensor, t: int) -> tf.Tensor: ...


def link_inputs(
    gp: Conditioned,
    X: tf.Tensor,
    t: int,
    y_low: tf.Tensor | None = None,
    carried: Carried | None = None,
) -> Points:
    """Return the inputs X with, for each level up to t that sees it, the mean of the one below.

    They also carry what the levels' neighbours say. What is `carried` already is kept.
    """
    at = Points(X, {}, lower=carried or {})
    for j in range(t + 1):
        if j not in at.lower and j and sees_lower(gp.process.levels[j]):
            u = moments(gp.below(j), X, j - 1, y_low, "none", at.lower)[0]
            at = replace(at, lower={**at.lower, j: u})
        if j or y_low is None:  # a blackbox often makes those of level 0 needless
            at = located(gp.process, at, [j])
    return at


def linearised(gp: Gaussian, at: Points, t: int, shrunk: bool = True) -> Points:
    """Return f_t with each link's slope added to its rho: the form that has its covariances.

    A slope is `shrunk` by the share of each level that it passes through.
    """
    points, levels = gp.process.points(at.X, 0, at.lower), gp.process.levels
    for j in range(1, t + 1):
        u = at.lower.get(j)
        share = math.prod(level._slopes for level in levels[j : t + 1] if shrunk)
        points = gp.process.lift(points, j, u, None if u is None else share * gp.slope(at.X, u, j))
    return points


def _last_row(gp: Gaussian, target: Points, spread: Spread, y: tf.Tensor) -> Moments:
    """Condition each target on the level-0 value y [N, P] at its own input (section 5).

    The observation's features are the new last row of the Cholesky factor, and its variance is the
    square of that row's diagonal entry. The target is split into c * observation + rest, so that
    the large, known part never enters a difference. Rows where y is NaN get the plain prediction.
    """
    level = gp.process.levels[0]
    low, c = gp.process.points(target.X, 0, target.lower), target.weight(0)
    rest = replace(target, weights={**target.weights, 0: tf.zeros_like(c)})
    noise = (1 - level.shared) * noise_at(gp.process, low, 0)
    F_low, F_rest = gp.features(low), gp.features(rest)

    def covariances(full: bool) -> list[tf.Tensor]:
        # Observation noise is in the observation and not the target, so the rest has -c times it.
        shape = tf.linalg.diag if full else tf.identity
        return [
            gp.between(low, F_low, low, F_low, full) + shape(noise * tf.ones_like(c)),
            gp.between(low, F_low, rest, F_rest, full) - shape(noise * c),
            gp.between(rest, F_rest, rest, F_rest, full) + shape(noise * c**2),
        ]

    low_low, low_rest, rest_rest = covariances(full=False)
    # At a training input the observation is no news, and its variance is round-off.
    news = low_low > round_off(1) * gp.process.variance(low)
    gain = tf.where(news, low_rest / tf.where(news, low_low, tf.ones_like(c)), tf.zeros_like(c))
    present = tf.reduce_all(tf.math.is_finite(y), axis=1)
    gain = tf.where(present, gain, -c)
    low_mean = gp.mean(low)
    y = tf.where(present[:, None], y, low_mean)
    mean = c[:, None] * y + gp.mean(rest) + gain[:, None] * (y - low_mean)
    if spread == "none":
        return mean, None
    if spread == "diagonal":
        return mean, rest_rest - 2 * gain * low_rest + gain**2 * low_low
    low_low, low_rest, rest_rest = covariances(full=True)
    mixed = gain[:, None] * low_rest
    return mean, rest_rest - mixed - tf.transpose(mixed) + gain[:, None] * low_low * gain


def _gaussian(
    gp: Conditioned, at: Points, t: int, spread: Spread, y: tf.Tensor | None, known: bool = False
) -> Moments:
    """Return the moments of f_t given the links' inputs, and given y if not None.

    y is `known` if it is d_0 itself, and says nothing of the other terms.
    """

    def pair(member: Gaussian) -> Pair:
        target = member.process.points(at.X, t, at.lower)
        bends = any(j > 0 for j in at.lower) and not start and spread != "none"
        varying = linearised(member, at, t) if bends else target
        if y is not None and not known:
            mean, covariance = _last_row(member, varying, needs, y)
            mean = _last_row(member, target, "none", y)[0] if bends else mean
            return Pair(mean, mean, covariance)
        unknown, varying = (a.without({0}) if known else a for a in (target, varying))
        mean = member.mean(unknown) + (target.weight(0)[:, None] * y if known else 0.0)
        if spread == "none":
            return Pair(mean, mean)
        F = member.features(varying)
        return Pair(mean, mean, member.between(varying, F, varying, F, spread == "full"))

    start = gp.process.run_start(t)
    # The last row needs variances even for a mean.
    needs: Spread = "diagonal" if spread == "none" and y is not None and not known else spread
    terms = range(max(start, known), t + 1)
    at = located(gp.process, at, terms)
    mean, _, covariance = gp.average(at, terms, needs, pair)
    return mean, None if spread == "none" else covariance


def _linear(gp: Conditioned, at: Points, t: int, spread: Spread, y: tf.Tensor | None) -> Moments:
    """Like `_gaussian`, skipping the low rows where they cannot matter."""
    if y is None or not gp.nested:
        return _gaussian(gp, at, t, spread, y)

    def listed(known: bool) -> list[tf.Tensor]:
        return [part for part in _gaussian(gp, at, t, spread, y, known) if part is not None]

    known = tf.reduce_all(tf.math.is_finite(y)) & (gp.process.levels[0].shared > 0)
    mean, *rest = tf.cond(known, lambda: listed(True), lambda: listed(False))
    return mean, rest[0] if rest else None


def _entering(
    gp: Conditioned, X: tf.Tensor, start: int, y_low: Any, full: bool, carried: Carried | None
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Return the mean [N, 1], spread and deviation [N] of what enters the link of level `start`."""
    spread: Spread = "full" if full else "diagonal"
    lower, lower_spread = moments(gp.below(start), X, start - 1, y_low, spread, carried)
    lower_spread = tf.squeeze(lower_spread, 0)
    # Where the value is known, the nodes must still differ: the link's slope is taken from them.
    prior = gp.process.points(X, start - 1, dict.fromkeys(range(1, start), lower))
    least = round_off(1) * gp.process.variance(prior) + _TINY
    variance = tf.linalg.diag_part(lower_spread) if full else lower_spread
    return lower, lower_spread, tf.sqrt(tf.maximum(variance, least))


def _at_nodes(
    gp: Conditioned, X: tf.Tensor, t: int, lower: tf.Tensor, sd: tf.Tensor, spread: Spread
) -> Moments:
    """Return the moments of f_t at each input's nodes in turn, for the value entering its link."""
    nodes = tf.reshape(lower + sd[:, None] * _NODES, [-1, 1])
    at = Points(tf.repeat(X, len(_NODES), axis=0), {}, lower={gp.process.run_start(t): nodes})
    return _gaussian(gp, at, t, spread, None)


def moments(
    gp: Conditioned,
    X: tf.Tensor,
    t: int,
    y_low: tf.Tensor | None,
    spread: Spread,
    carried: Carried | None = None,
) -> Moments:
    """Return the mean and the spread of f_t at X, given `y_low` [N, P] there if not None."""
    start = gp.process.run_start(t)
    if start == 0:
        return _linear(gp, link_inputs(gp, X, t, y_low, carried), t, spread, y_low)

    # link="nonlinear", which has one output: integrate over the value that enters it.
    full = spread == "full"
    lower, lower_spread, sd = _entering(gp, X, start, y_low, full, carried)
    means, variances = _at_nodes(gp, X, t, lower, sd, "none" if spread == "none" else "diagonal")
    means = tf.reshape(means, [-1, len(_NODES)])
    mean = tf.reduce_sum(_WEIGHTS * means, axis=1, keepdims=True)
    if variances is None:
        return mean, None
    variances = tf.maximum(tf.reshape(variances, [-1, len(_NODES)]), 0.0) + (means - mean) ** 2
    variance = tf.reduce_sum(_WEIGHTS * variances, axis=1)
    if not full:
        return mean, variance[None]
    # Correlations come from the linearised link; the variances stay those of the quadrature.
    slope = tf.reduce_sum(_WEIGHTS * _NODES * (means - mean), axis=1) / sd
    own = _gaussian(gp, Points(X, {}, lower={start: lower}), t, "full", None)[1]
    C = tf.squeeze(own, 0) + slope[:, None] * lower_spread * slope
    diagonal = tf.linalg.diag_part(C)
    shrink = tf.sqrt(tf.clip_by_value(variance / tf.maximum(diagonal, _TINY), _TINY, 1.0))
    return mean, tf.linalg.set_diag(shrink[:, None] * C * shrink, variance)[None]


def _with_neighbours(gp: Conditioned, X: tf.Tensor, t: int, y_low: tf.Tensor | None) -> Points:
    """Return X with what the neighbours of level t say there, which sets its noise."""
    if t in neighbours_of(gp.process):
        return located(gp.process, link_inputs(gp, X, t, y_low), [t])
    return Points(X, {})


def observed(
    gp: Conditioned, X: tf.Tensor, t: int, y_low: tf.Tensor | None, spread: Spread
) -> tuple[tf.Tensor, tf.Tensor | None, tf.Tensor]:
    """Return the `moments`, and the noise variance, [] or [N], that an observation adds."""
    at = _with_neighbours(gp, X, t, y_low)
    return *moments(gp, X, t, y_low, spread, at.lower), gp.observation_noise(at, t)


def mixture(gp: Conditioned, X: tf.Tensor, t: int, y_low: tf.Tensor | None, noisy: bool) -> Mixture:
    """Return the distribution of f_t at each row of X, or of an observation if `noisy`."""
    weights, at = tf.ones(1, tf.float64), _with_neighbours(gp, X, t, y_low)
    if isinstance(gp, Ensemble):
        weights, gp = gp.weights, replace(gp, apart=True)
    start, nodes = gp.process.run_start(t), np.ones(1)
    if start == 0:
        means, variances = moments(gp, X, t, y_low, "diagonal", at.lower)
    else:
        lower, _, sd = _entering(gp, X, start, y_low, False, at.lower)
        (means, variances), nodes = _at_nodes(gp, X, t, lower, sd, "diagonal"), _WEIGHTS
    J, N, P = tf.size(weights), tf.shape(X)[0], gp.process.output_dim
    variances = tf.maximum(tf.reshape(variances, [J, N, len(nodes), 1]), 0.0)
    if noisy:
        variances += (gp.observation_noise(at, t) * tf.ones_like(X[:, 0]))[..., None, None]

    def components(A: tf.Tensor) -> tf.Tensor:
        A = tf.broadcast_to(A, [J, N, len(nodes), P])
        return tf.reshape(tf.transpose(A, [1, 3, 0, 2]), [N, P, J * len(nodes)])

    means = components(tf.reshape(means, [J, N, len(nodes), P]))
    return Mixture(tf.reshape(weights[:, None] * nodes, [-1]), means, components(variances))


def level_covariance(
    gp: Conditioned, X: tf.Tensor, s: int, t: int, y_low: tf.Tensor | None
) -> tf.Tensor:
    """Return the covariance [P, N] of f_s and f_t at each row of X, with the links linearised.

    Where `y_low` [N, P] is given and not NaN, it is a last row, and level 0 counts as known.
    """
    at = link_inputs(gp, X, max(s, t), y_low)
    if y_low is not None:
        at, present = located(gp.process, at, [0]), tf.reduce_all(tf.math.is_finite(y_low), axis=1)
        noise = gp.observation_noise(at, 0)

    def pair(member: Gaussian) -> Pair:
        levels = {s, t} if y_low is None else {0, s, t}
        points = {j: linearised(member, at, j) for j in levels}
        F = {j: member.features(a) for j, a in points.items()}
        means = {j: member.mean(member.process.points(X, j, at.lower)) for j in levels}
        C = member.between(points[s], F[s], points[t], F[t], False)
        if y_low is None:
            return Pair(means[s], means[t], C)
        low = {j: member.between(points[0], F[0], a, F[j], False) for j, a in points.items()}
        news = present & (low[0] + noise > round_off(1) * member.process.variance(points[0]))
        gains = {j: tf.where(news, low[j] / tf.where(news, low[0] + noise, 1), 0) for j in (s, t)}
        surprise = tf.where(present[:, None], y_low - means[0], 0)
        first, second = (means[j] + gains[j][:, None] * surprise for j in (s, t))
        return Pair(first, second, C - gains[s] * low[t])

    C = gp.average(at, range(max(s, t) + 1), "diagonal", pair).covariance
    return C if y_low is None or min(s, t) else tf.where(~present, C, 0)
