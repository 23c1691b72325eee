"""A GP conditioned on one block of rows after another: a block Cholesky factorisation.

Each block turns points into features, and lowers their covariance by a product of those.
"""

from dataclasses import dataclass, field, replace

import tensorflow as tf

from .._data.tables import Rows
from .._numerics.linalg import whiten
from .._prior import matrices
from .._prior.process import Points, Process

# Features [F, N] of N points under each block; None where a block says nothing about them.
Features = list[tf.Tensor | None]


@dataclass(frozen=True)
class Block:
    """An exact block. A Nystrom block has the same interface.

    Attributes:
        points: the values that the block observes.
        cross: their features under the earlier blocks.
        L: Cholesky factor of their covariance given the earlier blocks.
        w: coefficients [F, P] of the features in the posterior mean.
        log_density: of the block's rows given the earlier blocks.
    """

    points: Points
    cross: Features
    L: tf.Tensor
    w: tf.Tensor
    log_density: tf.Tensor

    def features(self, C: tf.Tensor) -> tf.Tensor:
        """Map covariances [M, N] with the block's points to features [F, N]."""
        return whiten(self.L, C)

    def adjoint(self, w: tf.Tensor) -> tf.Tensor:
        """Apply the transpose of `features` to w [F, P]."""
        return tf.linalg.triangular_solve(self.L, w, adjoint=True)

    def signed(self, F: tf.Tensor) -> tf.Tensor:
        """Flip the sign of the features that add covariance rather than remove it."""
        return F


@dataclass(frozen=True)
class Chain:
    """The process given some blocks.

    Attributes:
        alphas: per block, the coefficients [M, P] of prior covariances in the posterior mean.
        observed: per level, the rows that are conditioned on exactly.
        low_rank: whether the prior itself is replaced by its Nystrom approximation (Theorem 1).
    """

    process: Process
    blocks: tuple[Block, ...] = ()
    alphas: tuple[tf.Tensor, ...] = ()
    observed: dict[int, Rows] = field(default_factory=dict)
    low_rank: bool = False

    def extended(self, block: Block) -> "Chain":
        """Append a block, and solve for the mean's coefficients by back-substitution."""
        blocks = (*self.blocks, block)
        w = [b.w for b in blocks]
        alphas: list[tf.Tensor] = []
        for i in reversed(range(len(blocks))):
            alphas.insert(0, blocks[i].adjoint(w[i]))
            for j, cross in enumerate(blocks[i].cross):
                if cross is not None:
                    w[j] = w[j] - blocks[j].signed(cross @ alphas[0])
        return replace(self, blocks=blocks, alphas=tuple(alphas))

    def observing(self, rows: Rows, t: int) -> "Chain":
        """Record the exact rows of level t."""
        return replace(self, observed={**self.observed, t: rows})

    def mean(self, a: Points) -> tf.Tensor:
        """Return the posterior mean [N, P], in time linear in the number of rows."""
        mean = self.process.mean(a)
        for block, alpha in zip(self.blocks, self.alphas, strict=True):
            K = self.process.covariance(block.points, a)
            if K is not None:
                mean += tf.matmul(K, alpha, transpose_a=True)
        return mean

    def features(self, a: Points) -> Features:
        """Return the features of `a` under each block, by forward substitution."""
        features: Features = []
        for block in self.blocks:
            C = self.covariance(block.points, block.cross, a, features)
            features.append(None if C is None else block.features(C))
        return features

    def covariance(
        self, a: Points, Fa: Features, b: Points | None = None, Fb: Features | None = None
    ) -> tf.Tensor | None:
        """Return the covariance [Na, Nb] given the blocks that the features cover; None if zero."""
        C = self.process.covariance(a, b)
        for block, A, B in zip(self.blocks, Fa, Fa if Fb is None else Fb, strict=False):
            if A is not None and B is not None:
                explained = tf.matmul(A, block.signed(B), transpose_a=True)
                C = -explained if C is None else C - explained
        return C

    def paired_covariance(self, a: Points, Fa: Features, b: Points, Fb: Features) -> tf.Tensor:
        """Return the covariance [N], row by row, of two sets of values at the same inputs."""
        covariance = self.process.paired_covariance(a, b)
        for block, A, B in zip(self.blocks, Fa, Fb, strict=True):
            if A is not None and B is not None:
                covariance -= tf.reduce_sum(A * block.signed(B), axis=0)
        return covariance

    def training_points(self, X: tf.Tensor, t: int) -> Points:
        """Return f_t at the inputs of training rows, with all that is known below it filled in."""
        if t == 0:
            return self.process.points(X, 0)
        below = self.pinned_points(X, t - 1)
        if self.process.levels[t].nonlinear:
            return self.process.lift_value(X, self.mean(below), t)
        return self.process.lift(below, t)

    def pinned_points(self, X: tf.Tensor, t: int) -> Points:
        """Return f_t at X, as a plain number where a row with shared noise has fixed it."""
        points = self.training_points(X, t)
        if t not in self.observed:
            return points
        rows = self.observed[t]
        equal = matrices.coincide(X, rows.X, self.process.input_dim)
        known = self.process.levels[t].shared * tf.cast(tf.reduce_any(equal, axis=1), tf.float64)
        return points.pinned(known, tf.gather(rows.Y, tf.argmax(tf.cast(equal, tf.int8), axis=1)))
