"""Tell the columns that only number, name or date the runs from those that are inputs."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import spelling
from .cells import mostly

COUNTS = "only counts the runs"

_ID = r"id|no|nr|num|number|name|index|idx|label|#"
_RUN = r"run|case|sample|design|point|job|trial|test|sim|simulation|exp|experiment|row|doe|dp"
_LABEL = re.compile(rf"({_RUN})?({_ID})?|unnamed:\d+|column\d+")
_DATE = re.compile(r"date|datum|timestamp|rundate")
_REMARKS = re.compile(r"(remark|note|comment|description)s?|status")
_FEWEST_ROWS = 4  # fewer differ, or count up, by chance


def why_no_input(name: str, columns: Sequence[pd.Series]) -> str | None:
    """Say why a column is no input, given its cells at each level that has it; or return None."""
    key, longest = spelling.key(name), max(columns, key=len)
    if _DATE.fullmatch(key) or mostly(spelling.is_date, longest):
        return "holds dates"
    if _REMARKS.fullmatch(key):
        return "holds remarks"
    if _LABEL.fullmatch(key.replace("-", "")) and all(column.is_unique for column in columns):
        return "only numbers or names the runs"
    if len(longest) < _FEWEST_ROWS:
        return None
    if not mostly(spelling.is_amount, longest):
        distinct = all(column[column != ""].is_unique for column in columns)
        return "has no word twice, so it only names or describes the runs" if distinct else None
    counts = _whole_numbers(longest)
    if counts is not None and np.all(np.diff(counts) == 1) and _each_once(columns):
        return COUNTS
    return None


def may_count_runs(columns: Sequence[pd.Series]) -> bool:
    """Say whether a column could be the numbers of runs that were since sorted or thinned."""
    counts = _whole_numbers(max(columns, key=len))
    if counts is None or len(counts) < _FEWEST_ROWS or not _each_once(columns):
        return False
    return bool(np.all(np.diff(counts) > 0) or np.ptp(counts) < 2 * len(counts))


def is_steady(cells: pd.Series) -> bool:
    """Say whether a column is constant, or its numbers only rise or only fall."""
    values = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    return cells.nunique() == 1 or values.is_monotonic_increasing or values.is_monotonic_decreasing


def _each_once(columns: Sequence[pd.Series]) -> bool:
    return all(column.is_unique and _whole_numbers(column) is not None for column in columns)


def _whole_numbers(cells: pd.Series) -> np.ndarray | None:
    if not all(re.fullmatch(r"[0-9]{1,15}([.,]0*)?", cell) for cell in cells):
        return None
    return np.array([float(cell.replace(",", ".")) for cell in cells])
