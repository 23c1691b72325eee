"""Predictions at inputs where the levels have runs, which each either uses or leaves out."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from . import bands
from .runs import Runs
from .terms import Part, Stack, Term


def stack_of(runs: Runs, terms: Sequence[Term]) -> Stack:
    """Return the predictor of the last term's level."""
    return Stack.of(terms, [runs.own(t) for t in range(len(terms))])


def parts_at(
    runs: Runs, terms: Sequence[Term], stack: Stack, X: np.ndarray, blind: int
) -> list[Part]:
    """Predict at X [N, D]. Levels from `blind` up leave out their runs there; others use them."""
    parts = []
    for stage in stack.stages:
        term, fields = terms[stage.level], runs.fields[stage.level]
        part, run = stage.part(tf.constant(X), "diagonal"), runs.find(stage.level, X)
        here = run >= 0
        if stage.level < blind:
            given = np.full((len(X), fields.shape[1]), np.nan)
            given[here] = fields[run[here], :]
            parts.append(part._replace(given=given))
            continue
        moments = np.array([part.mean, part.spread])
        if here.any():
            moments[:, here] = bands.left_out(term.models, fields.shape[0])[:, run[here]]
        part = Part(moments[0], moments[1])
        if term.coupling is not None:
            pairs = run[:, None] == term.coupling.paired
            part = part._replace(shift=-1.0 * pairs @ term.coupling.shifts, held=pairs.any(axis=1))
        parts.append(part)
    return parts
