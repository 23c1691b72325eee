"""How well a model predicts each top-level row from the others, beside those rows alone."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._data.metrics import rrms
from .._models import common, factors
from .._models.cokriging import CoKrigingGPR, NystromCoKriging
from .._models.per_output import PerOutput, per_output
from .._posteriors.leave_one_out import has_closed_form
from .subject import Subject

PROBABILITIES = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_FEWEST_ROWS = 3
_EXACT_ROWS = 2000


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
    """

    scores: list[Score | None]
    alone: list[Score | None]
    left_out: LeftOut | None = None
    left_out_alone: LeftOut | None = None
    at_new_inputs: bool = True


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
    alone = _compared(true, _predicted_alone(subject, true), subject.log_outputs)
    return Assessment(scores, list(map(alone.score, outputs)), left_out, alone, at_new_inputs)


def _predicted(model: Any) -> tuple[np.ndarray, bool]:
    """Return the left-out means and 95% bounds [3, N, P], and whether those are at new inputs."""
    leaves, blackbox = [leaf for _, leaf in model._leaves()], model._blackbox is not None
    # Elsewhere, leaving out all rows at an input costs an update for each input.
    all_levels = not blackbox and all(has_closed_form(factors.plan_of(leaf)) for leaf in leaves)
    mean, _, lower, upper = common.left_out_with_interval(model, all_levels)
    # A blackbox supplies level 0 at a new input too.
    repeats = any(leaf._dataset.repeats_top_inputs(int(blackbox)) for leaf in leaves)
    return np.array([mean, lower, upper]), all_levels or not repeats


def _predicted_alone(subject: Subject, true: np.ndarray) -> np.ndarray:
    """Return the same [3, N, P] for a model of the results `true` [N, P] alone."""
    rows, outputs = (np.flatnonzero(np.isfinite(true).any(axis=axis)) for axis in (1, 0))
    data = [(subject.levels[-1][0][rows], true[np.ix_(rows, outputs)])]
    options: dict[str, Any] = {
        "categorical": list(subject.categories),
        "log_inputs": subject.log_inputs,
        "log_outputs": np.flatnonzero(np.isin(outputs, subject.log_outputs)).tolist(),
    }
    build = NystromCoKriging if len(rows) > _EXACT_ROWS else CoKrigingGPR
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they would be of a model that no one sees
        apart = isinstance(subject.model, PerOutput)
        model = per_output(build, data, **options) if apart else build(data, **options)
        model.fit(progress=False, discount=False)
    predicted = np.full((3, *true.shape), np.nan)
    predicted[np.ix_(range(3), rows, outputs)] = _predicted(model)[0]
    return predicted


def _compared(true: np.ndarray, predicted: np.ndarray, log_outputs: list[int]) -> LeftOut:
    """Narrow the 95% intervals to the others, on the scale on which they are symmetric."""
    values = np.array([true, *predicted[1:]])
    with np.errstate(divide="ignore", invalid="ignore"):
        values[..., log_outputs] = np.log(values[..., log_outputs])
        y, lower, upper = values
        widths = ndtri((1 + np.array(PROBABILITIES)) / 2) / ndtri(0.975)
        inside = np.abs(2 * y - lower - upper) <= widths[:, None, None] * (upper - lower)
    return LeftOut(true, predicted[0], predicted[1], predicted[2], inside)
