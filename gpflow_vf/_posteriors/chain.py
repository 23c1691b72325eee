"""A GP conditioned on one block of rows after another: a block Cholesky factorisation.

Each block turns points into features, and lowers their covariance by a product of those.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import tensorflow as tf

from .._data.tables import Rows
from .._numerics.linalg import whiten
from .._prior.level import sees_lower
from .._prior.process import Points, Process
from .refined import located, neighbours_of, noise_at, with_neighbours

# Features [F, N] of N points under each block; None where a block says nothing about them.
Features = list[tf.Tensor | None]
# What is wanted beside the mean: nothing, variances, or the covariance of all the points.
Spread = Literal["none", "diagonal", "full"]


class Pair(NamedTuple):
    """The means [N, P] of two sets of values, and their covariance if it was asked for."""

    first: tf.Tensor
    second: tf.Tensor
    covariance: tf.Tensor | None = None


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

    @property
    def level(self) -> int:
        """The highest level among the rows."""
        return max(self.points.weights)

    def bare(self) -> "Block":
        """Return only what `features`, `adjoint` and `signed` need."""
        unused: Any = None
        return replace(self, points=unused, cross=[])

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
        history: `alphas` as they were after each block.
        observed: per level, the rows that are conditioned on exactly.
        low_rank: whether the prior itself is replaced by its Nystrom approximation (Theorem 1).
    """

    process: Process
    blocks: tuple[Block, ...] = ()
    history: tuple[tuple[tf.Tensor, ...], ...] = ()
    observed: dict[int, Rows] = field(default_factory=dict)
    low_rank: bool = False

    @property
    def alphas(self) -> tuple[tf.Tensor, ...]:
        """Per block, the coefficients [M, P] of prior covariances in the posterior mean."""
        return self.history[-1] if self.history else ()

    @property
    def nested(self) -> bool:
        """Whether nothing but level 0's own rows depends on d_0."""
        above = any(block.level and 0 in block.points.weights for block in self.blocks)
        return not (above or self.low_rank)

    def first(self, count: int) -> "Chain":
        """Return the chain as it was after that many blocks."""
        blocks = self.blocks[:count]
        top = blocks[-1].level if blocks else -1
        observed = {t: rows for t, rows in self.observed.items() if t <= top}
        near = {t: rows for t, rows in neighbours_of(self.process).items() if t <= top}
        return Chain(with_neighbours(self.process, near), blocks, self.history[:count], observed)

    def below(self, t: int) -> "Chain":
        """Return the chain of the levels below t."""
        return self.first(sum(block.level < t for block in self.blocks))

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
        return replace(self, blocks=blocks, history=(*self.history, tuple(alphas)))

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

    def between(self, a: Points, Fa: Features, b: Points, Fb: Features, full: bool) -> tf.Tensor:
        """Return the covariance [Na, Nb], or with the same inputs only its diagonal [N]."""
        other = None if full and b is a else b  # White terms are on the diagonal of one set only
        if self.low_rank:  # Theorem 1 keeps only what the base points span, and the shared noise
            A, B = (tf.split(F[0], 2)[1] for F in (Fa, Fb))
            prior: Any = self.process.covariance if full else self.process.paired_covariance
            nuggets = prior(a, other) - prior(replace(a, nuggets=0), other)
            return nuggets + (
                tf.matmul(A, B, transpose_a=True) if full else tf.reduce_sum(A * B, 0)
            )
        if full:
            C = self.covariance(a, Fa, other, Fb)
            return tf.zeros([tf.shape(a.X)[0], tf.shape(b.X)[0]], tf.float64) if C is None else C
        covariance = self.process.paired_covariance(a, b)
        for block, A, B in zip(self.blocks, Fa, Fb, strict=True):
            if A is not None and B is not None:
                covariance -= tf.reduce_sum(A * block.signed(B), axis=0)
        return covariance

    def slope(self, X: tf.Tensor, u: tf.Tensor, t: int) -> tf.Tensor:
        """Return the slope [N] of level t's own mean in the value u [N, 1] of the level below."""
        chain = self.below(t + 1)
        own = [
            (b.points, a) for b, a in zip(chain.blocks, chain.alphas, strict=True) if b.level == t
        ]
        return tf.add_n([self.process.slope(points, alpha, X, u, t) for points, alpha in own])

    def observation_noise(self, at: Points, t: int) -> tf.Tensor:
        """Return the variance, [] or [N], that a row of level t has beyond the function's."""
        return (1 - self.process.levels[t].shared) * noise_at(self.process, at, t)

    def average(
        self, at: Points, terms: Iterable[int], spread: Spread, pair: Callable[[Any], Pair]
    ) -> Pair:
        """Answer as an `Ensemble` with one member would."""
        first, second, covariance = pair(self)
        return Pair(first, second, None if covariance is None else covariance[None])

    def training_points(self, X: tf.Tensor, t: int) -> Points:
        """Return f_t at the inputs of training rows, with all that is known below it filled in."""
        if t == 0:
            return located(self.process, self.process.points(X, 0), [0])
        below, level = self.pinned_points(X, t - 1), self.process.levels[t]
        u = self.below(t).mean(below) if sees_lower(level) else None
        points = self.process.lift(Points(X, {}, u) if level.nonlinear else below, t, u)
        return located(self.process, points, [t])

    def pinned_points(self, X: tf.Tensor, t: int) -> Points:
        """Return f_t at X, as a plain number where a row with shared noise has fixed it."""
        points = self.training_points(X, t)
        if t not in self.observed:
            return points
        rows = self.observed[t]
        equal = self.process.coincide(X, rows.X, t)
        known = self.process.levels[t].shared * tf.cast(tf.reduce_any(equal, axis=1), tf.float64)
        return points.pinned(known, tf.gather(rows.Y, tf.argmax(tf.cast(equal, tf.int8), axis=1)))
