"""What `fit` prints."""

import shutil
import textwrap
from dataclasses import replace
from pathlib import Path

from .._fitting.report import FitReport
from .._models.cokriging import NystromCoKriging
from .._models.per_output import Model
from .._report.assessment import Assessment, Score
from .._report.omissions import omissions
from .._report.subject import Subject
from .._report.verdict import judge
from .messages import listed, printable
from .reading.runs import Runs

_MOST_OUTPUTS = 20
_MOST_ROWS = 10


def of_runs(runs: Runs, model: Model) -> None:
    """Print how the files were understood, before the wait."""
    for t, (label, (X, _)) in enumerate(zip(runs.labels, runs.data, strict=True)):
        _show(f"Level {t}: {len(X):,} rows of {label}")
    _show(f"Inputs: {listed(runs.inputs, quote=False, most=40)}")
    _show(f"Outputs: {listed(runs.outputs, quote=False, most=_MOST_OUTPUTS)}")
    large = isinstance(model._leaves()[0].model, NystromCoKriging)
    _show(f"Model: {'Nystrom' if large else 'exact'} co-kriging\n")


def of_fit(report: FitReport, subject: Subject) -> None:
    """Print the library's report, with rows as the files number them."""
    _show(str(_without_rows(report)))
    for where, why in omissions(subject, _MOST_ROWS):
        _show(f"{where}: {why}")
    if any(wrong.any() for wrong in subject.discounted):
        _show("To use the discounted rows, give --keep-all-rows.")
    suspects = [
        subject.origins.row(level.level, level.suspect_row)
        for part in (report, *report.outputs)
        for level in part.levels
        if level.suspect_row is not None and not level.discounted_rows
    ]
    for where in dict.fromkeys(suspects):  # outputs can suspect the same row
        _show(f"{where}: kept, but far from what the other runs predict. Check that run.")


def _without_rows(report: FitReport) -> FitReport:
    """Remove what the command prints in its own terms: row numbers, and the pooled error."""
    levels = (replace(level, discounted_rows=(), suspect_row=None) for level in report.levels)
    outputs = tuple(map(_without_rows, report.outputs))
    groups = tuple((columns, _without_rows(group)) for columns, group in report.groups)
    return replace(
        report, levels=tuple(levels), outputs=outputs, groups=groups, error=None, error_alone=None
    )


def of_assessment(assessment: Assessment, subject: Subject) -> None:
    """Print each output's error and coverage beside those of the expensive rows, and a verdict."""
    scores, columns = assessment.scores, 2 if any(assessment.alone) else 1
    shown = list(range(len(scores)))
    if len(shown) > _MOST_OUTPUTS:
        shown = assessment.worst_first[:_MOST_OUTPUTS]
    where = " at new inputs" if assessment.at_new_inputs else ""
    worst = f" (the worst {len(shown)} of {len(scores)})" if len(shown) < len(scores) else ""
    width = max(len("output"), *(len(subject.outputs[p]) for p in shown))
    _show(f"\nCross-validation{where}{worst}:")
    _show(" " * width + f"{'this model':>22}{'expensive rows alone':>22}"[: 22 * columns])
    _show(f"{'output':{width}}" + f"{'RRMS':>12}{'in 95%':>10}" * columns)
    for p in shown:
        cells = map(_cells, (scores[p], assessment.alone[p])[:columns])
        _show(f"{subject.outputs[p]:{width}}{''.join(cells)}")
    _show("RRMS is the error relative to the output's spread: 0 is perfect, 1 is the mean's.\n")
    verdict = judge(subject, assessment)
    _show(verdict.headline)
    _show(textwrap.fill(" ".join(verdict.sentences), min(shutil.get_terminal_size().columns, 100)))


def _cells(score: Score | None) -> str:
    return f"{'-':>12}{'-':>10}" if score is None else f"{score.error:#12.3g}{score.coverage:10.0%}"


def of_files(model: Path | None, report: Path | None) -> None:
    """Print what was written."""
    _show(f"\nSaved the model as {model}" if model else "\nTo keep the model, give --save.")
    if report:
        _show(f"Wrote the report to {report}")


def _show(text: str) -> None:
    print(printable(text), flush=True)
