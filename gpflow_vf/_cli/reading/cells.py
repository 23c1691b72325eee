"""Turn a table's text into numbers and words, or name the cell that is neither."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from . import spelling
from .spelling import GROUPED, Stored
from .tables import Table

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SAMPLE = 1000
_TO_PYTHON = str.maketrans(",dD", ".ee")


def mostly(test: Callable[[str], bool], cells: pd.Series) -> bool:
    """Say whether at least half of the cells that are not missing pass a test, by a sample."""
    filled = cells[cells != ""]
    sample = [c for c in filled.iloc[:: len(filled) // _SAMPLE + 1] if not spelling.is_missing(c)]
    return bool(sample) and 2 * sum(map(test, sample)) >= len(sample)


def numbers(
    table: Table, cells: pd.DataFrame, may_fail: Sequence[str] = (), advice: str = ""
) -> pd.DataFrame:
    """Convert all columns. Only those in `may_fail` can have missing values, which become NaN.

    `advice` is added to the error for a word in any other column.
    """
    _find_decimal_mark(table, cells)
    failing = set(may_fail)
    columns = {name: _column(table, cells[name], name in failing, advice) for name in cells}
    return pd.DataFrame(columns, index=cells.index)


def words(cells: pd.Series) -> pd.Series:
    """Undo the apostrophe that keeps a word from being a formula."""
    guarded = tuple(f"'{sign}" for sign in spelling.FORMULA_SIGNS)
    spelt = [cell[1:] if cell.startswith(guarded) else str(cell) for cell in cells]
    return pd.Series(spelt, index=cells.index, name=cells.name, dtype=object)


def _find_decimal_mark(table: Table, cells: pd.DataFrame) -> None:
    """Settle the table's mark by its first number that has only one reading."""
    if table.decimal is not None:
        return
    doubt = None
    for name in cells:
        for row, cell in cells[name].items():
            text = spelling.plain(cell)
            marks = [sign for sign in text if sign in ".,"]
            if not marks or isinstance(cell, Stored) or not spelling.is_number(text):
                continue
            # Programs that separate cells by commas or spaces write decimal points.
            usual = marks == ["."] and (table.delimiter == "," or table.aligned)
            if _MAYBE_THOUSANDS.fullmatch(text) and not usual:
                doubt = doubt or (row, name, cell)
            elif marks.count(marks[-1]) == 1:
                table.decimal = marks[-1]
                return
    if doubt:
        raise table.error(
            *doubt,
            "may have a decimal mark or a thousands separator, and no other number settles it. "
            "Give --decimal . or --decimal , or save the file without thousands separators.",
        )


def _column(table: Table, cells: pd.Series, may_fail: bool, advice: str) -> np.ndarray:
    if table.decimal != "," and spelling.only_plain_signs(cells.to_numpy()):
        with contextlib.suppress(ValueError):
            values = cells.to_numpy().astype(float)  # unlike pd.to_numeric, exact to the last bit
            if np.isfinite(values).all():
                return values
    table.grouped |= any("." in cell and "," in cell for cell in cells)
    values = np.empty(len(cells))
    for i, cell in enumerate(cells.to_numpy()):
        try:
            values[i] = _number(table, cell, may_fail, advice)
        except ValueError as problem:
            raise table.error(cells.index[i], str(cells.name), cell, str(problem)) from None
    return values


def _number(table: Table, cell: str, may_fail: bool, advice: str) -> float:
    if isinstance(cell, Stored):
        return float(cell)
    if spelling.is_missing(cell):
        if may_fail:
            return math.nan
        raise ValueError("is no value, but this column needs one. Fill it in or delete the row.")
    text, mark = spelling.plain(cell), table.decimal or "."
    other = "," if mark == "." else "."
    if GROUPED[mark].fullmatch(text) and (other not in text or table.grouped):
        text = re.sub(f"[{other} ']", "", text)
    if not spelling.is_number(text):
        advice = " If the run failed, leave it empty." if may_fail else advice
        raise ValueError(f"is not a plain number. Write it like -1.5e3, with no unit.{advice}")
    if other in text or not spelling.is_number(text, grouped=False):
        raise ValueError(
            f"does not fit the file's decimal mark {mark!r}. Use one mark throughout and no "
            "thousands separators, or give --decimal."
        )
    value = float(text.translate(_TO_PYTHON))
    if not math.isfinite(value):
        raise ValueError("is too large. Correct it or delete the row.")
    return value
