"""Exact blocks: conditioning, extension by last rows, and the joint density of several."""

from collections.abc import Sequence
from dataclasses import replace

import tensorflow as tf

from .. import _linalg
from .._process import Points
from .._tables import Rows
from .chain import Block, Chain, Features


def _points(chain: Chain, rows: Rows, t: int, prune: bool) -> Points:
    points = chain.training_points(rows.X, t)
    return points.pruned() if prune else points


def _noisy_covariance(chain: Chain, a: Points, F: Features, rows: Rows, t: int) -> tf.Tensor:
    # Inputs are distinct wherever noise is shared, so a level's own noise is diagonal either way.
    K = chain.covariance(replace(a, nuggets=t), F)
    noise = chain.process.levels[t].noise_variance + rows.noise
    return tf.linalg.set_diag(K, tf.linalg.diag_part(K) + noise)


def exact_block(chain: Chain, rows: Rows, t: int, prune: bool) -> Block:
    """Condition on rows of level t. `prune` drops terms that nesting has made zero."""
    points = _points(chain, rows, t, prune)
    cross = chain.features(points)
    K = _noisy_covariance(chain, points, cross, rows, t)
    L = _linalg.cholesky(K, chain.process.variance(points), chain.process.backend)
    w = _linalg.whiten(L, rows.Y - chain.mean(points))
    return Block(points, cross, L, w, _linalg.whitened_density(L, w))


def extended_block(chain: Chain, old: Block, rows: Rows, t: int) -> Block:
    """Return the block of `rows` from `old`, the block of the first of them (appendix B).

    The new rows are conditioned on as a block of their own, whose features under `old` and whose
    factor are the last rows of the whole factor.
    """
    n = old.L.shape[0]
    new = exact_block(chain.extended(old), Rows(*(part[n:] for part in rows)), t, prune=True)
    k = new.L.shape[0]
    L = tf.concat(
        [tf.pad(old.L, [[0, 0], [0, k]]), tf.concat([tf.transpose(new.cross[-1]), new.L], 1)], 0
    )

    def joined(A: tf.Tensor | None, B: tf.Tensor | None) -> tf.Tensor | None:
        if A is None:
            return None if B is None else tf.pad(B, [[0, 0], [n, 0]])
        return tf.pad(A, [[0, 0], [0, k]]) if B is None else tf.concat([A, B], 1)

    cross = [joined(A, B) for A, B in zip(old.cross, new.cross, strict=False)]
    w = tf.concat([old.w, new.w], 0)
    return Block(_points(chain, rows, t, True), cross, L, w, old.log_density + new.log_density)


def joint_log_density(chain: Chain, levels: Sequence[tuple[Rows, int]]) -> tf.Tensor:
    """Return the density of several levels' rows given `chain`, from one covariance matrix.

    It equals the sum of their blocks' densities, but no gradient passes through a Cholesky factor.
    """
    parts: list[tuple[Points, Features]] = []
    K = None
    for rows, t in levels:
        points = chain.training_points(rows.X, t)
        F = chain.features(points)
        own = _noisy_covariance(chain, points, F, rows, t)
        if parts:
            C = tf.concat([chain.covariance(points, F, *earlier) for earlier in parts], 1)
            own = tf.concat([tf.concat([K, tf.transpose(C)], 1), tf.concat([C, own], 1)], 0)
        K = own
        parts.append((points, F))
        chain = chain.observing(rows, t)
    R = tf.concat([rows.Y for rows, _ in levels], 0) - tf.concat(
        [chain.mean(a) for a, _ in parts], 0
    )
    prior_variance = tf.concat([chain.process.variance(a) for a, _ in parts], 0)
    return _linalg.log_density(K, R, prior_variance, chain.process.backend)
