"""Nystrom blocks: many rows seen through a few base points (section 4 of the paper)."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import tensorflow as tf

from .._numerics import linalg
from .._prior.process import Points
from .base_points import mixed_points
from .chain import Block, Chain
from .streaming import Basis, Stream, Sums, sums


@dataclass(frozen=True)
class NystromBlock(Block):
    """With v = L^-1 k(Z, x), the covariance loses v^T v and regains v^T (I + V^T W V)^-1 v.

    Attributes:
        LA: Cholesky factor of I + V^T W V.
        quadratic: the quadratic form of the residuals within the log density.
        sums: the sums over the rows, kept so that more rows can be added.
    """

    LA: tf.Tensor
    quadratic: tf.Tensor
    sums: Sums

    def bare(self) -> Block:
        unused: Any = None
        return replace(self, points=unused, cross=[], sums=unused)

    def features(self, C: tf.Tensor) -> tf.Tensor:
        v = linalg.whiten(self.L, C)
        return tf.concat([v, linalg.whiten(self.LA, v)], axis=0)

    def adjoint(self, w: tf.Tensor) -> tf.Tensor:
        lost, regained = tf.split(w, 2)
        return super().adjoint(lost + tf.linalg.triangular_solve(self.LA, regained, adjoint=True))

    def signed(self, F: tf.Tensor) -> tf.Tensor:
        lost, regained = tf.split(F, 2)
        return tf.concat([lost, -regained], axis=0)

    @property
    def unexplained(self) -> tf.Tensor:
        """The mean over the rows of the variance k - q that the base points miss."""
        return self.sums.unexplained / self.sums.count


def _basis(chain: Chain, points: Points) -> Basis:
    cross = chain.features(points)
    K = chain.covariance(points, cross)
    variance = chain.process.variance(points)
    # Base points carry no noise, so their covariance is often singular to working precision.
    K = tf.linalg.set_diag(
        K, tf.linalg.diag_part(K) + linalg.round_off(tf.size(variance)) * variance
    )
    return Basis(chain, points, cross, linalg.cholesky(K, variance, chain.process.backend))


def level_basis(chain: Chain, Z: tf.Tensor, t: int) -> Basis:
    """Return the basis of level t at the base points Z [M, D]."""
    return _basis(chain, replace(chain.training_points(Z, t), nuggets=t))


def _block(basis: Basis, weighted: Sums, kept: Sums) -> NystromBlock:
    diagonal = tf.linalg.diag_part(weighted.gram) + 1
    A = tf.linalg.set_diag(weighted.gram, diagonal)
    LA = linalg.cholesky(A, diagonal, basis.chain.process.backend)
    c = linalg.whiten(LA, weighted.moment)
    # Woodbury's identity and the determinant lemma, for the covariance V V^T + W^-1.
    log_det = 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(LA))) - weighted.log_weight
    per_column = log_det + weighted.count * linalg.LOG_2PI
    quadratic = weighted.square - tf.reduce_sum(c**2)
    density = -0.5 * (quadratic + basis.chain.process.output_dim * per_column)
    w = tf.concat([tf.zeros_like(c), c], axis=0)
    return NystromBlock(basis.points, basis.cross, basis.L, w, density, LA, quadratic, kept)


def layered_block(basis: Basis, stream: Stream, plain: Sums) -> NystromBlock:
    """Condition on one level from its unweighted sums; unexplained variance counts as noise."""
    unexplained = plain.unexplained / plain.count
    if stream.data.table.has_known_noise:  # the weights differ, and depend on the first pass
        return _block(basis, sums(basis, stream, unexplained), plain)
    noise = basis.chain.process.levels[stream.data.level].noise_variance + unexplained
    return _block(basis, plain.weighted(1 / noise), plain)


def joint_basis(chain: Chain, base: tf.Tensor) -> Basis:
    """Return Theorem 1's basis for base points [M, D + 1] whose last column is their level."""
    return _basis(chain, mixed_points(chain.process, base))


def joint_block(basis: Basis, streams: Sequence[Stream], earlier: Sums | None) -> NystromBlock:
    """Condition on the rows of all levels at once, as Theorem 1 does, on top of `earlier` sums."""
    parts = [sums(basis, s, tf.constant(0.0, tf.float64)) for s in streams if len(s.index)]
    total = functools.reduce(Sums.plus, parts if earlier is None else [earlier, *parts])
    return _block(basis, total, total)
