"""How well a model predicts each top-level row from the others, beside those rows alone."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._data.metrics import rrms
from .._models import common, factors
from .._models.cokriging import CoKrigingGPR, NystromCoKriging
from .._models.per_output import Model, PerOutput, per_output
from .._numerics.tracing import op_by_op
from .._posteriors.leave_one_out import has_closed_form
from .subject import Subject

PROBABILITIES = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_FEWEST_ROWS = 3
_EXACT_ROWS = 2000
# A model of few rows alone bends all its hyperparameters to them, so that leaving one out can show
# a third of its real error. It is quick to fit, and so is fitted again without each fold.
_FOLDS, _REFIT_ROWS, _REFIT_OUTPUTS = 8, 40, 4


class Score(NamedTuple):
    """One output's RRMS `error`, its plain `rms`, and how many `rows` were `inside` at 95%."""

    error: float
    rms: float
    inside: int
    rows: int

    @property
    def coverage(self) -> float:
        """The share of rows inside."""
        return self.inside / self.rows


@dataclass(frozen=True)
class LeftOut:
    """Each top-level row as the others predict it, with its 95% interval. Arrays are [N, P].

    Attributes:
        true: NaN for a result that failed, was discounted, or cannot be scored.
        inside: [K, N, P], whether it is in the interval of each of `PROBABILITIES`.
    """

    true: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inside: np.ndarray

    @property
    def counted(self) -> np.ndarray:
        """The mask of the results that are scored."""
        return np.isfinite(self.true)

    def score(self, p: int) -> Score | None:
        """Score output p, if it has results that count."""
        rows = self.counted[:, p]
        if not rows.any():
            return None
        mean, true = self.mean[rows, p], self.true[rows, p]
        error = rrms(mean, true) if np.isfinite(mean).all() else np.inf  # exp can overflow
        return Score(error, error * true.std(), int(self.inside[-1, rows, p].sum()), len(true))


class Assessment(NamedTuple):
    """Scores by output, of the model and of its top level alone; None where there is none.

    `at_new_inputs` is False if other rows at a row's inputs stayed in as it was left out.
    `refitted` says that the model of the top level alone was fitted anew for each fold.
    """

    scores: list[Score | None]
    alone: list[Score | None]
    left_out: LeftOut | None = None
    left_out_alone: LeftOut | None = None
    at_new_inputs: bool = True
    refitted: bool = False

    @property
    def worst_first(self) -> list[int]:
        """The outputs by falling error, and then those that have no score."""
        errors = [-score.error if score else 1.0 for score in self.scores]
        return sorted(range(len(errors)), key=errors.__getitem__)


@np.errstate(over="ignore")  # of the mean of an unsure logarithm, which then scores as it should
def assess(subject: Subject) -> Assessment:
    """Leave each top-level row out, of the model and of a new one that has only those rows."""
    true = np.where(subject.discounted[-1], np.nan, subject.levels[-1][1])
    for column in true.T:
        results = column[np.isfinite(column)]
        if len(results) < _FEWEST_ROWS or np.ptp(results) == 0:
            column[:] = np.nan
    outputs = range(true.shape[1])
    nothing: list[Score | None] = [None for _ in outputs]
    if np.isnan(true).all():
        return Assessment(nothing, nothing)

    predicted, at_new_inputs = _predicted(subject.model)
    left_out = _compared(true, predicted, subject.log_outputs)
    scores = list(map(left_out.score, outputs))
    if subject.model.num_levels == 1:
        return Assessment(scores, nothing, left_out, None, at_new_inputs)
    folds = _folds(subject.levels[-1][0], true)
    alone = _compared(true, _predicted_alone(subject, true, folds), subject.log_outputs)
    scores_alone = list(map(alone.score, outputs))
    return Assessment(scores, scores_alone, left_out, alone, at_new_inputs, folds is not None)


def _predicted(model: Model) -> tuple[np.ndarray, bool]:
    """Return the left-out means and 95% bounds [3, N, P], and whether those are at new inputs."""
    leaves, blackbox = [leaf for _, leaf in model._leaves()], model._blackbox is not None
    # Elsewhere, leaving out all rows at an input costs an update for each input.
    all_levels = not blackbox and all(has_closed_form(factors.plan_of(leaf)) for leaf in leaves)
    mean, _, lower, upper = common.left_out_with_interval(model, all_levels)
    # A blackbox supplies level 0 at a new input too.
    repeats = any(leaf._dataset.repeats_top_inputs(int(blackbox)) for leaf in leaves)
    return np.array([mean, lower, upper]), all_levels or not repeats


def _folds(X: np.ndarray, true: np.ndarray) -> np.ndarray | None:
    """Return each row's fold [N], or None if the results alone are not worth refitting."""
    known = np.isfinite(true[:, np.isfinite(true).any(axis=0)])
    if known.any(axis=1).sum() > _REFIT_ROWS or known.shape[1] > _REFIT_OUTPUTS:
        return None
    folds = np.unique(X, axis=0, return_inverse=True)[1].ravel() % _FOLDS  # repeats go together
    left = min(known[folds != fold].sum(axis=0).min() for fold in np.unique(folds))
    return folds if left >= _FEWEST_ROWS else None


def _predicted_alone(subject: Subject, true: np.ndarray, folds: np.ndarray | None) -> np.ndarray:
    """Return the same [3, N, P] for a model of the results `true` [N, P] alone."""
    rows, outputs = (np.flatnonzero(np.isfinite(true).any(axis=axis)) for axis in (1, 0))
    X, Y = subject.levels[-1][0][rows], true[np.ix_(rows, outputs)]
    if folds is not None:
        found = np.empty((3, *Y.shape))
        for held in (folds[rows] == fold for fold in np.unique(folds[rows])):
            # As failed runs, the rows that are held out still declare their categories.
            model = _fitted_alone(subject, X, np.where(held[:, None], np.nan, Y), outputs)
            with op_by_op():
                found[:, held] = model.predict_mean(X[held]), *model.predict_interval(X[held])
    else:
        found = _predicted(_fitted_alone(subject, X, Y, outputs))[0]
    predicted = np.full((3, *true.shape), np.nan)
    predicted[np.ix_(np.arange(3), rows, outputs)] = found
    return predicted


def _fitted_alone(subject: Subject, X: np.ndarray, Y: np.ndarray, outputs: np.ndarray) -> Model:
    options: dict[str, Any] = {
        "categorical": list(subject.categories),
        "log_inputs": subject.log_inputs,
        "log_outputs": np.flatnonzero(np.isin(outputs, subject.log_outputs)).tolist(),
    }
    build = NystromCoKriging if len(X) > _EXACT_ROWS else CoKrigingGPR
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they would be of a model that no one sees
        apart = isinstance(subject.model, PerOutput)
        model = per_output(build, [(X, Y)], **options) if apart else build([(X, Y)], **options)
        model.fit(progress=False, discount=False)
    return model


def _compared(true: np.ndarray, predicted: np.ndarray, log_outputs: list[int]) -> LeftOut:
    """Narrow the 95% intervals to the others, on the scale on which they are symmetric."""
    values = np.array([true, *predicted[1:]])
    with np.errstate(divide="ignore", invalid="ignore"):
        values[..., log_outputs] = np.log(values[..., log_outputs])
        y, lower, upper = values
        widths = ndtri((1 + np.array(PROBABILITIES)) / 2) / ndtri(0.975)
        inside = np.abs(2 * y - lower - upper) <= widths[:, None, None] * (upper - lower)
    return LeftOut(true, predicted[0], predicted[1], predicted[2], inside)
