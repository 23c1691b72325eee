"""What a fit tells the user."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LevelReport:
    """The fit of one level, in the user's units.

    Attributes:
        level: 0 is the lowest.
        rows: how many the level has.
        rho: factor on the level below, averaged over the rows if it varies; None at level 0.
        noise_variance: [P].
        noise: "shared" or "independent".
        lengthscales: one for each input of each part of the kernel that has lengthscales.
        converged: False if the search ran out of evaluations while it was still gaining.
        seconds: spent on this level.
        base_points: how many, or None if the level is exact.
        unexplained_variance: share of the outputs' variance that the base points miss, or None.
        suspect_row: a row of `model.level_data`, counted from 0, that the others contradict so
            strongly that it alone accounts for most of the misfit; or None. A Nystrom level checks
            its subsample only.
    """

    level: int
    rows: int
    rho: float | None
    noise_variance: np.ndarray
    noise: str
    lengthscales: np.ndarray
    converged: bool
    seconds: float
    base_points: int | None = None
    unexplained_variance: float | None = None
    suspect_row: int | None = None

    def _cells(self) -> list[str]:
        low, high = np.sqrt([self.noise_variance.min(), self.noise_variance.max()])
        return [
            str(self.level),
            str(self.rows),
            "-" if self.rho is None else f"{self.rho:.4g}",
            (f"{low:.3g}" if low == high else f"{low:.2g} to {high:.2g}") + f" ({self.noise})",
            " ".join(f"{value:.3g}" for value in self.lengthscales) or "-",
            "yes" if self.converged else "no",
            f"{self.seconds:.1f}",
        ]


@dataclass(frozen=True, repr=False)
class FitReport:
    """The result of `fit`; print it for a table.

    Attributes:
        levels: a `LevelReport` for each level, lowest first; empty for `per_output`.
        log_marginal_likelihood: of all the data, in the user's units.
        seconds: for the whole fit.
        outputs: for `per_output`, a `FitReport` for each output column.
    """

    levels: tuple[LevelReport, ...]
    log_marginal_likelihood: float
    seconds: float
    outputs: tuple["FitReport", ...] = ()

    @property
    def converged(self) -> bool:
        """Whether every search converged."""
        return all(part.converged for part in self.levels) and all(
            o.converged for o in self.outputs
        )

    def __repr__(self) -> str:
        if self.outputs:
            return "\n\n".join(f"output {p}\n{report}" for p, report in enumerate(self.outputs))
        header = ["level", "rows", "rho", "noise sd", "lengthscales", "converged", "seconds"]
        table = [header, *(level._cells() for level in self.levels)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        lines += [
            f"level {level.level}: {level.base_points} base points leave "
            f"{100 * level.unexplained_variance:.2g}% of the variance unexplained"
            for level in self.levels
            if level.unexplained_variance is not None
        ]
        lines += [
            f"level {level.level}: row {level.suspect_row}, counting from 0, is far from what the "
            "others predict. Check that run. If it failed, drop it: one bad row can spoil the "
            "whole fit. If it is sound, keep it."
            for level in self.levels
            if level.suspect_row is not None
        ]
        lines.append(
            f"log marginal likelihood {self.log_marginal_likelihood:.6g}, {self.seconds:.1f} s"
        )
        return "\n".join(lines)
