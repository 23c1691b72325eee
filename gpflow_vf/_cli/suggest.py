"""`gpflow-vf suggest`."""

import argparse
import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from . import limits
from .messages import InputError, say, signs_of_life
from .models import check_model_file, load_subject
from .reading.designs import Designs
from .reading.tables import Hints, Reader, Table
from .writing import check_targets, own_cells, table_file, write_rows

if TYPE_CHECKING:
    from .._report.subject import Subject

_SPREAD_CANDIDATES = 2048
_DIGITS_OF_RANGE = 5


def run(flags: argparse.Namespace) -> None:
    """Write the next runs, best first, each with its level."""
    check_model_file(flags.model)
    check_targets({"--to": flags.to}, [flags.model, flags.candidates])
    if all(map(math.isinf, flags.costs)):
        raise InputError("--costs rules out every level. Give one a finite cost.")
    with Reader(Hints.of(flags)) as reader:
        table = flags.candidates and reader.table(flags.candidates)
        cells = table and _limited(table)
    subject = load_subject(flags.model)
    from .._models.suggestion import suggest

    model = subject.model
    if len(flags.costs) != model.num_levels:
        raise InputError(
            f"{flags.model} has {model.num_levels} levels, but --costs gives {len(flags.costs)}. "
            "Give one cost for each, cheapest first."
        )
    if table:
        X = Designs(table, subject.given_names, subject.categories).inputs(cells)
        cells = own_cells(table, cells, X)
    else:
        X = cells = _spread(subject)
    possible = len(X.drop_duplicates()) * np.isfinite(flags.costs).sum()
    if flags.runs > possible:
        raise InputError(f"The candidates allow only {possible} different runs. Lower --runs.")
    with signs_of_life("Choosing runs"):
        chosen = suggest(model, X.to_numpy(), flags.costs, flags.runs)

    runs = cells.iloc[[_position(X, row) for row in chosen.X]].reset_index(drop=True)
    name = "level"
    while name in runs:
        name = f"suggested_{name}"
    with table_file(flags.to) as file:
        write_rows(runs.assign(**{name: chosen.fidelities}), file, header=True)
    for note in reader.notes:
        say(note)


def _limited(table: Table) -> pd.DataFrame:
    parts = []
    for part in table.parts():
        parts.append(part)
        if sum(map(len, parts)) > limits.CANDIDATES:
            raise InputError(
                f"{table.place} is over the limit of {limits.CANDIDATES:,} candidates. Give a "
                "sample of them."
            )
    return pd.concat(parts)


def _spread(subject: "Subject") -> pd.DataFrame:
    """Return designs like the runs, with no more digits than anyone would type."""
    designs = subject.model._columns.written(subject.like_the_runs(_SPREAD_CANDIDATES))
    X = pd.DataFrame(designs, columns=subject.inputs)
    for d in subject.numeric:
        (lower, upper), name = subject.bounds(d), subject.inputs[d]
        values = X[name].astype(float)
        if upper > lower:
            smallest = min(upper - lower, lower) if d in subject.log_inputs else upper - lower
            decimals = _DIGITS_OF_RANGE - math.ceil(math.log10(smallest))
            values = values.map(lambda v, n=decimals: round(v, n)).clip(lower, upper)
        X[name] = values
    return X.infer_objects().apply(_whole_if_possible)


def _whole_if_possible(column: pd.Series) -> pd.Series:
    whole = column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 1e15)).all()
    return column.astype("int64") if whole else column


def _position(X: pd.DataFrame, row: np.ndarray) -> int:
    """Find a suggested design among the candidates. NaN is the category of the empty cell."""
    cells = X.to_numpy()
    return int(((cells == row) | (pd.isna(cells) & pd.isna(row))).all(axis=1).argmax())
