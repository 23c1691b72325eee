"""A fitted level, and the predictions that the levels make together.

The field of a level is `link(field below) + centre + c(x) @ modes`, plus random multiples of what
held-out runs showed the modes and the link to miss. The coefficients c are Gaussian processes. So
every field is a mean plus independent random multiples of fixed patterns.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._models import factors
from .._models.model import CoKriging
from .._posteriors.chain import Spread
from .._posteriors.predictors import Query, Single
from .link import Link, Novelty
from .modes import patterns


class Coupling(NamedTuple):
    """How a level follows the one below.

    Attributes:
        paired, shifts: the runs [n] that the link was learnt from, and how much each one's
            presence moves its own prediction [n, M].
    """

    link: Link
    novelty: Novelty
    paired: np.ndarray
    shifts: np.ndarray


@dataclass(frozen=True)
class Term:
    """What one level adds to the linked field below it.

    Attributes:
        coupling: None if the level ignores those below.
        centre, modes, leftover: [M], [K, M] and [R, M].
        models: of the K coefficients, band by band.
        floor, gain: the leftover's multiples have the variance floor + gain * sum(variances of c).
    """

    coupling: Coupling | None
    centre: np.ndarray
    modes: np.ndarray
    leftover: np.ndarray
    models: tuple[CoKriging, ...]
    floor: float
    gain: float


class Part(NamedTuple):
    """What is known of one level at N inputs.

    Attributes:
        mean: [N, K], of the coefficients.
        spread: their variances [N, K], their covariances [K, N, N], or None.
        shift: [N, M], added to the field.
        held: the mask [N] of the link's own runs, if they are to count as new.
        given: the field itself [N, M], in the rows where it is finite.
    """

    mean: Any
    spread: Any
    shift: Any = 0.0
    held: Any = False
    given: Any = None

    @property
    def known(self) -> tf.Tensor:
        """The mask [N] of the rows that are given."""
        if self.given is None:
            return tf.zeros(tf.shape(self.mean)[:1], tf.bool)
        return tf.reduce_all(tf.math.is_finite(self.given), axis=1)


@dataclass(frozen=True)
class Stage:
    """A term as tensors.

    Attributes:
        inputs: the columns of X that the level has.
        patterns: those of the modes, the leftover and the link, as the predicted level sees them.
    """

    level: int
    inputs: tuple[int, ...]
    predictors: tuple[Single, ...]
    link: Link | None
    novelty: Novelty | None
    centre: Any
    modes: Any
    patterns: tuple[Any, ...]
    floor: float
    gain: float

    @staticmethod
    def of(term: Term, level: int, inputs: tuple[int, ...]) -> "Stage":
        """Return the stage of a term that is predicted itself."""
        coupling = term.coupling
        errors = [] if coupling is None else [patterns(coupling.shifts)]
        modes = tf.constant(term.modes)
        return Stage(
            level=level,
            inputs=inputs,
            predictors=tuple(map(factors.cached, term.models)),
            link=coupling and each_array(tf.constant, coupling.link),
            novelty=coupling and each_array(tf.constant, coupling.novelty),
            centre=tf.constant(term.centre),
            modes=modes,
            patterns=(modes, *map(tf.constant, [term.leftover, *errors])),
            floor=term.floor,
            gain=term.gain,
        )

    def spreads(self, part: Part, below: tf.Tensor | None) -> list[tf.Tensor]:
        """Return the spread of each set of patterns' multiples, given the mean field `below`."""
        C, full = part.spread, len(part.spread.shape) == 3
        own = tf.eye(tf.shape(C)[1], dtype=tf.float64) if full else 1.0
        total = tf.reduce_sum(C, 0 if full else 1, keepdims=True)  # over the modes
        spreads = [C, self.floor * own + self.gain * total]
        if self.novelty is not None:
            novelty = tf.where(part.held, np.float64(1), self.novelty(below, full))
            spreads.append(novelty[None] if full else novelty[:, None])
        return spreads

    def part(self, X: tf.Tensor, spread: Spread) -> Part:
        """Predict the coefficients at X [N, D]. What a model calls noise is part of a field."""
        query, n, full = Query(0, spread, spread != "none"), tf.shape(X)[0], spread == "full"
        X = tf.gather(X, self.inputs, axis=1)
        results = [predictor.predict(query, X, None) for predictor in self.predictors]
        # The empty blocks serve a constant level, which has no modes.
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
        first = max(t for t, term in enumerate(terms) if term.coupling is None)
        stages: list[Stage] = []
        for t in range(first, len(terms)):
            top = Stage.of(terms[t], t, inputs[t])
            if top.link is not None:
                stages = [replace(s, patterns=tuple(map(top.link, s.patterns))) for s in stages]
            stages.append(top)
        return Stack(tuple(stages))

    def parts(self, X: tf.Tensor, spread: Spread, given: dict[int, tf.Tensor]) -> list[Part]:
        """Predict every stage at X [N, D], where the fields of some levels are `given`."""
        return [s.part(X, spread)._replace(given=given.get(s.level)) for s in self.stages]

    def _means(self, parts: Sequence[Part]) -> Iterator[tf.Tensor]:
        field = None
        for stage, part in zip(self.stages, parts, strict=True):
            own = tf.matmul(part.mean, stage.modes) + stage.centre + part.shift
            field = own if stage.link is None else own + stage.link(field)
            if part.given is not None:
                field = tf.where(part.known[:, None], part.given, field)
            yield field

    def mean(self, parts: Sequence[Part]) -> tf.Tensor:
        """Return the mean field [N, M]."""
        return list(self._means(parts))[-1]

    def spreads(self, parts: Sequence[Part]) -> list[tuple[tf.Tensor, tf.Tensor]]:
        """Return sets of patterns [J, M], each with the spread of its multiples.

        That is [N, J] or [J, N, N], or has 1 for J if the patterns of a set all have the same.
        """
        sets: list[tuple[tf.Tensor, tf.Tensor]] = []
        below = itertools.chain([None], self._means(parts))
        for stage, part, field in zip(self.stages, parts, below, strict=False):
            sets += zip(stage.patterns, stage.spreads(part, field), strict=True)
            if part.given is not None:  # such a field hides all that is unsure about it
                unknown = tf.cast(~part.known, tf.float64)
                mask = unknown[:, None] * (unknown if len(part.spread.shape) == 3 else 1.0)
                sets = [(F, mask * C) for F, C in sets]
        return sets

    def variance(self, parts: Sequence[Part]) -> tf.Tensor:
        """Return the variance [N, M] of each node."""
        F, variances = self.joined(parts, 1)
        return tf.matmul(variances, F**2)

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
                multiples.append(root(tf.transpose(C))[..., None] * normal)
            else:  # round-off leaves such covariances indefinite, which Cholesky would refuse
                values, vectors = tf.linalg.eigh(C)
                multiples.append(vectors @ (root(values)[..., None] * normal))
        F = tf.concat([F for F, _ in sets], 0)
        return tf.tensordot(tf.transpose(tf.concat(multiples, 0)), F, 1)


def root(variance: tf.Tensor) -> tf.Tensor:
    """Return the standard deviation, with a slope of 0 and not NaN where all is certain."""
    certain = variance <= 0
    return tf.where(certain, np.float64(0), tf.sqrt(tf.where(certain, np.float64(1), variance)))


def each_array(function: Callable[[Any], Any], record: Any) -> Any:
    """Apply a function to every field of a `Link` or a `Novelty`."""
    return type(record)(*(function(getattr(record, field.name)) for field in fields(record)))
