"""Predictions of each top-level row from the other rows, in scaled units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import tensorflow as tf

from .._data.checks import slices
from .._data.tables import Rows
from .._numerics.linalg import round_off, whiten
from .._prior.process import Process
from .chain import Chain
from .conditioning import Plan, Step, condition, recondition
from .moments import Conditioned, linearised, link_inputs, observed
from .nystrom import NystromBlock
from .refined import neighbours_of
from .residuals import gathered, refined, sites_of, without_rows
from .streaming import Basis, Stream, row_terms

# A level with neighbours loses this share of its rows at a time from the base points' sums.
_FOLDS = 10


def from_exact_block(
    chain: Chain, rows: Rows, y_low: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean [N, P] and variance [N] (Rasmussen and Williams, equation 5.12).

    With `y_low` [N, P], each row is also given the level-0 value at its own input.
    """
    block = chain.blocks[-1]
    inverse = whiten(block.L, tf.eye(len(rows.X), dtype=tf.float64))
    precision, alpha = tf.reduce_sum(inverse**2, axis=0), chain.alphas[-1]
    low = None if y_low is None else chain.training_points(rows.X, 0)
    if low is not None and (F := chain.features(low))[-1] is not None:
        # The low value is one more row, so the inverse changes by rank one, for each row its own.
        variance = chain.between(low, F, low, F, full=False) + chain.observation_noise(low, 0)
        usable = variance > round_off(1) * chain.process.variance(low)
        usable &= tf.reduce_all(tf.math.is_finite(y_low), axis=1)
        u = tf.reduce_sum(inverse * F[-1], axis=0)
        gain = tf.where(usable, u / variance, 0.0)
        precision += gain * u
        alpha -= gain[:, None] * tf.where(usable[:, None], y_low - chain.mean(low), 0.0)
    return rows.Y - alpha / precision[:, None], 1 / precision


def from_nystrom_block(chain: Chain, stream: Stream) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean [N, P] and variance [N] from the leverages h of the linear model.

    A row's error and noise variance grow by 1 / (1 - h). The variance that the base points miss
    stays as it is, and a blackbox is not used.
    """
    block = chain.blocks[-1]
    assert isinstance(block, NystromBlock)
    before = chain.first(len(chain.blocks) - 1)
    basis = Basis(before, block.points, block.cross, block.L)
    extra = tf.constant(0.0, tf.float64) if chain.low_rank else block.unexplained
    means, variances = [], []
    for chunk in slices(len(stream.index), stream.chunk_size):
        rows = Rows(*map(tf.constant, stream.data[stream.index[chunk]]))
        C, _, r, weight = row_terms(basis, stream.data.level, extra, rows)
        F = block.features(C)
        leverage = weight * tf.reduce_sum(tf.split(F, 2)[1] ** 2, axis=0)
        error = r - tf.matmul(F, block.w, transpose_a=True)
        means.append(rows.Y - error / (1 - leverage)[:, None])
        variances.append(1 / (weight * (1 - leverage)))
    return tf.concat(means, 0), tf.concat(variances, 0)


def from_neighbours(
    chain: Chain, step: Step, y_low: tf.Tensor | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean [N, P] and variance [N] from the neighbours at other inputs.

    Their residuals must not know the row either, so the base points go without its whole fold.
    """
    (stream,), t = step.streams, step.level
    assert step.tuning is not None
    near, rows = neighbours_of(chain.process)[t], stream.data[stream.index]
    site = sites_of(stream, step.tuning.metric, near.count)[1]
    mean, variance = np.empty_like(rows.Y), np.empty(len(site))
    for fold in np.unique(site % _FOLDS):
        out = site % _FOLDS == fold
        blind = without_rows(chain, stream, out)
        others = gathered(blind, stream, step.tuning, near.count, (near.sites, site))
        blind = refined(blind, replace(others, skip=1))
        for part in slices(out.sum(), stream.chunk_size):
            here = np.flatnonzero(out)[part]
            mean[here], variance[here] = _predicted(blind, rows, t, y_low, here)
    return mean, variance


def _predicted(
    chain: Chain, rows: Rows, t: int, y_low: tf.Tensor | None, index: np.ndarray
) -> tuple[tf.Tensor, np.ndarray]:
    """Return the mean [N, P] and variance [N] of the rows `index`, which `chain` has not seen."""
    y = None if y_low is None else tf.gather(y_low, index)
    mean, spread, noise = observed(chain, tf.constant(rows.X[index]), t, y, "diagonal")
    return mean, np.maximum(tf.squeeze(spread, 0), 0.0) + np.asarray(noise) + rows.noise[index]


def in_closed_form(chain: Chain, steps: Sequence[Step]) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean [N, P] and variance [N], given only the rows at other inputs.

    The rows at one input, of any level, are a group G. With the precision matrix P of all rows,
    their errors are P_GG^-1 alpha_G. All must be in exact blocks. Links are linearised.
    """
    (top,), rows = steps[-1].streams, steps[-1].rows()
    keys, t = top.data.keys[top.index], top.data.level
    own_keys = [step.streams[0].data.keys[step.streams[0].index] for step in steps]
    picked = [np.flatnonzero(np.isin(own, keys)) for own in own_keys]
    block_of = np.repeat(np.arange(len(steps)), [len(index) for index in picked])
    key_of = np.concatenate([own[index] for own, index in zip(own_keys, picked, strict=True)])
    alpha = np.vstack([np.asarray(a)[index] for a, index in zip(chain.alphas, picked, strict=True)])

    # Whiten the unit vectors of those rows, by the forward substitution that gives features.
    features: list[tf.Tensor] = []
    for b, block in enumerate(chain.blocks):
        C = np.zeros((len(block.L), len(key_of)))
        C[picked[b], np.flatnonzero(block_of == b)] = 1.0
        for earlier, cross, F in zip(chain.blocks, block.cross, features, strict=False):
            C -= 0.0 if cross is None else tf.matmul(cross, earlier.signed(F), True).numpy()
        features.append(block.features(tf.constant(C)))
    pairs = zip(chain.blocks, features, strict=True)
    precision = tf.add_n([tf.matmul(F, block.signed(F), True) for block, F in pairs]).numpy()

    # A row with shared noise is a known number in the rows above it, which thus inherit its error.
    weights = linearised(chain, link_inputs(chain, rows.X, t), t, shrunk=False)
    levels = chain.process.levels
    inherited = np.array([levels[s.level].shared * weights.weight(s.level) for s in steps])
    errors, variances = np.empty(rows.Y.shape), np.empty(len(keys))
    for i, key in enumerate(keys):
        G = np.flatnonzero(key_of == key)
        c = inherited[block_of[G], i] + (len(key_of) - len(keys) + i == G)
        solved = np.linalg.solve(precision[np.ix_(G, G)], c)
        errors[i], variances[i] = solved @ alpha[G], solved @ c
    return rows.Y - errors, tf.constant(variances)


def by_input(process: Process, plan: Plan, y_low: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean [N, P] and variance [N], given only the rows at other inputs.

    Most of level 0 is at no top-level input. It is factorised once, and extended for each input.
    """
    top = plan.dataset.levels[-1]
    keys = [data.keys[used] for data, used in zip(plan.dataset.levels, plan.used, strict=True)]
    apart = [~np.isin(own, top.keys) for own in keys]

    def steps(more: list[np.ndarray]) -> list[Step]:
        used = tuple(np.r_[i[a], i[~a & b]] for i, a, b in zip(plan.used, apart, more, strict=True))
        found = replace(plan, used=used).steps()
        return [step for step in found if any(len(stream.index) for stream in step.streams)]

    first = steps(apart)[:1]
    base, rows = condition(process, first, prune=True), top[:]
    mean, variance = np.empty_like(rows.Y), np.empty(len(top))
    for key in np.unique(top.keys):
        chain = recondition(base, first, steps([own != key for own in keys]))
        here = np.flatnonzero(top.keys == key)
        mean[here], variance[here] = _predicted(chain, rows, top.level, y_low, here)
    kept = plan.used[-1]
    return tf.constant(mean[kept]), variance[kept]


def has_closed_form(plan: Plan) -> bool:
    """Say whether every row at a top-level input is in an exact block."""
    return not (plan.joint or plan.approximated[-1])


def _of_chain(
    chain: Chain, plan: Plan, y_low: tf.Tensor | None, all_levels: bool, roughly: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    steps, levels = plan.steps(), chain.process.levels
    y_kept = None if y_low is None else tf.gather(y_low, plan.used[-1])
    # A deterministic blackbox gives back the very row that level 0 would lose, but the closed
    # form of a Nystrom block does not use it.
    restored = y_low is not None and np.isfinite(y_low).all() and bool(levels[0].shared)
    if all_levels and plan.dataset.repeats_top_inputs(int(restored and has_closed_form(plan))):
        linear = roughly or not any(level.nonlinear for level in levels)
        if has_closed_form(plan) and linear and y_low is None:
            return in_closed_form(chain, steps)
        return by_input(chain.first(0).process, plan, y_low)
    if has_closed_form(plan):
        return from_exact_block(chain, steps[-1].rows(), y_kept)
    if steps[-1].tuning is not None:
        return from_neighbours(chain, steps[-1], y_kept)
    return from_nystrom_block(chain, steps[-1].streams[-1])


def left_out(
    gp: Conditioned,
    plan: Plan,
    y_low: tf.Tensor | None,
    all_levels: bool,
    roughly: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance [N, P] of each top-level row, averaged over any members.

    `y_low` [N, P] holds the blackbox's values there. `roughly` linearises a nonlinear link.
    """
    top = plan.dataset.levels[-1]
    rows, kept = top[:], plan.used[-1]
    discounted = np.setdiff1d(np.arange(len(top)), kept)
    shares, means, variances = [], [], []
    for share, member in [(1.0, gp)] if isinstance(gp, Chain) else gp.chains():
        mean, variance = np.empty_like(rows.Y), np.empty(len(top))
        mean[kept], variance[kept] = _of_chain(member, plan, y_low, all_levels, roughly)
        if len(discounted):  # those are left out already
            mean[discounted], variance[discounted] = _predicted(
                member, rows, top.level, y_low, discounted
            )
        shares.append(share)
        means.append(mean)
        variances.append(variance[:, None])
    mean = np.average(means, axis=0, weights=shares)
    return mean, np.average((means - mean) ** 2 + variances, axis=0, weights=shares)
