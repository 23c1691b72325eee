"""The rows of one level, in the user's units."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .columns import Columns, Selection

# What users pass: one (X, Y) pair of arrays, lists, tensors or frames per level.
Data = Sequence[tuple[Any, Any]]


class Rows(NamedTuple):
    """Inputs [N, D], outputs [N, P] and known noise variances [N], as arrays or tensors."""

    X: Any
    Y: Any
    noise: Any


def checked_rows(X: Any, Y: Any, noise: Any, level: int, columns: Columns) -> Rows:
    """Check what the user gave for one level. NaN in Y marks a failed run."""
    both_labelled = hasattr(X, "iloc") and hasattr(Y, "iloc") and len(X) == len(Y)
    if both_labelled and not X.index.equals(Y.index) and set(X.index) == set(Y.index):
        raise ValueError(
            f"X and Y of level {level} have the same row labels in different orders. "
            "Align them, for instance with Y.loc[X.index]."
        )
    X = columns.table(X, f"X of level {level}", level)
    Y = checks.table(
        Y, f"Y of level {level}", columns.output_dim, columns.matched_outputs, gaps=True
    )
    if len(X) != len(Y):
        raise ValueError(
            f"At level {level}, X has {len(X)} rows but Y has {len(Y)}. Give one row of Y for "
            "each row of X."
        )
    return Rows(X, Y, checked_noise(noise, Y, level))


def checked_noise(noise: Any, Y: np.ndarray, level: int) -> np.ndarray:
    """Return the known noise variances [N] of the rows with outputs Y [N, P]; None is zero."""
    rows = len(Y)
    if noise is None:
        return np.broadcast_to(0.0, rows)
    what = f"known_noise of level {level}"
    noise = checks.numbers(noise, what)
    noise = checks.table(noise if noise.ndim else np.full(rows, noise), what, gaps=True)
    if noise.shape != (rows, 1):
        raise ValueError(
            f"{what} has the shape {noise.shape}, but needs one variance for each of {rows} "
            "rows. For a variance per output as well, use per_output."
        )
    noise = np.where(np.isnan(Y).all(axis=1, keepdims=True), 0.0, noise)
    checks.require_finite(noise, what)
    if noise.min() < 0:
        raise ValueError(f"{what} is negative at row {noise.argmin()}. Give variances.")
    return noise[:, 0]


class Table:
    """Rows that are only ever appended to, kept in parts so that no large array is copied.

    Attributes:
        failed: the rows [F] that lack an output.
        gaps: [F, P], the outputs that each of them lacks.
    """

    def __init__(self, *parts: Rows) -> None:
        self.parts = parts
        self._starts = np.cumsum([0, *(len(part.X) for part in parts)])
        self.has_known_noise = any(np.any(part.noise) for part in parts)
        chunks = (part.Y[rows] for part in parts for rows in checks.slices(len(part.Y)))
        lacking = np.concatenate([np.isnan(Y).any(axis=1) for Y in chunks])
        self.failed = np.flatnonzero(lacking)
        self.gaps = np.isnan(self[self.failed].Y)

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

    def only(self, outputs: Sequence[int], noise_factor: float = 1.0) -> "Table":
        """Keep some outputs, and share the inputs."""

        def cut(X: np.ndarray, Y: np.ndarray, noise: np.ndarray) -> Rows:
            return Rows(X, Y[:, outputs], noise * noise_factor if np.any(noise) else noise)

        return Table(*(cut(*part) for part in self.parts))


def warn_of_failures(tables: Mapping[int, Table]) -> None:
    """Give one warning for all the failed runs of some levels."""
    counts = [
        f"{len(table.failed)} of {len(table)} at level {t} (the first is row {table.failed[0]})"
        for t, table in tables.items()
        if len(table.failed)
    ]
    if counts:
        checks.warn(
            f"Y has NaN in some rows: {', '.join(counts)}. They count as failed runs, and are "
            "left out for the outputs that they lack."
        )


class Checked(NamedTuple):
    """Every level's rows, known to be sound."""

    tables: list[Table]
    columns: Columns


def checked_tables(data: Any, known_noise: Any = None, categorical: Selection = None) -> Checked:
    """Check the `data` argument of a model."""
    if isinstance(data, Checked):
        return data
    usage = "data must be a list of (X, Y) pairs, one per level, lowest fidelity first"
    if not isinstance(data, list | tuple) or not data:
        raise ValueError(f"{usage}; got {'no levels' if isinstance(data, list) else type(data)}.")
    for level, pair in enumerate(data):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(
                f"{usage}, but level {level} is not a pair. Write [(X, Y)] for a single level, and "
                "(frame[inputs], frame[outputs]) for a frame. Use split_levels if the level is the "
                "last column of X."
            )
    noises = checks.one_each("known_noise", known_noise, len(data), "level")
    columns = Columns.of(data, categorical)
    tables = [Table(checked_rows(X, Y, noises[t], t, columns)) for t, (X, Y) in enumerate(data)]
    for t, table in enumerate(tables):
        if empty := np.flatnonzero(table.gaps.sum(axis=0) == len(table)).tolist():
            raise ValueError(
                f"Y of level {t} has NaN in every row of output {columns.output_name(empty[0])}. "
                "Give that output a model of its own, without this level."
            )
    warn_of_failures(dict(enumerate(tables)))
    return Checked(tables, columns)
