"""Read the inputs that a fitted model needs from a table of designs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..messages import InputError, listed
from . import cells, spelling
from .tables import Table


class Designs:
    """Converts the parts of a table to a model's inputs.

    Args:
        table: has a column for each input, in any order, and perhaps others.
        names: of the model's inputs, or their count if they have none.
        categories: those of each categorical input, by its index.

    Attributes:
        columns: the table's name for each input.
    """

    def __init__(
        self, table: Table, names: Sequence[str] | int, categories: Mapping[int, Sequence[Any]]
    ) -> None:
        self._table = table
        self.columns = (
            _by_position(table, names) if isinstance(names, int) else _by_name(table, names)
        )
        self._categories = {self.columns[d]: list(known) for d, known in categories.items()}
        self._numeric = [
            column
            for column in self.columns
            if not any(isinstance(c, str | bool) for c in self._categories.get(column, ()))
        ]

    def inputs(self, part: pd.DataFrame) -> pd.DataFrame:
        """Return the inputs of some rows in the model's order, under the table's names."""
        text = part[self._numeric]
        # Among codes, the empty cell can be a category. It is NaN, and needs no reading.
        allowed = [any(map(pd.isna, self._categories.get(column, ()))) for column in text]
        empty = (text.to_numpy() == "") & np.array(allowed, bool)
        values = dict(cells.numbers(self._table, text.mask(empty, "0")).mask(empty).items())
        for column, known in self._categories.items():
            given = values[column] if column in values else cells.words(part[column])
            spelt = {_text(category): category for category in known}
            names, meant = spelling.Names(spelt), {}
            for row, value in given.drop_duplicates().items():
                found = names.find(_text(value))
                if found is None:
                    problem = f"is in none of the runs. Use one of {listed(spelt)}."
                    raise self._table.error(row, column, part[column][row], problem)
                meant[value] = spelt[found]
            values[column] = given.map(meant)
        return pd.DataFrame({column: values[column] for column in self.columns})


def _text(category: Any) -> str:
    if isinstance(category, str | bool):
        return str(category)
    return "" if pd.isna(category) else f"{category:.15g}"


def _by_name(table: Table, names: Sequence[str]) -> list[str]:
    found = spelling.matched(names, table.names)
    if absent := [name for name in names if name not in found]:
        raise InputError(
            f"{table.place} has no column for the model's input {listed(absent)}; it has "
            f"{listed(table.names)}. Add or rename columns."
        )
    return list(found.values())


def _by_position(table: Table, count: int) -> list[str]:
    if len(table.names) != count:
        raise InputError(
            f"{table.place} has {len(table.names)} columns, but the model has {count} inputs "
            "without names. Give just those, in the model's order."
        )
    table.notes.append(f"The model's inputs have no names, so {listed(table.names)} go by order.")
    return table.names
