"""Every level's runs, and which of them share their inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data import checks, rounding
from .._data.blackbox import Blackbox
from .._data.columns import Columns, Selection
from .._data.dataset import Dataset
from .._data.logarithms import Logs
from .._data.nesting import new_low_rows
from .._data.scaling import Scaling
from .._data.tables import Checked, Rows, Table, checked_rows, checked_tables
from .meshes import Fields

_FEWEST_RUNS = 3  # one to hold out, and two to find a mode from


def _stand_in(Y: Any, rows: int) -> Any:
    """Return one output per run, with any row labels of Y, for the checks that tables get."""
    return pd.Series(0.0, Y.index) if hasattr(Y, "iloc") else np.zeros(rows)


def _warn_of_failures(failed: dict[int, np.ndarray]) -> None:
    counts = [
        f"{len(r)} at level {t} (the first is run {r[0]})" for t, r in failed.items() if len(r)
    ]
    if counts:
        checks.warn(
            f"Some runs have NaN at nodes where others have values: {', '.join(counts)}. They "
            "count as failed, and are left out whole."
        )


@dataclass(frozen=True)
class Runs:
    """The training data.

    Attributes:
        inputs: [N, D] for each level, as numbers, with NaN in the columns that it lacks.
        design: the inputs of the sound runs, under a stand-in for the outputs.
    """

    inputs: tuple[np.ndarray, ...]
    fields: tuple[Fields, ...]
    design: Dataset

    @staticmethod
    def of(columns: Columns, inputs: Sequence[np.ndarray], fields: Sequence[Fields]) -> "Runs":
        """Index checked runs."""
        tables = [
            Table(Rows(X[Y.sound], np.zeros((len(Y.sound), 1)), np.zeros(len(Y.sound))))
            for X, Y in zip(inputs, fields, strict=True)
        ]
        scaling = Scaling.of(tables, False, list(columns.categories), Logs.of(tables, (), ()))
        return Runs(tuple(inputs), tuple(fields), Dataset.of(tables, scaling, columns))

    @staticmethod
    def checked(data: Any, categorical: Selection) -> "Runs":
        """Check the `data` argument of the model."""
        listed = isinstance(data, list | tuple) and data
        if not (listed and all(isinstance(p, list | tuple) and len(p) == 2 for p in data)):
            raise ValueError(
                "data must be a list of (X, Y) pairs, one per level, coarsest first. Write "
                "[(X, Y)] for a single level."
            )
        fields = [Fields.of(Y, t) for t, (_, Y) in enumerate(data)]
        pairs = [(X, _stand_in(Y, len(f.values))) for (X, Y), f in zip(data, fields, strict=True)]
        tables, columns = checked_tables(pairs, categorical=categorical)
        for t, level in enumerate(fields):
            if len(level.sound) < _FEWEST_RUNS:
                raise ValueError(
                    f"Level {t} has {len(level.sound)} runs that did not fail, but its errors "
                    f"cannot be measured on fewer than {_FEWEST_RUNS}. Add runs, or drop the level."
                )
        runs = Runs.of(columns, [table[:].X for table in tables], fields)
        for t, design in enumerate(runs.design.levels):
            if len(design.distinct) == 1:
                raise ValueError(
                    f"All runs of level {t} that did not fail have the same inputs, so none can be "
                    "held out to measure its errors. Add runs elsewhere, or drop the level."
                )
        _warn_of_failures({t: level.failed for t, level in enumerate(fields)})
        return runs

    @property
    def columns(self) -> Columns:
        """The names and categories of the inputs."""
        return self.design.columns

    def updated(self, X: Any, Y: Any, t: int) -> "Runs":
        """Add a user's runs to level t."""
        old = self.fields[t]
        fields = old.appended(Y, f"Y of level {t}")
        count = len(fields.values) - len(old.values)
        X = checked_rows(X, _stand_in(Y, count), None, t, self.columns).X
        _warn_of_failures({t: fields.failed[len(old.failed) :] - len(old.values)})
        return self._with(X, fields, t)

    def nested(self, blackbox: Blackbox, X: np.ndarray) -> "Runs":
        """Add to level 0 the blackbox's fields at those of the inputs X [N, D] that it lacks."""
        X, Y, _ = new_low_rows(self.design, blackbox, X)
        if not len(X):
            return self
        return self._with(X, self.fields[0].appended(Y, "The blackbox's result"), 0)

    def _with(self, X: np.ndarray, fields: Fields, t: int) -> "Runs":
        inputs, levels = list(self.inputs), list(self.fields)
        inputs[t], levels[t] = np.vstack([inputs[t], X]), fields
        return Runs.of(self.columns, inputs, levels)

    def sound_inputs(self, t: int) -> np.ndarray:
        """Return the inputs [N, D] of the runs of level t that did not fail."""
        return self.inputs[t][self.fields[t].sound]

    def own(self, t: int) -> tuple[int, ...]:
        """Return the inputs that level t has."""
        return tuple(np.flatnonzero(self.columns.present(t)).tolist())

    def table(self, t: int, Z: np.ndarray) -> Checked:
        """Return the data of an ordinary model, from level t's own inputs to Z [N, K]."""
        own = self.own(t)
        columns = replace(self.columns.with_inputs(own), output_dim=Z.shape[1])
        X = np.ascontiguousarray(self.sound_inputs(t)[:, own])
        return Checked([Table(Rows(X, Z.copy(), np.zeros(len(Z))))], columns)

    def find(self, t: int, X: np.ndarray) -> np.ndarray:
        """Return the first sound run [N] of level t at each of the inputs X [N, D], or else -1."""
        level, lens = self.design.levels[t], self.design.lenses[t]
        scaled = np.nan_to_num(self.design.scaling.inputs(X))
        rows, sites = rounding.matches([scaled @ lens], level[level.distinct].X @ lens)
        found = np.full(len(X), -1)
        found[rows] = level.distinct[sites]
        return found
