"""`gpflow-vf fit`."""

import argparse
import importlib.util
import sys
import warnings
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from . import limits
from .messages import InputError, listed, say, signs_of_life
from .reading.levels import read_levels
from .reading.runs import Roles, Runs, interpret
from .reading.tables import Hints, Reader
from .startup import load_tensorflow_quietly
from .writing import check_targets

if TYPE_CHECKING:
    from .._models.per_output import Model

_SWAPPED = 1.5  # as in the library, whose warning speaks of its own arguments
# The library counts rows from 0 and names its own arguments. The command says these itself.
_RESTATED = (
    r"Y has NaN in some rows|(For output .*, at )?level \d+: row \d+|The levels look swapped"
)


def run(flags: argparse.Namespace) -> None:
    """Read, fit, save, check and report."""
    check_targets({"--save": flags.save, "--report": flags.report}, flags.files)
    if flags.report and not all(map(importlib.util.find_spec, ["matplotlib", "jinja2"])):
        raise InputError("--report needs the plot extra: pip install matplotlib jinja2.")
    runs, notes = read_runs(flags)
    for note in notes:
        say(note)

    load_tensorflow_quietly()
    from .._report.assessment import assess
    from .._report.page import write_page
    from .._report.subject import Origins, Subject
    from .._storage.archive import save
    from . import summary

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _RESTATED)
        model = build_model(runs, flags)
        summary.of_runs(runs, model)
        with signs_of_life("Fitting", unless=sys.stderr.isatty()):  # a terminal gets a bar
            report = model.fit(flags.seed, discount=not flags.keep_all_rows)
    if flags.save:  # at once, so that nothing below can lose a long fit
        save(model, flags.save)
    origins = Origins(runs.labels, runs.places, [X.index.to_numpy() for X, _ in runs.data])
    subject = Subject(model, origins)
    summary.of_fit(report, subject)
    with signs_of_life("Cross-validating"):
        assessment = assess(subject)
    summary.of_assessment(assessment, subject)
    if flags.report:
        with signs_of_life("Drawing the report"):
            write_page(subject, assessment, flags.report, notes)
    summary.of_files(flags.save, flags.report)


def read_runs(flags: argparse.Namespace) -> tuple[Runs, list[str]]:
    """Return the runs in the files, and notes on what was guessed or left out."""
    roles = Roles(**{role.name: getattr(flags, role.name) for role in fields(Roles)})
    with Reader(Hints.of(flags)) as reader:
        levels = read_levels(reader, flags.files, flags.level, flags.order)
    runs, notes = interpret(levels, roles, reader.notes), reader.notes
    sizes = [len(X) for X, _ in runs.data]
    if len(sizes) == 1:
        notes.append(
            f"{runs.labels[0]} is the only level. If a column holds the levels, give --level."
        )
    elif sizes[-1] > _SWAPPED * sizes[0]:
        notes.append(
            f"The levels look swapped, with {listed(sizes, quote=False)} rows. The cheapest comes "
            f"first{', as --order sets' if flags.level else ''}."
        )
    return runs, notes


def build_model(runs: Runs, flags: argparse.Namespace) -> "Model":
    """Return the model that suits the runs, not yet fitted."""
    from .._models.cokriging import CoKrigingGPR, NystromCoKriging
    from .._models.per_output import per_output

    unasked = () if flags.no_logs else None
    options: dict[str, Any] = {
        "categorical": runs.roles.categorical,
        "log_inputs": runs.roles.log_input or unasked,
        "log_outputs": runs.roles.log_output or unasked,
    }
    if flags.base_points:
        options["num_base_points"] = flags.base_points
    large = max(len(X) for X, _ in runs.data) > limits.EXACT_ROWS
    build = NystromCoKriging if large or flags.base_points else CoKrigingGPR
    return (
        per_output(build, runs.data, **options) if flags.per_output else build(runs.data, **options)
    )
