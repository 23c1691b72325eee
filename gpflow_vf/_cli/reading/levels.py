"""Gather the cells of each level, from files, from sheets, or from one table's column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from .. import limits
from ..messages import InputError, listed, quoted
from . import spelling
from .tables import Reader, Table

_LADDERS = (
    ("low", "medium", "mid", "high"),
    ("lf", "mf", "hf"),
    ("coarse", "medium", "fine"),
    ("cheap", "expensive"),
)
_SUMMARY = re.compile(
    r"(grand )?total|sum|mean|average|avg|std|stdev|min|max|median", re.IGNORECASE
)


@dataclass
class Cells:
    """One level's text, indexed by the rows' numbers in its table."""

    label: str
    table: Table
    frame: pd.DataFrame


def read_levels(
    reader: Reader, paths: Sequence[Path], column: str | None, order: Sequence[str] | None
) -> list[Cells]:
    """Return the levels, lowest first. With `column`, its values in `order` are the levels."""
    if order and column is None:
        raise InputError("--order lists the values of a column. Name that column with --level.")
    if column is not None:
        if len(paths) > 1:
            raise InputError("--level splits one table. Give one file, or leave --level out.")
        return _split(_read(reader.table(paths[0])), column, order)
    tables = reader.tables(paths[0]) if len(paths) == 1 else [reader.table(p) for p in paths]
    if len(tables) > limits.LEVELS:
        raise InputError(
            f"{len(tables)} tables are over the limit of {limits.LEVELS} levels. Join the runs of "
            "each level in one table, or choose sheets with --sheet."
        )
    for t, path in enumerate(paths):
        if any(map(path.samefile, paths[:t])):
            raise InputError(f"{path} is given twice. Give each level's file once, cheapest first.")
    return [_read(table) for table in tables]


def column_named(level: Cells, name: str, flag: str) -> str:
    """Return the column that a flag names."""
    found = spelling.Names(level.frame.columns).find(name)
    if found is None:
        raise InputError(
            f"{level.table.place} has no column {quoted(name)} for {flag}. Its columns are "
            f"{listed(level.frame.columns)}."
        )
    return found


def _read(table: Table) -> Cells:
    frame = table.whole()
    first = frame.iloc[:, 0]
    # A label in a column that is left out would let a row of sums pass for a run.
    for row, cell in first.iloc[-3:].items():
        if _SUMMARY.fullmatch(cell.rstrip(":")) and first.is_unique and len(first) > 3:
            raise table.error(
                row, table.names[0], cell, "marks a summary. Delete the row, or start it with #."
            )
    return Cells(table.place, table, frame)


def _split(whole: Cells, name: str, order: Sequence[str] | None) -> list[Cells]:
    name, table = column_named(whole, name, "--level"), whole.table
    cells = whole.frame[name]
    keys = cells.map({cell: _level_key(cell) for cell in cells.unique()})
    spelt = cells.groupby(keys, sort=False).first().to_dict()
    if "" in spelt:
        row = keys.index[keys == ""][0]
        raise table.error(row, name, "", "is no level. Fill it in or delete the row.")
    if len(spelt) > limits.LEVELS:
        raise InputError(
            f"{table.place}, column {quoted(name)} has {len(spelt):,} values, over the limit of "
            f"{limits.LEVELS} levels. Check --level."
        )
    ranked = [_level_key(value) for value in order] if order else _natural_order(list(spelt))
    if ranked is None or sorted(ranked) != sorted(spelt):
        raise InputError(
            f"{table.place}, column {quoted(name)} has the levels {listed(spelt.values())}. List "
            "each once, cheapest first, after --order."
        )
    rest = whole.frame.drop(columns=name)
    return [
        Cells(f"{table.place}, {name} {spelt[key]}", table, rest[keys == key]) for key in ranked
    ]


def _level_key(cell: str) -> str:
    try:
        return repr(float(cell.replace(",", ".")))
    except ValueError:
        return spelling.key(cell)


def _natural_order(keys: list[str]) -> list[str] | None:
    if all(map(spelling.is_number, keys)):
        return sorted(keys, key=float)
    ladders = (sorted(keys, key=ladder.index) for ladder in _LADDERS if set(keys) <= set(ladder))
    return next(ladders, None)
