"""Turn what users pass into arrays, or say what is wrong with it."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

Names = tuple[str, ...] | None

_ROWS_PER_READ = 65_536


def slices(rows: int, size: int = _ROWS_PER_READ) -> Iterator[slice]:
    """Cover `rows` rows in consecutive slices."""
    return (slice(start, min(start + size, rows)) for start in range(0, rows, size))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line that called into the package."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gpflow_vf."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is a truth value; a string such as "no" would count as true."""
    if not isinstance(value, int | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def _is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def positive_integer(name: str, value: Any) -> int:
    """Return `value` if it is a whole number of at least 1."""
    if not _is_whole(value) or value < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}.")
    return int(value)


def probability(value: Any) -> float:
    """Return `value` if it is a number between 0 and 1."""
    if np.ndim(value) or isinstance(value, str | bool | None) or not 0 < value < 1:
        raise ValueError(f"probability must be between 0 and 1, as 0.95 is; got {value!r}.")
    return float(value)


def level_index(fidelity: Any, levels: int) -> int:
    """Return the level that `fidelity` names: None is the top, negatives count from it."""
    if fidelity is None:
        return levels - 1
    if not _is_whole(fidelity) or not -levels <= fidelity < levels:
        raise ValueError(
            f"fidelity must be an integer from 0 (lowest) to {levels - 1} (highest); "
            f"got {fidelity!r}."
        )
    return int(fidelity) % levels


def one_each(name: str, values: Any, count: int, per: str) -> list[Any]:
    """Return a list of `count` entries; None gives Nones."""
    if values is None:
        return [None] * count
    listed = isinstance(values, list | tuple) or len(getattr(values, "shape", ())) > 0
    entries = list(values) if listed else [values]
    if len(entries) != count:
        raise ValueError(
            f"{name} needs one entry per {per}, lowest first: {count}, not {len(entries)}."
        )
    return entries


def column_names(values: Any) -> Names:
    """Return the column names of a data frame, or None for anything else."""
    return tuple(map(str, values.columns)) if hasattr(values, "columns") else None


def index(what: str, value: Any, count: int, names: Names = None) -> int:
    """Return the place among `count` that a name or an index stands for."""
    if isinstance(value, str) and names is not None and value in names:
        return names.index(value)
    if not _is_whole(value) or not -count <= value < count:
        named = f", or one of {list(names)}" if names else ""
        raise ValueError(f"{what} must be an index from 0 to {count - 1}{named}; got {value!r}.")
    return int(value) % count


def require_distinct(names: tuple[str, ...], what: str) -> None:
    """Refuse columns that share a name."""
    if len(set(names)) < len(names):
        raise ValueError(f"{what} repeats a column name in {list(names)}. Rename the columns.")


def in_order(values: Any, what: str, names: Names) -> Any:
    """Return a frame with its columns in the order of `names`, and anything else as it is."""
    found = column_names(values)
    require_distinct(found or (), what)
    if found is None or names is None or found == names:
        return values
    if set(found) != set(names):
        raise ValueError(
            f"{what} has the columns {list(found)}, but the model has {list(names)}. "
            "Rename or select columns to match, or pass an array in the model's order."
        )
    labels = list(values.columns)
    return values[[labels[found.index(name)] for name in names]]


def cells(values: Any) -> np.ndarray:
    """Return an array of numbers, or else of the cells as they are."""
    array = np.asarray(values)
    return np.asarray(values, object) if array.dtype.kind in "US" else array


def numbers(values: Any, what: str, names: Names = None) -> np.ndarray:
    """Return a float64 copy, with a frame's columns in the order of `names`.

    A memory-mapped array is returned as it is.
    """
    values = in_order(values, what, names)
    if isinstance(values, np.memmap) and values.dtype.kind in "fiu":
        return values
    if np.ma.isMaskedArray(values):
        values = values.astype(np.float64).filled(np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cMm":
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array)
        return array.astype(np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be a rectangular table of real numbers "
            f"({_first_misfit(values, column_names(values) or names) or error}). Convert or drop "
            "what is not. An input of codes and words can be listed in `categorical`."
        ) from None


def _first_misfit(values: Any, names: Names) -> str | None:
    """Locate the first cell that is no number, if `values` is a table at all."""
    try:
        cells = np.asarray(values, object)
    except (TypeError, ValueError):
        return None
    if cells.ndim not in (1, 2):
        return None
    for (row, *rest), cell in np.ndenumerate(cells):
        try:
            float(np.nan if cell is None or cell is pd.NA else cell)
        except (TypeError, ValueError):
            if np.ndim(cell):
                return "its rows differ in length"
            column = rest[0] if rest else 0
            name = f" ({names[column]!r})" if names and column < len(names) else ""
            return f"row {row}, column {column}{name}, counting from 0, holds {cell!r}"
    return None


def require_finite(array: np.ndarray, what: str, names: Names = None, gaps: bool = False) -> None:
    """Name the first entry of `array` [N, C] that is infinite, or NaN unless `gaps` may be."""
    for rows in slices(len(array)):
        finite = ~np.isinf(array[rows]) if gaps else np.isfinite(array[rows])
        if not finite.all():
            row, column = np.argwhere(~finite)[0] + (rows.start, 0)
            value = "NaN" if np.isnan(array[row, column]) else "an infinite value"
            name = f" ({names[column]!r})" if names else ""
            raise ValueError(
                f"{what} has {value} at row {row}, column {column}{name}, counting from 0. "
                "Drop or repair that row."
            )


def table(
    values: Any, what: str, columns: int | None = None, names: Names = None, gaps: bool = False
) -> np.ndarray:
    """Return a non-empty array [N, C], finite but for any `gaps`; a vector is one column."""
    array = numbers(values, what, names)
    shape = array.shape
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise ValueError(f"{what} must have the shape [rows, columns] or [rows]; got {shape}.")
    if array.size == 0:
        raise ValueError(f"{what} is empty: its shape is {shape}. Give at least one row.")
    if columns is not None and array.shape[1] != columns:
        remedy = "every level has the same columns, unless frames name those that a cheap level has"
        if shape == (columns,):
            remedy = "give a single row as [row], or as frame.iloc[[i]]"
        raise ValueError(f"{what} has the shape {shape}, but needs [rows, {columns}]: {remedy}.")
    require_finite(array, what, names or column_names(values), gaps)
    return array
