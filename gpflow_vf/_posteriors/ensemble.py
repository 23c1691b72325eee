"""A mixture of chains that differ in the hyperparameters of their top level alone.

All that concerns the levels below is computed once, so a member costs only its own rows.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from .._numerics.tracing import no_autograph
from .._numerics.tree import Node, flatten, unflatten
from .._prior.draws import MEMBERS, Template
from .._prior.level import Level, scaled_rho
from .._prior.process import Points, Process
from .chain import Block, Chain, Features, Pair, Spread
from .conditioning import Step, advance
from .exact import factorised


def _with_top(chain: Chain, level: Level) -> Chain:
    top = len(chain.process.levels) - 1
    return replace(chain, process=chain.process.with_level(top, level))


@dataclass(frozen=True)
class Ensemble:
    """The members' top blocks over one chain of the levels below.

    Attributes:
        base: conditioned on the levels below.
        own: the top level's own term at the top block's inputs.
        under: the level below there, with its features `cross`; None if it is no term of the top.
        values: [J, V], the members' hyperparameters, which `template` turns into a level.
        stacks: the leaves of each member's block and alphas, whose structure is `form`.
        weights: [J], with a sum of 1.
        count: J.
        apart: whether answers keep a first axis [J] of members, and are not averaged.
    """

    base: Chain
    own: Points
    under: Points | None
    cross: Features
    template: Template
    values: tf.Tensor
    form: Node
    stacks: tuple[tf.Tensor, ...]
    weights: tf.Tensor
    count: int
    apart: bool = False

    @staticmethod
    def of(
        chain: Chain,
        step: Step,
        template: Template,
        values: tf.Tensor,
        weights: tf.Tensor,
        prune: bool,
    ) -> "Ensemble":
        """Put members in the place of the top level of `chain`, whose last step is `step`."""

        def kept(member: Chain) -> tuple[list[Any], Node]:
            return flatten((member.blocks[-1].bare(), member.alphas))

        template = template.enough_for(values) if prune else template
        leaves, form = kept(chain)
        t, X = step.level, chain.blocks[-1].points.X
        base = _with_top(chain.below(t), template(values[0]))
        own = Points(X, {t: None}, lower=base.training_points(X, t).lower)
        under, cross = None, []
        if t > base.process.run_start(t):
            under = base.pinned_points(X, t - 1)
            under = under.pruned() if prune else under
            cross = base.features(under)
        new = Ensemble(
            base, own, under, cross, template, values, form, (), weights, weights.shape[0]
        )
        member = new._conditioner(step, prune)
        stacks = tf.map_fn(
            no_autograph(lambda row: kept(member(template(row)))[0]),
            values,
            fn_output_signature=[tf.float64] * len(leaves),
        )
        return replace(new, stacks=tuple(stacks))

    def _conditioner(self, step: Step, prune: bool) -> Callable[[Level], Chain]:
        """Return what conditions on the top level's rows, for any hyperparameters of that level.

        Where the level below is N(mu, Sigma), they are N(rho mu + m, rho Sigma rho + K + noise).
        """
        base, own, under, t = self.base, self.own, self.under, step.level
        if step.base is not None:
            return lambda level: advance(_with_top(base, level), step, prune)
        rows, mu, Sigma = step.rows(), own.lower.get(t), None
        if under is not None:
            mu = base.mean(under) if mu is None else mu
            Sigma, below = base.covariance(under, self.cross), base.process.variance(under)

        def member(level: Level) -> Chain:
            chain = _with_top(base, level)
            process, rho = chain.process, scaled_rho(level, own.X) if t else None
            R, K = rows.Y - process.mean(own), tf.convert_to_tensor(process.covariance(own))
            prior_variance = tf.linalg.diag_part(K)
            if rho is not None:
                R -= rho[:, None] * mu
                if Sigma is not None:
                    K += rho[:, None] * Sigma * rho
                    prior_variance += rho**2 * below
            noise = level.noise_variance + rows.noise
            factors = factorised(K, noise, R, prior_variance, process.backend)
            return chain.extended(Block(own, self._features(rho), *factors))

        return member

    def _features(self, rho: tf.Tensor | None) -> Features:
        """Return the features of the top block's points under the blocks below."""
        if self.under is None:
            return [None] * len(self.base.blocks)
        return [None if F is None else F * rho for F in self.cross]

    @property
    def process(self) -> Process:
        """The prior, with the first member on top."""
        return self.base.process

    @property
    def nested(self) -> bool:
        """Whether nothing but level 0's own rows depends on d_0."""
        above = self.own if len(self.process.levels) == 1 else self.under
        return self.base.nested and (above is None or 0 not in above.weights)

    def below(self, t: int) -> Chain:
        """Return the chain of the levels below t."""
        return self.base.below(t)

    def observation_noise(self, at: Points, t: int) -> tf.Tensor:
        """Return the members' mean variance [] of an observation of level t about the function."""
        if t < len(self.process.levels) - 1:
            return self.base.observation_noise(at, t)
        if self.apart:
            place = self.template(tf.cumsum(tf.ones_like(self.values[0]), exclusive=True))
            return tf.gather(self.values, tf.cast(place.noise_variance, tf.int32), axis=1)[:, None]
        return self.template(tf.linalg.matvec(self.values, self.weights, True)).noise_variance

    def log_densities(self) -> tf.Tensor:
        """Return each member's log density [J] of the top level's rows, given those below."""
        return unflatten(self.form, self.stacks)[0].log_density

    def only(self, j: tf.Tensor) -> "Ensemble":
        """Return member j alone."""
        values, *stacks = (stack[j : j + 1] for stack in (self.values, *self.stacks))
        return replace(
            self, values=values, stacks=tuple(stacks), weights=tf.ones(1, tf.float64), count=1
        )

    def chains(self) -> Iterator[tuple[float, Chain]]:
        """Yield each member's weight and whole chain; eager mode only."""
        X, t = self.own.X, len(self.process.levels) - 1
        for j in np.flatnonzero(self.weights):
            level = self.template(self.values[j])
            below = _with_top(self.base, level)
            block, alphas = unflatten(self.form, [stack[j] for stack in self.stacks])
            if self.under is None:
                points = below.training_points(X, t)
            else:
                points = below.process.lift(self.under, t, self.own.lower.get(t))
            cross = self._features(scaled_rho(level, X) if t else None)
            blocks = (*below.blocks, replace(block, points=points, cross=cross))
            yield (
                float(self.weights[j]),
                replace(below, blocks=blocks, history=(*below.history, alphas)),
            )

    def average(
        self, at: Points, terms: Iterable[int], spread: Spread, pair: Callable[[Any], Pair]
    ) -> Pair:
        """Return the mixture of `pair(member)`, by the law of total covariance.

        The members are asked only about sums of the `terms` d_j, at the inputs of `at`.
        """
        shared = _Shared(self, at, terms, spread)

        @no_autograph
        def of(member: list[tf.Tensor]) -> list[tf.Tensor]:
            return [part for part in pair(_Member(self, member, shared)) if part is not None]

        members = [self.values, *self.stacks]
        if tf.executing_eagerly():
            results = [of([stack[j] for stack in members]) for j in range(self.count)]
            first, second, *within = map(tf.stack, zip(*results, strict=True))
        elif self.count <= MEMBERS:
            first, second, *within = tf.vectorized_map(of, members, warn=False)
        else:  # so many at once could fill the memory
            types = [tf.float64] * (2 if spread == "none" else 3)
            first, second, *within = tf.map_fn(of, members, fn_output_signature=types)

        if self.apart:
            return Pair(first, second, *within)

        def mean(stack: tf.Tensor) -> tf.Tensor:
            return tf.einsum("j,j...->...", self.weights, stack)

        if not within:
            return Pair(mean(first), mean(second))
        a, b = self.weights[:, None, None] * (first - mean(first)), second - mean(second)
        apart = (
            tf.einsum("jnp,jmp->pnm", a, b)
            if spread == "full"
            else tf.transpose(tf.reduce_sum(a * b, 0))
        )
        return Pair(mean(first), mean(second), mean(within[0]) + apart)


class _Shared:
    """The lower levels' terms d_j at some inputs, given those levels' rows.

    Attributes:
        priors: per term, its prior covariances with each lower block and with `Ensemble.under`.
        with_rows: per term, its covariance with `Ensemble.under`.
        between: the covariance of each two terms.
    """

    def __init__(self, ensemble: Ensemble, at: Points, terms: Iterable[int], spread: Spread):
        base, under, top = ensemble.base, ensemble.under, len(ensemble.process.levels) - 1
        self.at, self.full = at, spread == "full"
        points = {j: Points(at.X, {j: None}, None, j + 1, at.lower) for j in terms if j < top}
        sources = [block.points for block in base.blocks] + ([] if under is None else [under])
        self.priors = {
            j: [base.process.covariance(s, a) for s in sources] for j, a in points.items()
        }
        F = {} if spread == "none" else {j: base.features(a) for j, a in points.items()}
        self.with_rows = {
            j: base.covariance(under, ensemble.cross, points[j], F[j])
            for j in F
            if under is not None
        }
        self.between = {
            (j, k): base.between(points[j], F[j], points[k], F[k], self.full) for j in F for k in F
        }


class _Member:
    """Answers as a member's whole chain would, from what is shared."""

    def __init__(self, ensemble: Ensemble, member: list[tf.Tensor], shared: _Shared) -> None:
        self._ensemble, self._shared = ensemble, shared
        self._top, level = len(ensemble.process.levels) - 1, ensemble.template(member[0])
        self.process = ensemble.process.with_level(self._top, level)
        self._block: Block
        self._block, self._alphas = unflatten(ensemble.form, member[1:])
        self._own = Points(shared.at.X, {self._top: None}, lower=shared.at.lower)
        self._rho = None if ensemble.under is None else scaled_rho(level, ensemble.own.X)[:, None]

    @functools.cached_property
    def _own_with_rows(self) -> tf.Tensor:
        return self.process.covariance(self._ensemble.own, self._own)

    def mean(self, a: Points) -> tf.Tensor:
        *alphas, alpha = self._alphas
        alphas += [] if self._rho is None else [self._rho * alpha]
        mean = self.process.mean(a)
        for j in a.weights:
            own = j == self._top
            pairs = (
                [(self._own_with_rows, alpha)]
                if own
                else zip(self._shared.priors[j], alphas, strict=True)
            )
            for K, coefficients in pairs:
                if K is not None:
                    mean += a.weight(j)[:, None] * tf.matmul(K, coefficients, transpose_a=True)
        return mean

    def features(self, a: Points) -> Features:
        parts = [
            self._rho * C * a.weight(j)
            for j, C in self._shared.with_rows.items()
            if j in a.weights and C is not None
        ]
        if self._top in a.weights:
            own = self._own_with_rows
            parts.append(own if a.weights[self._top] is None else own * a.weight(self._top))
        return [self._block.features(tf.add_n(parts)) if parts else None]

    def between(self, a: Points, Fa: Features, b: Points, Fb: Features, full: bool) -> tf.Tensor:
        # A full covariance also serves where only its diagonal is asked for.
        cut = tf.linalg.diag_part if self._shared.full and not full else lambda C: C
        terms = {pair: cut(C) for pair, C in self._shared.between.items()}
        if self._top in a.weights and self._top in b.weights:
            prior = self.process.covariance if full else self.process.variance
            terms[self._top, self._top] = prior(self._own)
        zeros = tf.zeros_like(a.X[:, 0])
        total = zeros[:, None] + zeros if full else zeros
        for (j, k), C in terms.items():
            if j in a.weights and k in b.weights:
                total += (a.weight(j)[:, None] if full else a.weight(j)) * C * b.weight(k)
        if Fa[0] is None or Fb[0] is None:
            return total
        A, B = Fa[0], self._block.signed(Fb[0])
        return total - (tf.matmul(A, B, transpose_a=True) if full else tf.reduce_sum(A * B, axis=0))

    def slope(self, X: tf.Tensor, u: tf.Tensor, t: int) -> tf.Tensor:
        if t < self._top:
            return self._ensemble.base.slope(X, u, t)
        return self.process.slope(self._ensemble.own, self._alphas[-1], X, u, t)
