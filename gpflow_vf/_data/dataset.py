"""All levels' rows with their scaling, and which of them repeat or coincide."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import EPS
from . import rounding
from .checks import slices, warn
from .columns import Columns
from .logarithms import Logs
from .scaling import ROWS_FOR_SIZES, Scaling
from .tables import Rows, Table

# Output columns whose spreads are within this factor can share known noise.
_ALIKE = 2.0
_FEWEST_WHOLE_ROWS = 4
# Inputs may always be off by this many units in the last place, as a JSON parser leaves them.
_LAST_PLACES = 16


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
        keys: hash [N] of each row's inputs; in a `Dataset`, one design has one at all levels.
        own_keys: those hashes before a `Dataset` has matched the levels.
        failed: the rows that lack an output, and so count for nothing here.
        distinct: the first sound row at each input, in order.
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
        self.failed = table.failed
        # Only a fit of shared parameters sees outputs with different gaps together. Without whole
        # rows for that, the gaps stand at the mean.
        if len(table) - len(table.failed) < _FEWEST_WHOLE_ROWS:
            self.failed = table.failed[table.gaps.all(axis=1)]
        chunks = (self[rows] for rows in slices(len(table)))
        keys, values = np.hstack([[row_keys(chunk.X), row_keys(chunk.Y)] for chunk in chunks])
        self.keys = self.own_keys = keys.copy()
        sound = self.sound
        _, first, group = np.unique(keys[sound], return_index=True, return_inverse=True)
        first = sound[first]
        self.distinct = np.sort(first)
        differing = np.flatnonzero(values[sound] != values[first[group]])
        self.conflict = (
            (first[group[differing[0]]], sound[differing[0]]) if len(differing) else None
        )

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: slice | np.ndarray) -> Rows:
        return self.scaling.rows(self.table[index], self.level)

    @property
    def sound(self) -> np.ndarray:
        """The rows that have not failed."""
        return np.delete(np.arange(len(self)), self.failed)

    @property
    def stochastic(self) -> bool:
        """Whether the data show that the level is not a function of the inputs alone."""
        return self.conflict is not None or self.table.has_known_noise

    @property
    def informative(self) -> np.ndarray:
        """The rows that say something new: a deterministic solver's repeats do not."""
        return self.sound if self.stochastic else self.distinct

    def with_copies(self, rows: np.ndarray) -> np.ndarray:
        """Return those rows, and their repeats if those are mere copies."""
        if not len(rows) or self.stochastic:
            return rows
        return np.setdiff1d(np.flatnonzero(np.isin(self.keys, self.keys[rows])), self.failed)

    def evenly(self, count: int) -> Rows:
        """Read up to `count` informative rows from across the table."""
        rows = self.informative
        return self[rows[:: -(-len(rows) // count)]]

    def log_stretch(self, rows: np.ndarray) -> float:
        """Return by how much the log density of those rows is less in the user's units."""
        total = len(rows) * np.log(self.scaling.scale[self.level]).sum()
        if logged := list(self.scaling.logs.chosen[1]):  # d log(y) / dy = 1 / y
            chunks = (self.table[rows[some]].Y[:, logged] for some in slices(len(rows)))
            total += sum(np.nansum(np.log(Y)) for Y in chunks)
        return float(total)

    def matches(self, lens: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sound rows that are the same design as one of X [M, D], and which that is."""
        sound = self.sound
        chunks = (self[sound[rows]].X @ lens for rows in slices(len(sound)))
        rows, others = rounding.matches(chunks, X @ lens)
        return sound[rows], others


@dataclass(frozen=True)
class Dataset:
    """The training data. Adding rows makes a new dataset with the same scaling.

    Attributes:
        lenses: [T, D, K]. By each level's, rows are the same design or not: see `rounding`.
    """

    levels: tuple[LevelData, ...]
    scaling: Scaling
    columns: Columns
    lenses: np.ndarray

    @staticmethod
    def of(tables: Sequence[Table], scaling: Scaling, columns: Columns) -> "Dataset":
        """Index checked tables."""
        levels = [LevelData(table, scaling, t) for t, table in enumerate(tables)]
        return Dataset._linked(levels, scaling, columns)

    @staticmethod
    def _linked(levels: Sequence[LevelData], scaling: Scaling, columns: Columns) -> "Dataset":
        """Give each row the key of the highest level's row at its design."""
        lenses, levels = _lenses(levels, scaling, columns), list(map(copy.copy, levels))
        for low in reversed(levels):
            low.keys = low.own_keys
            for high in levels[low.level + 1 :]:
                rows, others = low.matches(lenses[low.level], high[high.distinct].X)
                if np.any(low.keys[rows] != (keys := high.keys[high.distinct[others]])):
                    low.keys = low.keys.copy()
                    low.keys[rows] = keys
        return Dataset(tuple(levels), scaling, columns, lenses)

    @property
    def tables(self) -> list[Table]:
        """Each level's rows in the user's units."""
        return [level.table for level in self.levels]

    @property
    def first_tables(self) -> list[Table]:
        """The rows that the model was built with, which set its scaling."""
        return [Table(table.parts[0]) for table in self.tables]

    @property
    def alike_in_gaps(self) -> list[tuple[int, ...]]:
        """The outputs, in groups that failed in the same runs."""
        groups: dict[bytes, list[int]] = {}
        for p, gaps in enumerate(np.vstack([table.gaps for table in self.tables]).T):
            groups.setdefault(gaps.tobytes(), []).append(p)
        return list(map(tuple, groups.values()))

    def with_logs(self, inputs: Sequence[int], outputs: Sequence[int]) -> "Dataset":
        """Take just those columns by their logarithm."""
        tables, codes = self.first_tables, list(self.columns.categories)
        logs = Logs.of(tables, inputs, outputs)
        scaling = Scaling.of(tables, self.scaling.standardises, codes, logs)
        return Dataset.of(self.tables, scaling, self.columns)

    def only(self, outputs: Sequence[int], scaling: Scaling) -> "Dataset":
        """Keep some outputs, under a `scaling` of those."""
        sizes = self.scaling.scale[0]
        tables = [t.only(outputs, (sizes[outputs[0]] / sizes[0]) ** 2) for t in self.tables]
        return Dataset.of(tables, scaling, self.columns.only(outputs))

    def is_constant(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Say which scaled inputs [D] with those extremes differ by no more than rounding."""
        scaling = self.scaling
        exactly = rounding.is_round_off(most - least, least + scaling.origin * scaling.gain)
        return exactly | (most - least <= scaling.precision)

    def has(self, t: int, X: np.ndarray) -> np.ndarray:
        """Say at which of the scaled inputs X [N, D] level t has a sound row."""
        keys = row_keys(X * self.columns.present(t))
        _, first, place = np.unique(keys, return_index=True, return_inverse=True)
        found = self.levels[t].matches(self.lenses[t], X[first])[1]
        return np.isin(place, found)

    def repeats_top_inputs(self, lowest: int) -> bool:
        """Say whether another row, from level `lowest` up, has the inputs of a top-level row."""
        *lower, top = self.levels[lowest:]
        repeats = len(top.distinct) < len(top.sound)
        return repeats or any(np.isin(top.keys, d.keys).any() for d in lower)

    def appended(self, rows: Rows, t: int) -> "Dataset":
        """Add checked rows, in the user's units, to level t."""
        grown = LevelData(Table(*self.levels[t].table.parts, rows), self.scaling, t)
        levels = (*self.levels[:t], grown, *self.levels[t + 1 :])
        return Dataset._linked(levels, self.scaling, self.columns)


def _lenses(levels: Sequence[LevelData], scaling: Scaling, columns: Columns) -> np.ndarray:
    """Allow for rounding, but for less than half the distance between two rows of a level."""
    samples = [d[d.distinct[:: -(-len(d.distinct) // ROWS_FOR_SIZES)]].X for d in levels]
    size = np.abs(np.vstack(samples)).max(axis=0) + np.abs(scaling.origin * scaling.gain)
    least = _LAST_PLACES * EPS * np.where(size > 0, size, 1.0)

    def lens(t: int, share: float) -> np.ndarray:
        tolerance = np.maximum(share * scaling.precision, least)
        return columns.present(t)[:, None] * rounding.lens(tolerance)

    gaps = [rounding.closest(X @ lens(t, 1.0)) for t, X in enumerate(samples)]
    return np.array([lens(t, min(0.49 * gap, 1.0)) for t, gap in enumerate(gaps)])
