"""Exact blocks: conditioning, extension by last rows, and the joint density of several."""

from collections.abc import Sequence
from dataclasses import replace

import tensorflow as tf

from .._data.tables import Rows
from .._numerics import linalg
from .._numerics.density import log_density
from .._prior.process import Points
from .chain import Block, Chain, Features
from .refined import noise_at


def _points(chain: Chain, rows: Rows, t: int, prune: bool) -> Points:
    points = chain.training_points(rows.X, t)
    return points.pruned() if prune else points


def _own_covariance(
    chain: Chain, a: Points, F: Features, rows: Rows, t: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the covariance [N, N] of rows of level t without their noise, and that noise [N]."""
    # Inputs are distinct wherever noise is shared, so a level's own noise is diagonal either way.
    K = chain.covariance(replace(a, nuggets=t), F)
    return K, noise_at(chain.process, a, t) + rows.noise


def exact_block(chain: Chain, rows: Rows, t: int, prune: bool) -> Block:
    """Condition on rows of level t. `prune` drops terms that nesting has made zero."""
    points = _points(chain, rows, t, prune)
    cross = chain.features(points)
    K, noise = _own_covariance(chain, points, cross, rows, t)
    R, prior_variance = rows.Y - chain.mean(points), chain.process.variance(points)
    return Block(points, cross, *factorised(K, noise, R, prior_variance, chain.process.backend))


def factorised(
    K: tf.Tensor, noise: tf.Tensor, R: tf.Tensor, prior_variance: tf.Tensor, backend: str
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Return a block's L, w and log density, for residuals R [N, P] of covariance K + noise."""
    K = tf.linalg.set_diag(K, tf.linalg.diag_part(K) + noise)
    L = linalg.cholesky(K, prior_variance, backend)
    w = linalg.whiten(L, R)
    return L, w, linalg.whitened_density(L, w)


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
    blocks, noises, residuals = [], [], []
    for rows, t in levels:
        points = chain.training_points(rows.X, t)
        F = chain.features(points)
        own, noise = _own_covariance(chain, points, F, rows, t)
        blocks += [*(chain.covariance(points, F, *earlier) for earlier in parts), own]
        noises.append(noise)
        residuals.append(rows.Y - chain.mean(points))
        parts.append((points, F))
        chain = chain.observing(rows, t)
    prior_variance = tf.concat([chain.process.variance(a) for a, _ in parts], 0)
    return log_density(
        blocks, tf.concat(noises, 0), tf.concat(residuals, 0), prior_variance, chain.process.backend
    )
