"""A fitted level, and the predictions that the levels make together.

The field of a level is `link(field below) + centre + c(x) @ modes + e(x) @ leftover`. The
coefficients c are Gaussian processes, and e are independent errors with a variance near 1. So every
field is a mean plus independent random multiples of fixed patterns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._models import factors
from .._models.model import CoKriging
from .._posteriors.chain import Spread
from .._posteriors.predictors import Query
from .link import Link


@dataclass(frozen=True)
class Term:
    """What one level adds to the linked field below it.

    Attributes:
        link: None if the level ignores those below.
        centre, modes, leftover: [M], [K, M] and [R, M].
        models: of the K coefficients, band by band.
        floor, gain: e has the variance floor + gain * (the sum of the variances of c).
        paired, shifts: the runs [n] that the link was learnt from, and how much each one's
            presence moves its own prediction [n, M].
    """

    link: Link | None
    centre: np.ndarray
    modes: np.ndarray
    leftover: np.ndarray
    models: tuple[CoKriging, ...]
    floor: float
    gain: float
    paired: np.ndarray
    shifts: np.ndarray


class Part(NamedTuple):
    """What is known of one level at N inputs.

    Attributes:
        mean: [N, K], of the coefficients.
        spread: their variances [N, K], their covariances [K, N, N], or None.
        shift: [N, M], added to the field.
        given: the field itself [N, M], in the rows where it is finite.
    """

    mean: Any
    spread: Any
    shift: Any = 0.0
    given: Any = None

    @property
    def known(self) -> tf.Tensor:
        """The mask [N] of the rows that are given."""
        if self.given is None:
            return tf.zeros(tf.shape(self.mean)[:1], tf.bool)
        return tf.reduce_all(tf.math.is_finite(self.given), axis=1)


@dataclass(frozen=True)
class Stage:
    """A term as tensors, with its `patterns` [K + R, M] carried up to the predicted level."""

    level: int
    inputs: tuple[int, ...]
    predictors: tuple[Any, ...]
    link: Link | None
    centre: Any
    modes: Any
    patterns: Any
    floor: float
    gain: float

    def part(self, X: tf.Tensor, spread: Spread) -> Part:
        """Predict the coefficients at X [N, D]. What a model calls noise is part of a field."""
        query, n, full = Query(0, spread, spread != "none"), tf.shape(X)[0], spread == "full"
        X = tf.gather(X, self.inputs, axis=1)
        results = [predictor.predict(query, X, None) for predictor in self.predictors]
        mean = tf.concat([X[:, :0], *(result[0] for result in results)], 1)
        if spread == "none":
            return Part(mean, None)
        empty = tf.zeros([0, n, n], tf.float64) if full else X[:, :0]
        return Part(mean, tf.concat([empty, *(result[1] for result in results)], 0 if full else 1))


@dataclass(frozen=True)
class Stack:
    """The immutable predictor of one level: the stages that it depends on, lowest first."""

    stages: tuple[Stage, ...]

    @staticmethod
    def of(terms: Sequence[Term], inputs: Sequence[tuple[int, ...]]) -> "Stack":
        """Stack terms up to the last; `inputs` names the columns of X that each one reads."""
        first = max(t for t, term in enumerate(terms) if term.link is None)
        links = {t: _as_tensors(terms[t].link) for t in range(first + 1, len(terms))}
        stages = []
        for t, term in list(enumerate(terms))[first:]:
            patterns = tf.constant(np.vstack([term.modes, term.leftover]))
            for above in range(t + 1, len(terms)):
                patterns = links[above](patterns)
            predictors = tuple(map(factors.cached, term.models))
            arrays = tf.constant(term.centre), tf.constant(term.modes), patterns
            stages.append(
                Stage(t, inputs[t], predictors, links.get(t), *arrays, term.floor, term.gain)
            )
        return Stack(tuple(stages))

    def parts(self, X: tf.Tensor, spread: Spread, given: dict[int, tf.Tensor]) -> list[Part]:
        """Predict every stage at X [N, D], where the fields of some levels are `given`."""
        return [s.part(X, spread)._replace(given=given.get(s.level)) for s in self.stages]

    def mean(self, parts: Sequence[Part]) -> tf.Tensor:
        """Return the mean field [N, M]."""
        field = None
        for stage, part in zip(self.stages, parts, strict=True):
            own = tf.matmul(part.mean, stage.modes) + stage.centre + part.shift
            field = own if stage.link is None else own + stage.link(field)
            if part.given is not None:
                field = tf.where(part.known[:, None], part.given, field)
        return field

    def spreads(self, parts: Sequence[Part]) -> list[tuple[tf.Tensor, tf.Tensor]]:
        """Return patterns [J, M], each set with the spread of its multiples.

        That is [N, J] or [J, N, N], or has 1 for J if the patterns of a set all have the same.
        """
        sets, unknown = [], 1.0
        for stage, part in reversed(list(zip(self.stages, parts, strict=True))):
            unknown *= 1 - tf.cast(part.known, tf.float64)  # a given field hides all below it
            K, C = stage.modes.shape[0], part.spread
            if len(C.shape) == 2:
                errors = stage.floor + stage.gain * tf.reduce_sum(C, 1, keepdims=True)
                mask = unknown[:, None]  # type: ignore[index]
            else:
                errors = stage.gain * tf.reduce_sum(C, 0, keepdims=True)
                errors += stage.floor * tf.eye(tf.shape(C)[1], dtype=tf.float64)
                mask = unknown[:, None] * unknown  # type: ignore[index]
            sets += [(stage.patterns[:K], mask * C), (stage.patterns[K:], mask * errors)]
        return sets

    def variance(self, parts: Sequence[Part]) -> tf.Tensor:
        """Return the variance [N, M] of each node."""
        patterns, variances = self.joined(parts, 1)
        return tf.matmul(variances, patterns**2)

    def joined(self, parts: Sequence[Part], axis: int) -> tuple[tf.Tensor, tf.Tensor]:
        """Return all patterns [J, M], and their multiples' spread, with J along `axis`."""
        sets = self.spreads(parts)
        spreads = [C if C.shape[axis] != 1 else tf.repeat(C, F.shape[0], axis) for F, C in sets]
        return tf.concat([F for F, _ in sets], 0), tf.concat(spreads, axis)

    def deviations(self, parts: Sequence[Part], count: int, seed: tf.Tensor) -> tf.Tensor:
        """Return draws [S, N, M] of the field less its mean; `seed` is a stateless seed [2]."""
        sets, multiples = self.spreads(parts), []
        for (F, C), own in zip(sets, tf.unstack(tf.random.split(seed, len(sets))), strict=True):
            shape = [F.shape[0], tf.shape(parts[0].mean)[0], count]
            normal = tf.random.stateless_normal(shape, own, dtype=tf.float64)
            if len(C.shape) == 2:
                multiples.append(tf.sqrt(tf.transpose(C))[..., None] * normal)
            else:  # round-off leaves such covariances indefinite, which Cholesky would refuse
                values, vectors = tf.linalg.eigh(C)
                multiples.append(vectors @ (tf.sqrt(tf.maximum(values, 0.0))[..., None] * normal))
        patterns = tf.concat([F for F, _ in sets], 0)
        return tf.tensordot(tf.transpose(tf.concat(multiples, 0)), patterns, 1)


def _as_tensors(link: Any) -> Link:
    return Link(*map(tf.constant, (link.sources, link.weights, link.encoder, link.decoder)))
