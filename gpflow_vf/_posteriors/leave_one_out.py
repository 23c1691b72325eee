"""Predictions of each top-level row from the other rows, in scaled units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorflow as tf

from .._data.checks import slices
from .._data.tables import Rows
from .._numerics.linalg import round_off, whiten
from .._prior.process import Process
from .chain import Chain
from .conditioning import Plan, Step, condition, recondition
from .moments import moments
from .nystrom import NystromBlock
from .streaming import Basis, Stream, row_terms


def from_exact_block(
    chain: Chain, rows: Rows, y_low: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean [N, P] and variance [N] (Rasmussen and Williams, equation 5.12).

    With `y_low` [N, P], each row is also given the level-0 value at its own input.
    """
    block = chain.blocks[-1]
    inverse = whiten(block.L, tf.eye(len(rows.X), dtype=tf.float64))
    precision, alpha = tf.reduce_sum(inverse**2, axis=0), chain.alphas[-1]
    low = chain.process.points(rows.X, 0)
    F = None if y_low is None else chain.features(low)
    if F is not None and F[-1] is not None:
        # The low value is one more row, so the inverse changes by rank one, for each row its own.
        level = chain.process.levels[0]
        variance = (
            chain.paired_covariance(low, F, low, F) + (1 - level.shared) * level.noise_variance
        )
        usable = variance > round_off(1) * chain.process.variance(low)
        usable &= tf.reduce_all(tf.math.is_finite(y_low), axis=1)
        u = tf.reduce_sum(inverse * F[-1], axis=0)
        gain = tf.where(usable, u / variance, 0.0)
        precision += gain * u
        alpha -= gain[:, None] * tf.where(usable[:, None], y_low - chain.mean(low), 0.0)
    return rows.Y - alpha / precision[:, None], 1 / precision


def from_nystrom_block(chain: Chain, stream: Stream) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean [N, P] and variance [N] from the leverages of the linear model."""
    block = chain.blocks[-1]
    assert isinstance(block, NystromBlock)
    before = Chain(chain.process, (), (), chain.observed)
    for earlier in chain.blocks[:-1]:
        before = before.extended(earlier)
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


def by_input(
    process: Process, plan: Plan, steps_of: Callable[[Plan], list[Step]], y_low: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean [N, P] and variance [N], given only the rows at other inputs.

    Most of level 0 is at no top-level input. It is factorised once, and extended for each input.
    """
    top = plan.dataset.levels[-1]
    keys = [data.keys[used] for data, used in zip(plan.dataset.levels, plan.used, strict=True)]
    apart = [~np.isin(own, top.keys) for own in keys]

    def steps(more: list[np.ndarray]) -> list[Step]:
        used = tuple(np.r_[i[a], i[~a & b]] for i, a, b in zip(plan.used, apart, more, strict=True))
        found = steps_of(replace(plan, used=used))
        return [step for step in found if any(len(stream.index) for stream in step.streams)]

    first = steps(apart)[:1]
    base, rows = condition(process, first, prune=True), top[:]
    mean, variance = np.empty_like(rows.Y), np.empty(len(top))
    for key in np.unique(top.keys):
        chain = recondition(base, first, steps([own != key for own in keys]))
        here = np.flatnonzero(top.keys == key)
        y = None if y_low is None else tf.gather(y_low, here)
        mean[here], variance[here] = moments(
            chain, tf.constant(rows.X[here]), top.level, y, "diagonal"
        )
    noise = process.levels[-1].noise_variance + rows.noise
    return tf.constant(mean), np.maximum(variance, 0.0) + noise
