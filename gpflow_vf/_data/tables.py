"""The rows of one level, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._numerics.runtime import require_threads
from . import checks
from .checks import Names

# What users pass: one (X, Y) pair of arrays, lists, tensors or frames per level.
Data = Sequence[tuple[Any, Any]]


class Rows(NamedTuple):
    """Inputs [N, D], outputs [N, P] and known noise variances [N], as arrays or tensors."""

    X: Any
    Y: Any
    noise: Any


@dataclass(frozen=True)
class Columns:
    """How many inputs and outputs there are, and their names if frames gave any."""

    input_dim: int
    output_dim: int
    input_names: Names = None
    output_names: Names = None


def checked_rows(X: Any, Y: Any, noise: Any, level: int, columns: Columns | None) -> Rows:
    """Check what the user gave for one level, against `columns` if those are known."""
    inputs = (columns.input_dim, columns.input_names) if columns else ()
    outputs = (columns.output_dim, columns.output_names) if columns else ()
    both_labelled = hasattr(X, "iloc") and hasattr(Y, "iloc") and len(X) == len(Y)
    if both_labelled and not X.index.equals(Y.index) and set(X.index) == set(Y.index):
        raise ValueError(
            f"X and Y of level {level} have the same row labels in different orders. "
            "Align them, for instance with Y.loc[X.index]."
        )
    X = checks.table(X, f"X of level {level}", *inputs)
    Y = checks.table(Y, f"Y of level {level}", *outputs)
    if len(X) != len(Y):
        raise ValueError(
            f"At level {level}, X has {len(X)} rows but Y has {len(Y)}. Give one row of Y for "
            "each row of X."
        )
    return Rows(X, Y, checked_noise(noise, len(X), level))


def checked_noise(noise: Any, rows: int, level: int) -> np.ndarray:
    """Return the known noise variances [N] of a level's rows; None is zero."""
    if noise is None:
        return np.broadcast_to(0.0, rows)
    what = f"known_noise of level {level}"
    noise = checks.numbers(noise, what)
    noise = checks.table(noise if noise.ndim else np.full(rows, noise), what)
    if noise.shape != (rows, 1):
        raise ValueError(
            f"{what} has the shape {noise.shape}, but needs one variance for each of {rows} "
            "rows. For a variance per output as well, use per_output."
        )
    if noise.min() < 0:
        raise ValueError(f"{what} is negative at row {noise.argmin()}. Give variances.")
    return noise[:, 0]


class Table:
    """Rows that are only ever appended to, kept in parts so that no large array is copied."""

    def __init__(self, *parts: Rows) -> None:
        self.parts = parts
        self._starts = np.cumsum([0, *(len(part.X) for part in parts)])
        self.has_known_noise = any(np.any(part.noise) for part in parts)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, index: slice | np.ndarray) -> Rows:
        """Read rows into new float64 arrays."""
        if isinstance(index, slice):
            index = np.arange(*index.indices(len(self)))
        rows = Rows(*(np.empty((len(index), *array.shape[1:])) for array in self.parts[0]))
        for part, start in zip(self.parts, self._starts, strict=False):
            here = (start <= index) & (index < start + len(part.X))
            for target, source in zip(rows, part, strict=True):
                target[here] = source[index[here] - start]
        return rows


class Checked(NamedTuple):
    """Every level's rows, known to be sound."""

    tables: list[Table]
    columns: Columns


def checked_tables(data: Any, known_noise: Any = None) -> Checked:
    """Check the `data` argument of a model."""
    if isinstance(data, Checked):
        return data
    usage = "data must be a list of (X, Y) pairs, one per level, lowest fidelity first"
    if not isinstance(data, list | tuple) or not data:
        raise ValueError(f"{usage}; got {'no levels' if isinstance(data, list) else type(data)}.")
    for level, pair in enumerate(data):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(
                f"{usage}, but level {level} is not a pair. Write [(X, Y)] for a single level, or "
                "use split_levels if the level is the last column of X."
            )
    noises = checks.one_each("known_noise", known_noise, len(data), "level")
    first = checked_rows(*data[0], noises[0], 0, None)  # type: ignore[call-arg]
    names = [[checks.column_names(part) for part in pair] for pair in data]
    input_names, output_names = (next(filter(None, n), None) for n in zip(*names, strict=True))
    # A lone output needs no matching, and is often named after its solver.
    output_names = output_names if first.Y.shape[1] > 1 else None
    columns = Columns(first.X.shape[1], first.Y.shape[1], input_names, output_names)
    upper = [checked_rows(X, Y, noises[t], t, columns) for t, (X, Y) in enumerate(data) if t]
    return Checked([Table(rows) for rows in (first, *upper)], columns)


def as_rows(
    values: Any, what: str, width: int, names: checks.Names, finite: bool = True
) -> tf.Tensor:
    """Return a float64 tensor [..., N, width], through which gradients pass."""
    require_threads()
    if tf.is_tensor(values):
        tensor = tf.cast(tf.convert_to_tensor(values), tf.float64)
    else:
        tensor = tf.constant(np.asarray(checks.numbers(values, what, names), np.float64))
    shape = tensor.shape
    if shape.rank is None:
        return tf.reshape(tensor, [-1, width])
    if shape.rank == 1 and width == 1:
        tensor = tensor[:, None]
    elif shape.rank < 2 or shape[-1] not in (width, None):
        raise ValueError(
            f"{what} has the shape {tuple(shape)}, but needs [..., rows, {width}]. "
            f"A single point is [1, {width}]; a level is chosen by `fidelity`, not by a column."
        )
    if finite and tf.executing_eagerly():
        checks.require_finite(np.asarray(tensor).reshape(-1, width), what, names)
    return tf.ensure_shape(tensor, [*tensor.shape[:-1], width]) if shape[-1] is None else tensor
