"""Read the inputs that a fitted model needs from a table of designs."""

from collections.abc import Mapping, Sequence
from typing import Any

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
        self._numeric = [column for column in self.columns if column not in self._categories]

    def inputs(self, part: pd.DataFrame) -> pd.DataFrame:
        """Return the inputs of some rows in the model's order, under the table's names."""
        values = dict(cells.numbers(self._table, part[self._numeric]).items())
        for column, known in self._categories.items():
            given = self._words_or_codes(part[column], known)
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

    def _words_or_codes(self, column: pd.Series, known: Sequence[Any]) -> pd.Series:
        """Read a column as the `known` categories are written. An empty code is NaN."""
        if any(isinstance(category, str | bool) for category in known):
            return cells.words(column)
        filled = column[column != ""] if any(map(pd.isna, known)) else column
        return cells.numbers(self._table, filled.to_frame())[column.name].reindex(column.index)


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
