"""Rows that are plain wrong: their error dwarfs that of every other row.

A steep but sound feature has shoulders, rows whose errors lead up to the largest. A failed run has
none. The likelihood cannot tell the two apart, as a stationary kernel expects neither.
Nor can the shoulders show at the edge of the inputs, so a row there stays unless it is `far_out`.
"""

import numpy as np

from .._data.checks import slices
from .._data.dataset import LevelData
from .._data.scaling import ROWS_FOR_SIZES
from .._prior.priors import Sizes
from . import search
from .likelihood import Likelihood, Sample
from .space import Form, Space

_MOST = 0.25  # of the rows
# In standard deviations of the outputs: an error that does no harm, and over the number of rows,
# the size of a sound feature that a single row can be alone in showing.
_HARMLESS, _UNSEEN = 0.1, 20.0
_PATIENCE = 3  # bad rows hide each other, so this many are set aside before giving up
# Fewer standard deviations than this happen by chance, however few the rows.
_SUSPECT_DEVIATIONS = 3.5
_CORNERS = 0.1  # the share of the rows, furthest from the middle
_FEWEST_ROWS = 8  # fewer cannot outvote one of theirs


def _beyond_gap(errors: np.ndarray, least: float) -> np.ndarray:
    """Return the rows with `errors` [N] above `least` and over ten times all the others'."""
    order = np.argsort(-errors)
    falling = errors[order][: int(_MOST * len(errors)) + 1]
    gap = 10 ** (1 + 4 / len(errors))  # a few rows can all be predicted well by chance
    steps = np.flatnonzero(falling[:-1] > np.maximum(gap * falling[1:], least))
    return order[: steps[-1] + 1] if len(steps) else order[:0]


def far_out(data: LevelData, variance: float) -> np.ndarray:
    """Return the rows whose very values stand apart, as the sentinel of a failed run does."""
    median = np.median(data.evenly(ROWS_FOR_SIZES).Y, axis=0)
    distance = np.concatenate([np.abs(data[s].Y - median).max(axis=1) for s in slices(len(data))])
    sound = data.sound
    distance = distance[sound]
    # Where most rows have one and the same value, the others are the signal.
    least = 10 * np.sqrt(variance) if np.median(distance) > 0 else np.inf
    return sound[_beyond_gap(distance, least)]


def _outermost(X: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Return the mask [N] of the rows in corners, or beyond all the others in some input."""
    numeric = np.setdiff1d(np.arange(X.shape[1]), list(sizes.categories)).astype(int)
    if not len(numeric):
        return np.full(len(X), len(X) < _FEWEST_ROWS)
    X, middle, spans = X[:, numeric], sizes.middle[numeric], sizes.spans[numeric]
    distance = np.sum(((X - middle) / np.where(spans > 0, spans, 1.0)) ** 2, axis=1)
    corner = distance >= np.quantile(distance, 1 - _CORNERS, method="lower")
    ends = np.hstack([X.min(axis=0) == X, X.max(axis=0) == X])
    return corner | ends[:, ends.sum(axis=0) == 1].any(axis=1) | (len(X) < _FEWEST_ROWS)


def contradicted(
    space: Space, form: Form, sample: Sample, z: np.ndarray, aside: np.ndarray, refit: bool
) -> np.ndarray:
    """Return the mask [N] of the sample's wrong rows, starting with those of the mask `aside`.

    The most surprising row is set aside, one at a time, and predicted from the rest. That is at z,
    or with `refit` at their own optimum.
    """
    least = max(_HARMLESS, _UNSEEN / len(sample)) * np.sqrt(space.sizes.variance)
    protected = _outermost(sample.rows.X, space.sizes) & ~aside
    aside, wrong, futile = aside.copy(), np.zeros(len(sample), bool), 0
    while True:
        kept = np.flatnonzero(~aside)
        loss = Likelihood(space, form, sample[kept], marginal=True)
        if refit:
            z = search.race(loss, [z, search.start(loss, z, 0.0, 1e-4)]).z
        z = search.factorisable(loss, z)
        left_out, order = loss.left_out(z), np.r_[kept, np.flatnonzero(aside)]
        errors = np.abs(left_out.errors).max(axis=1)
        if aside.any():
            whole = Likelihood(space, form, sample[order], marginal=True)
            held_out = whole.held_out(z, loss.solved(z).constant, len(kept))
            beyond = order[_beyond_gap(np.r_[errors, np.abs(held_out.errors).max(axis=1)], least)]
            surprising = order[len(kept) :][held_out.deviations > _SUSPECT_DEVIATIONS]
            beyond = np.intersect1d(beyond[~protected[beyond]], surprising)
            if len(beyond) > wrong.sum():
                wrong, futile = np.isin(np.arange(len(sample)), beyond), 0
        worst = np.argmax(left_out.deviations)
        if (
            futile == _PATIENCE
            or aside.sum() + 1 > _MOST * len(sample)
            or not errors[worst] > least
        ):
            return wrong
        aside[kept[worst]], futile = True, futile + 1


def suspect(loss: Likelihood, z: np.ndarray) -> int | None:
    """Return the row that on its own accounts for most of the misfit, if there is one."""
    surprise = loss.left_out(z).deviations ** 2  # about 1 for each row of a sound fit
    stands_out = surprise.max() > max(len(surprise) / 2, _SUSPECT_DEVIATIONS**2)
    return int(surprise.argmax()) if stands_out else None
