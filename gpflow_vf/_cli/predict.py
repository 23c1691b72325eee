"""`gpflow-vf predict`."""

import argparse
import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .messages import InputError, listed, say, signs_of_life
from .models import check_model_file, load_subject
from .reading.designs import Designs
from .reading.tables import Hints, Reader, Table
from .writing import check_targets, own_cells, table_file, write_rows

if TYPE_CHECKING:
    from .._models.per_output import Model
    from .._report.subject import Subject

OUTSIDE = "outside_range"
_PARTS = ("mean", "lower", "upper")
_WORTH_A_GRAPH = 2000  # rows; fewer are predicted in less time than a graph takes to trace
_VALUES_AT_A_TIME = 200_000  # rows times outputs; an interval holds each for every draw
# A bound that went through a six-digit file is still the bound, unless the range is that narrow.
_ROUNDING, _MOST_SLACK = 5e-6, 1e-3


def run(flags: argparse.Namespace) -> None:
    """Write the designs with their predictions, a part at a time."""
    check_model_file(flags.model)
    check_targets({"--to": flags.to}, [flags.model, flags.designs])
    with Reader(Hints.of(flags)) as reader:
        table = reader.table(flags.designs, any_size=True)
        parts = table.parts()
        first = next(parts)  # most faults show here, before TensorFlow loads
        subject = load_subject(flags.model)
        from .._numerics.tracing import op_by_op

        few = len(first) < min(_WORTH_A_GRAPH, table.part_rows)
        with signs_of_life("Predicting"), op_by_op(few):
            rows, outside = _write(subject, table, itertools.chain([first], parts), flags)
    for note in reader.notes:
        say(note)
    if outside:
        say(
            f"{outside:,} of {rows:,} rows are outside the range of the runs, where the model "
            f"extrapolates. The column {OUTSIDE} names the inputs."
        )


def _write(
    subject: "Subject", table: Table, parts: Iterable[pd.DataFrame], flags: argparse.Namespace
) -> tuple[int, int]:
    """Return how many rows were written, and how many of them are outside the runs' range."""
    designs = Designs(table, subject.given_names, subject.categories)
    added = [f"{name}_{part}" for name in subject.outputs for part in _PARTS]
    if taken := [name for name in table.names if name in {*added, OUTSIDE}]:
        raise InputError(
            f"{table.place} already has the columns {listed(taken)}, which predict adds. Rename "
            "or delete them."
        )
    bounds = {designs.columns[d]: subject.bounds(d) for d in subject.numeric}
    rows = outside = 0
    with table_file(flags.to) as file:
        for part in _no_longer_than(max(_VALUES_AT_A_TIME // len(subject.outputs), 1), parts):
            X = designs.inputs(part)
            values = _predicted(subject.model, X, flags.probability)
            frame = pd.concat(
                [own_cells(table, part, X), pd.DataFrame(values, part.index, added)], axis=1
            )
            frame[OUTSIDE] = _outside(X, bounds)
            write_rows(frame, file, header=not rows)
            rows, outside = rows + len(frame), outside + np.count_nonzero(frame[OUTSIDE] != "")
    return rows, outside


def _no_longer_than(size: int, parts: Iterable[pd.DataFrame]) -> Iterable[pd.DataFrame]:
    return (part.iloc[i : i + size] for part in parts for i in range(0, len(part), size))


def _predicted(model: "Model", X: pd.DataFrame, probability: float) -> np.ndarray:
    """Return the mean, lower and upper end of each output in turn [N, 3 P]."""
    points = X.to_numpy()
    values = [model.predict_mean(points), *model.predict_interval(points, probability)]
    return np.stack(values, axis=-1).reshape(len(X), -1)


def _outside(X: pd.DataFrame, bounds: Mapping[str, tuple[float, float]]) -> pd.Series:
    """Name, for each row, the inputs that are beyond their bounds."""
    names = pd.Series("", X.index, dtype=object)
    for name, (lower, upper) in bounds.items():
        slack = _ROUNDING * max(abs(lower), abs(upper))
        slack = min(slack, _MOST_SLACK * (upper - lower)) or slack
        names[~X[name].between(lower - slack, upper + slack)] += f"{name}; "
    return names.str[:-2]
