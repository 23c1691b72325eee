"""All levels' rows with their scaling, and which of them repeat or coincide."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .checks import slices, warn
from .scaling import Scaling
from .tables import Checked, Columns, Rows, Table

# Output columns whose spreads are within this factor can share known noise.
_ALIKE = 2.0


def row_keys(A: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash [N] of each row of A [N, C], so that large tables sort cheaply."""
    keys = np.zeros(len(A), np.uint64)
    for column in (A + 0.0).view(np.uint64).T:  # adding zero turns -0.0 into 0.0
        keys = keys + column + np.uint64(0x9E3779B97F4A7C15)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            keys = (keys ^ (keys >> np.uint64(31))) * np.uint64(multiplier)
    return keys


class LevelData:
    """One level's rows, read in scaled units.

    Attributes:
        keys: hash [N] of each row's inputs.
        distinct: the first row at each input, in order.
        conflict: two rows with the same inputs and different outputs, if there are any.
    """

    def __init__(self, table: Table, scaling: Scaling, level: int) -> None:
        self.table, self.scaling, self.level = table, scaling, level
        scale = scaling.scale[level]
        if table.has_known_noise and scale.max() > _ALIKE * scale.min():
            warn(
                f"The outputs of level {level} differ in size but share one covariance, so "
                "known_noise is taken as that of the first, and scaled for the others. To give "
                "each output its own, use per_output.",
            )
        chunks = (self[rows] for rows in slices(len(table)))
        keys = np.hstack([[row_keys(chunk.X), row_keys(chunk.Y)] for chunk in chunks])
        self.keys, values = keys[0].copy(), keys[1]
        _, first, group = np.unique(self.keys, return_index=True, return_inverse=True)
        self.distinct = np.sort(first)
        differing = np.flatnonzero(values != values[first[group]])
        self.conflict = (first[group[differing[0]]], differing[0]) if len(differing) else None

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: slice | np.ndarray) -> Rows:
        return self.scaling.rows(self.table[index], self.level)

    @property
    def stochastic(self) -> bool:
        """Whether the data show that the level is not a function of the inputs alone."""
        return self.conflict is not None or self.table.has_known_noise

    @property
    def informative(self) -> np.ndarray:
        """The rows that say something new: a deterministic solver's repeats do not."""
        return np.arange(len(self)) if self.stochastic else self.distinct

    def with_copies(self, rows: np.ndarray) -> np.ndarray:
        """Return those rows, and their repeats if those are mere copies."""
        copies = len(rows) and not self.stochastic
        return np.flatnonzero(np.isin(self.keys, self.keys[rows])) if copies else rows

    def evenly(self, count: int) -> Rows:
        """Read up to `count` informative rows from across the table."""
        rows = self.informative
        return self[rows[:: -(-len(rows) // count)]]


@dataclass(frozen=True)
class Dataset:
    """The training data. Adding rows makes a new dataset with the same scaling."""

    levels: tuple[LevelData, ...]
    scaling: Scaling
    columns: Columns

    @staticmethod
    def of(tables: Sequence[Table], scaling: Scaling, columns: Columns) -> "Dataset":
        """Index checked tables."""
        levels = tuple(LevelData(table, scaling, t) for t, table in enumerate(tables))
        return Dataset(levels, scaling, columns)

    @staticmethod
    def encoded(checked: Checked, normalize: bool, codes: Sequence[int] = ()) -> "Dataset":
        """Scale and index a constructor's tables; the input columns `codes` stay as they are."""
        tables, columns = checked
        if normalize:
            return Dataset.of(tables, Scaling.of(tables, codes), columns)
        plain = Scaling.identity(len(tables), columns.input_dim, columns.output_dim)
        return Dataset.of(tables, plain, columns)

    def repeats_top_inputs(self, lowest: int) -> bool:
        """Say whether another row, from level `lowest` up, has the inputs of a top-level row."""
        *lower, top = self.levels[lowest:]
        return len(top.distinct) < len(top) or any(np.isin(top.keys, d.keys).any() for d in lower)

    def appended(self, rows: Rows, t: int) -> "Dataset":
        """Add checked rows, in the user's units, to level t."""
        grown = LevelData(Table(*self.levels[t].table.parts, rows), self.scaling, t)
        return Dataset((*self.levels[:t], grown, *self.levels[t + 1 :]), self.scaling, self.columns)
