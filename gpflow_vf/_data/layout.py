"""Conversion to and from the layout of Trieste and Emukit: the level as the last input column."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import checks
from .tables import Rows, checked_tables


def stack_levels(data: Sequence[tuple[Any, Any]]) -> tuple[np.ndarray, np.ndarray]:
    """Join one (X [N_t, D], Y [N_t, P]) pair per level into X [N, D + 1] and Y [N, P]."""
    return stacked([table[:] for table in checked_tables(data).tables])


def stacked(levels: Sequence[Rows]) -> tuple[np.ndarray, np.ndarray]:
    """Return `stack_levels` of rows that are checked already."""
    X = np.vstack([np.c_[rows.X, np.full(len(rows.X), t)] for t, rows in enumerate(levels)])
    return X, np.vstack([rows.Y for rows in levels])


def split_levels(X: Any, Y: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split X [N, D + 1] and Y [N, P] or [N] into one (X, Y) pair per level, lowest first."""
    X, Y = checks.table(X, "X"), checks.table(Y, "Y", gaps=True)
    if X.shape[1] < 2 or len(X) != len(Y):
        raise ValueError(
            f"X needs the shape [N, D + 1] and Y [N, P]; got {X.shape} and {Y.shape}. "
            "The last column of X is the level."
        )
    levels = np.unique(X[:, -1])
    if not np.array_equal(levels, np.arange(len(levels))):
        raise ValueError(
            "The last column of X must hold the levels 0, 1, 2, ... with none left out; "
            f"it holds {levels[:8].tolist()}."
        )
    return [(X[X[:, -1] == t, :-1], Y[X[:, -1] == t]) for t in levels]
