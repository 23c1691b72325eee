"""A model's choices about its Nystrom approximation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data import checks
from .._data.dataset import Dataset
from .._prior.process import Process
from . import base_points as selection
from .conditioning import Plan
from .neighbours import Tuning

_NUMBERS_PER_CHUNK = 2**21
_CHUNK_LIMITS = (1024, 4096)
# Enough to fix a cubic in six inputs (84 terms), at about the cost of a variance from base points.
_AUTOMATIC_NEIGHBOURS = 100


# A strategy's name, inputs [M, D], or such inputs or None for each level.
BasePoints = str | ArrayLike | Sequence[ArrayLike | None]


@dataclass(frozen=True, kw_only=True)
class Nystrom:
    """A constructor's arguments about base points, not yet checked."""

    count: int
    points: BasePoints
    chunk_size: int | None
    neighbours: int | str
    method: str = "layered"


@dataclass(frozen=True)
class Approximation:
    """How large levels are approximated.

    Attributes:
        count: base points per level, or in all for the joint method.
        strategy: how they are chosen, or "given".
        given: per level, the given base points [M, D] in scaled units, or None.
        neighbours: how many rows near a query each such level also uses, or "auto".
    """

    count: int
    strategy: str
    method: str
    chunk_size: int
    given: tuple[np.ndarray | None, ...] = ()
    neighbours: int | str = 0

    @staticmethod
    def checked(dataset: Dataset, asked: Nystrom) -> "Approximation":
        """Check a constructor's arguments."""
        method = checks.choice("method", asked.method, ("layered", "joint"))
        count, given = checks.positive_integer("num_base_points", asked.count), ()
        base_points, chunk_size = asked.points, asked.chunk_size
        if isinstance(base_points, str):
            strategy = checks.choice("base_points", base_points, selection.STRATEGIES)
        else:
            strategy, given = "given", _given_points(dataset, base_points, method)
            count = max(len(Z) for Z in given if Z is not None)
        if chunk_size is None:
            chunk_size = int(np.clip(_NUMBERS_PER_CHUNK // count, *_CHUNK_LIMITS))
        chunk_size = checks.positive_integer("chunk_size", chunk_size)
        neighbours = _checked_neighbours(asked.neighbours, method)
        return Approximation(count, strategy, method, chunk_size, given, neighbours)

    @property
    def most_neighbours(self) -> int:
        """How many neighbours a level has, if it has any."""
        return _AUTOMATIC_NEIGHBOURS if self.neighbours == "auto" else int(self.neighbours)

    def untuned(self, inputs: int) -> Tuning:
        """Return the tuning of a level that `fit` has given none."""
        return Tuning(np.ones(inputs), 0 if self.neighbours == "auto" else self.neighbours)

    def count_at(self, t: int) -> int | None:
        """Return the number of base points of level t, or None if it is always exact."""
        if not self.given:
            return self.count
        Z = self.given[t]
        return None if Z is None else len(Z)

    def for_level(
        self,
        process: Process,
        plan: Plan,
        t: int,
        rng: np.random.Generator,
        by_errors: bool = False,
    ) -> np.ndarray:
        """Return the base points [M, D] of level t; pivots can follow a fitted level's errors."""
        Z = self.given[t] if self.given else None
        if Z is not None:
            return Z
        levels = [plan.stream(t, plan.used[t])]
        return selection.choose(self.strategy, process, levels, self.count, rng, by_errors)[:, :-1]

    def choose(self, process: Process, plan: Plan, i: int, rng: np.random.Generator) -> np.ndarray:
        """Return `plan.bases[i]`: for the joint method [M, D + 1], with the level last."""
        if not plan.joint:
            return self.for_level(process, plan, i, rng)
        if self.given:
            return np.vstack(
                [np.c_[Z, np.full(len(Z), t)] for t, Z in enumerate(self.given) if Z is not None]
            )
        levels = [plan.stream(t, rows) for t, rows in enumerate(plan.used)]
        return selection.choose(self.strategy, process, levels, self.count, rng)


def _checked_neighbours(value: Any, method: str) -> int | str:
    if isinstance(value, str) and value == "auto":
        return 0 if method == "joint" else value
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < 0 or value == 1:
        raise ValueError(
            "num_neighbours must be 'auto', 0 for none, or a whole number of at least 2, as one "
            f"row has no variance; got {value!r}."
        )
    if value and method == "joint":
        raise ValueError(
            "method='joint' is Theorem 1, which has no neighbours. Use method='layered', or leave "
            "num_neighbours out."
        )
    return int(value)


def _given_points(dataset: Dataset, points: Any, method: str) -> Any:
    count, columns = len(dataset.levels), dataset.columns
    per_level = isinstance(points, list | tuple) and all(
        Z is None or np.ndim(Z) == 2 for Z in points
    )
    if not per_level and method == "joint" and count > 1:
        raise ValueError(
            "With method='joint', give base_points as a list with one array per level."
        )
    listed = (
        checks.one_each("base_points", points, count, "level") if per_level else [points] * count
    )
    if all(Z is None for Z in listed):
        raise ValueError("base_points holds no points. Give an array for at least one level.")
    return tuple(
        None
        if Z is None
        else dataset.scaling.inputs(columns.table(Z, "base_points")) * columns.present(t)
        for t, Z in enumerate(listed)
    )
