"""Fit a case and score the predictions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm

import gpflow_vf as vf

from .datasets import Case, Split
from .result import Result


class Score(NamedTuple):
    """One method's figures on one case.

    The RRMS is the median over seeds, or pooled over folds; a failed fit has an infinite one. The
    coverage of 95% intervals and the mean log density are over all test points of the other fits.
    """

    rrms: float
    coverage: float
    log_density: float

    def __str__(self) -> str:
        return f"{self.rrms:.3g} ({self.coverage:.2f})"


def score(case: Case, results: Sequence[Result]) -> Score:
    """Score one result per split of the case."""
    truths = [split.Y_test for split in case.splits]
    errors, deviations, sds = [], [], []
    for Y, result in zip(truths, results, strict=True):
        errors.append(result.mean - Y if result.status == "ok" else np.full_like(Y, np.inf))
        if result.status == "ok":
            sds.append(np.sqrt(np.maximum(result.variance, 1e-300)))
            deviations.append(errors[-1] / sds[-1])
    if case.pooled:
        truths, errors = [np.vstack(truths)], [np.vstack(errors)]
    rrms = [np.sqrt(np.mean(error**2)) / Y.std() for Y, error in zip(truths, errors, strict=True)]
    if not sds:
        return Score(np.inf, np.nan, np.nan)
    z, sd = np.vstack(deviations), np.vstack(sds)
    coverage, density = np.mean(np.abs(z) <= norm.ppf(0.975)), np.mean(norm.logpdf(z) - np.log(sd))
    return Score(float(np.median(rrms)), float(coverage), float(density))


def _fit(split: Split, seed: int, levels: slice, options: dict[str, Any]) -> Result:
    model = vf.CoKrigingGPR(split.data[levels], **options)
    seconds = model.fit(seed, progress=False).seconds
    return Result.from_prediction(seconds, *model.predict_y(split.X_test))


def ours(case: Case, top_alone: bool = False, **options: Any) -> Score:
    """Score the default fit of `CoKrigingGPR(data, **options)`, on all levels or the top one."""
    levels = slice(-1 if top_alone else 0, None)
    return score(case, [_fit(split, i, levels, options) for i, split in enumerate(case.splits)])


def print_row(*cells: Any, header: bool = False) -> None:
    """Print a line of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print_row(*["---"] * len(cells))
