"""The choices that a model was built with, and the split of its rows into blocks that follows."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from .._data import checks
from .._data.dataset import Dataset
from .._posteriors.approximation import Approximation
from .._posteriors.conditioning import Plan
from .._posteriors.neighbours import Tuning

# The covariance, its factor, the gradient in it and the kernel's intermediates.
_MATRICES_HELD = 5


@dataclass(frozen=True)
class Options:
    """What stays fixed for the life of a model. Logarithms that are None are left to `fit`."""

    noise: str
    backend: str
    approximation: Approximation | None = None
    nest: bool = False
    log_inputs: tuple[int, ...] | None = None
    log_outputs: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        checks.choice("noise", self.noise, ("auto", "shared", "independent"))
        checks.choice("backend", self.backend, ("auto", "lapack", "tensorflow"))

    @property
    def joint(self) -> bool:
        """Whether the model is Theorem 1's."""
        return self.approximation is not None and self.approximation.method == "joint"

    def may_share(self, dataset: Dataset, t: int) -> bool:
        """Say whether the noise of level t can be part of its function."""
        data = dataset.levels[t]
        if self.noise == "independent" or t == len(dataset.levels) - 1:
            return False
        if self.noise == "shared" and data.stochastic:
            cause = "it has known noise"
            if data.conflict is not None:
                cause = "rows {} and {} have the same inputs but different outputs".format(
                    *data.conflict
                )
            raise ValueError(
                f"noise='shared' needs a deterministic level {t}, but {cause}. "
                "Use noise='independent' or 'auto'."
            )
        return not data.stochastic

    @property
    def most_neighbours(self) -> int:
        """How many neighbours a level has, if it has any."""
        return self.approximation.most_neighbours if self.approximation else 0

    def tunings(self, dataset: Dataset, chosen: Sequence[Tuning | None] = ()) -> np.ndarray:
        """Return a `Tuning.vector` per level: the `chosen` one, or else that of a new model."""
        D, count = dataset.columns.input_dim, len(dataset.levels)
        new = self.approximation.untuned(D) if self.approximation else Tuning(np.ones(D), 0)
        return np.array([(tuning or new).vector() for tuning in chosen or [None] * count])

    def base_shapes(self, dataset: Dataset) -> list[tuple[int, int] | None]:
        """Return the shape of each of a plan's `bases`, or None for an exact level."""
        approximation, D = self.approximation, dataset.columns.input_dim
        if approximation is None:
            return [None] * len(dataset.levels)
        counts = [approximation.count_at(d.level) or 0 for d in dataset.levels]
        distinct = [len(d.distinct) for d in dataset.levels]
        if not approximation.given:
            counts = (
                [min(counts[0], sum(distinct))] if self.joint else list(map(min, counts, distinct))
            )
        if self.joint:
            return [(sum(counts), D + 1)]
        pairs = zip(counts, self.plan(dataset, None).approximated, strict=True)
        return [(count, D) if approximated else None for count, approximated in pairs]

    def plan(self, dataset: Dataset, executor: Executor | None) -> Plan:
        """Split the rows into blocks, or refuse if those would not fit in memory."""
        levels, approximation = dataset.levels, self.approximation
        # With shared noise a repeated row says nothing new, and would make the covariance singular.
        used = tuple(d.distinct if self.may_share(dataset, d.level) else d.sound for d in levels)
        limits = [approximation.count_at(d.level) if approximation else None for d in levels]
        sizes = [
            len(rows) if m is None else min(m, len(rows))
            for rows, m in zip(used, limits, strict=True)
        ]
        _require_memory(sum(sizes), approximation is not None)
        approximated = tuple(size < len(rows) for size, rows in zip(sizes, used, strict=True))
        chunk_size = approximation.chunk_size if approximation else 0
        return Plan(
            dataset,
            used,
            approximated,
            chunk_size,
            executor,
            self.joint,
            most_neighbours=self.most_neighbours,
        )


def machine_memory() -> int:
    """Return the bytes of memory of this machine, or of its container if that has fewer."""
    limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _require_memory(rows: int, approximate: bool) -> None:
    needed, available = 8 * _MATRICES_HELD * rows**2, machine_memory()
    if needed > available:
        remedy = (
            "Lower num_base_points."
            if approximate
            else ("Use NystromCoKriging, or give BlackboxCoKriging a num_base_points.")
        )
        raise MemoryError(
            f"Factorising {rows:,} rows needs about {needed / 2**30:,.0f} GiB, but this machine "
            f"has {available / 2**30:,.0f} GiB. {remedy}"
        )
