"""What the fit of a field model tells the user."""

from dataclasses import dataclass

from .._data.wording import aligned


@dataclass(frozen=True)
class FieldLevelReport:
    """The fit of one level of a `FieldCoKriging`.

    Errors are leave-one-out RRMS over all nodes, relative to the spread about the mean field.

    Attributes:
        level: 0 is the lowest.
        runs, failed_runs: how many count, and how many were left out for their NaN.
        shape: of one field.
        modes: how many have a Gaussian process.
        linked: False if there is no level below, or it did not clearly help and is ignored.
        error: at wholly new inputs.
        error_given_below: where the levels below keep the runs that they have at those inputs.
        error_alone: of this level's runs alone.
        converged: whether every search converged.
        seconds: spent on this level.
    """

    level: int
    runs: int
    failed_runs: int
    shape: tuple[int, ...]
    modes: int
    linked: bool
    error: float
    error_given_below: float
    error_alone: float
    converged: bool
    seconds: float

    def _cells(self) -> list[str]:
        others = (
            f"{e:.2g}" if self.linked else "-" for e in (self.error_given_below, self.error_alone)
        )
        return [
            str(self.level),
            str(self.runs) + (f" (+{self.failed_runs} failed)" if self.failed_runs else ""),
            " x ".join(map(str, self.shape)) or "1",
            str(self.modes),
            f"{self.error:.2g}",
            *others,
            f"{self.seconds:.1f}",
        ]


@dataclass(frozen=True, repr=False)
class FieldReport:
    """The result of `FieldCoKriging.fit`; print it for a table.

    Attributes:
        levels: a `FieldLevelReport` for each level, lowest first.
        seconds: for the whole fit.
    """

    levels: tuple[FieldLevelReport, ...]
    seconds: float

    @property
    def error(self) -> float:
        """The pooled leave-one-out RRMS of the top level at wholly new inputs."""
        return self.levels[-1].error

    @property
    def error_alone(self) -> float:
        """The same for the top level's runs alone."""
        return self.levels[-1].error_alone

    @property
    def converged(self) -> bool:
        """Whether every search converged."""
        return all(level.converged for level in self.levels)

    def __repr__(self) -> str:
        header = ["level", "runs", "nodes", "modes", "error", "given below", "alone", "seconds"]
        lines = aligned([header, *(level._cells() for level in self.levels)])
        lines += [
            f"level {level.level} ignores level {level.level - 1}, which did not clearly help"
            for level in self.levels[1:]
            if not level.linked
        ]
        return "\n".join([*lines, f"errors are pooled leave-one-out RRMS; {self.seconds:.1f} s"])
