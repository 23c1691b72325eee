"""Fit one level, with and without a link to the one below."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.checks import slices
from . import bands, replay, validation
from .bands import Bands, Effort
from .link import Pairs
from .modes import Components, evenly, patterns
from .report import FieldLevelReport
from .runs import Runs
from .terms import Coupling, Term

# A node's few weights are well known by then, and the modes' models see all runs anyway.
_MOST_PAIRS = 128
# An RRMS below this is worth neither more modes nor a link.
_NEGLIGIBLE = 1e-4
# The link's setting is the best of many, so it must beat no link by more than chance would.
_CLEAR_GAIN = 1.2


class _Candidate(NamedTuple):
    """A fitted level, and its mean squared errors without and with the runs below."""

    term: Term
    bands: Bands
    error: float
    error_given_below: float


def fit_level(runs: Runs, below: Sequence[Term], effort: Effort) -> tuple[Term, FieldLevelReport]:
    """Fit the level above the terms `below`."""
    started, t = time.perf_counter(), len(below)
    fields = runs.fields[t]
    components = Components.of(fields)
    spread = components.rests[0]
    negligible = _NEGLIGIBLE**2 * spread
    fitted = Bands.fitted(runs, t, components, negligible, effort)
    term = _term(runs, t, components, fitted)
    best = alone = _Candidate(term, fitted, fitted.error, fitted.error)
    if below and alone.error > negligible:
        linked = _linked(runs, below, fitted, negligible, effort)
        geometric_mean = np.sqrt(linked.error) * np.sqrt(linked.error_given_below)
        if geometric_mean * _CLEAR_GAIN**2 < alone.error:
            best = linked

    def relative(error: float) -> float:
        return float(np.sqrt(error / spread)) if spread else 0.0

    return best.term, FieldLevelReport(
        level=t,
        runs=len(fields.sound),
        failed_runs=len(fields.failed),
        shape=fields.mesh.shape,
        modes=best.bands.count,
        linked=best is not alone,
        error=relative(best.error),
        error_given_below=relative(best.error_given_below),
        error_alone=relative(alone.error),
        converged=best.bands.converged,
        seconds=time.perf_counter() - started,
    )


def _linked(
    runs: Runs, below: Sequence[Term], alone: Bands, negligible: float, effort: Effort
) -> _Candidate:
    """Learn the link, and then fit the modes of what it leaves."""
    t, stack = len(below), replay.stack_of(runs, below)
    X, fields, distinct = runs.sound_inputs(t), runs.fields[t], runs.design.levels[t].distinct
    paired = distinct[evenly(len(distinct), _MOST_PAIRS)]

    def coarse(X: np.ndarray, blind: int) -> np.ndarray:
        return np.asarray(stack.mean(replay.parts_at(runs, below, stack, X, blind)))

    pairs = Pairs(
        coarse=coarse(X[paired], blind=t),
        fine=fields[paired, :],
        guessed=coarse(X[paired], blind=0),
        kernel=alone.kernel(X[paired][:, runs.own(t)]),
        same_mesh=fields.mesh.shape == runs.fields[t - 1].mesh.shape,
    )
    link, novelty, shifts = validation.learnt(pairs)
    rest = fields[:, :]
    for rows in slices(len(X), max(_MOST_PAIRS, len(X) // 8)):
        rest[rows] -= link(coarse(X[rows], blind=t))
    components = Components.of(rest)
    fitted = Bands.fitted(runs, t, components, negligible, effort)
    term = _term(runs, t, components, fitted, Coupling(link, novelty, paired, shifts))

    coefficients = bands.left_out(fitted.models, len(X))[0, paired]
    given = rest[paired] - term.centre - coefficients @ term.modes + shifts
    new = given + link(pairs.coarse - pairs.guessed).numpy()
    return _Candidate(term, fitted, np.sum(new**2) / len(new), np.sum(given**2) / len(given))


def _term(
    runs: Runs, t: int, components: Components, fitted: Bands, coupling: Coupling | None = None
) -> Term:
    sites = runs.find(t, runs.sound_inputs(t)[components.rows])  # a repeat would give a run away
    leftover = patterns(components.missed(fitted.count, sites))
    # What the modes leave of their own runs is missed even at those runs. The rest of the leftover
    # is like the models' own error: none at a run, and more with the distance from all runs.
    size, rest = np.sum(leftover**2), components.rests[fitted.count]
    floor = rest / size if fitted.variance > 0 and rest < size else 1.0
    return Term(
        coupling=coupling,
        centre=components.centre,
        modes=components.modes[: fitted.count].copy(),
        leftover=leftover,
        models=fitted.models,
        floor=float(floor),
        gain=float((1 - floor) / fitted.variance) if floor < 1 else 0.0,
    )
