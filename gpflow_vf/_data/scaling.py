"""The map between the user's units and the model's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import rounding
from .checks import slices, warn
from .logarithms import Logs, extremes
from .tables import Rows, Table

# The spread of this few rows says little, so such a level borrows the scale of the one below,
# unless the two differ so much that their units must.
_FEW_ROWS = 3
_OTHER_UNITS = 30.0
# Output columns cannot share rho if their growth from one level to the next differs this much.
_UNLIKE_GROWTH = 20.0
# A value is far out at this many times the distance from the median that holds three in four.
_FAR = 30.0
ROWS_FOR_SIZES = 10_000


@dataclass(frozen=True)
class Scaling:
    """Scaled inputs are `(X - origin) * gain`, scaled outputs `(Y - shift[t]) / scale[t]`.

    X and Y are after any `logs`. `origin` and `gain` are [D]; `shift` and `scale` are [T, P]. The
    rows of `scale` are proportional to each other, so that one rho serves all output columns.
    `precision` [D] is how far rounding can have moved a scaled input.
    """

    origin: Any
    gain: Any
    shift: Any
    scale: Any
    standardises: bool
    precision: Any
    logs: Logs

    @staticmethod
    def of(tables: Sequence[Table], normalize: bool, codes: Sequence[int], logs: Logs) -> "Scaling":
        """Scale to the unit cube and to standardised outputs, or not; `codes` are left alone."""
        lows, highs = extremes(tables, 0)
        constant = rounding.constant(lows, highs)
        low, high = logs.of_inputs(np.array([lows.min(axis=0), highs.max(axis=0)]))
        span = np.where(constant, np.maximum(np.abs(low), 1.0), high - low)
        precision = rounding.precision(np.maximum(np.abs(low), np.abs(high)), span)
        precision[list(logs.chosen[0])], precision[list(codes)] = rounding.SIX_DIGITS, 0.0
        plain = np.isin(np.arange(len(low)), codes) | (not normalize)
        origin, gain = np.where(plain, 0.0, low), np.where(plain, 1.0, 1 / span)
        shape = (len(tables), tables[0].gaps.shape[1])
        scaling = Scaling(
            origin, gain, np.zeros(shape), np.ones(shape), False, precision * gain, logs
        )
        return scaling.standardised(tables) if normalize else scaling

    def standardised(self, tables: Sequence[Table]) -> "Scaling":
        """Return the same for the inputs, with these tables' outputs standardised."""
        shift, spread = output_moments(tables, self.logs)
        column = np.select(
            [spread[0] > 0, spread.max(axis=0) > 0, shift[0] != 0],
            [spread[0], spread.max(axis=0), np.abs(shift[0])],
            1.0,
        )
        factors = [1.0]
        magnitude = np.linalg.norm(np.hypot(shift, spread) / column, axis=1)
        for t in range(1, len(tables)):
            varies = spread[t] > 0
            factor = np.sqrt(np.mean((spread[t] / column)[varies] ** 2)) if varies.any() else 0
            # Two rows can be close by chance, so smaller units must show in the values too.
            alike = factor < _OTHER_UNITS * factors[-1] and (
                _OTHER_UNITS * factor > factors[-1]
                or _OTHER_UNITS * magnitude[t] > magnitude[t - 1]
            )
            borrow = factor == 0 or (_results(tables[t]) <= _FEW_ROWS and alike)
            factors.append(factors[-1] if borrow else factor)
        return replace(self, shift=shift, scale=np.outer(factors, column), standardises=True)

    def only(self, outputs: Sequence[int]) -> "Scaling":
        """Keep some outputs."""
        mask = None if self.logs.outputs is None else self.logs.outputs[list(outputs)]
        logs = self.logs._replace(outputs=mask if mask is not None and mask.any() else None)
        return replace(self, shift=self.shift[:, outputs], scale=self.scale[:, outputs], logs=logs)

    def unit(self, level: int) -> float:
        """Return what turns the rho of a level from the user's units into scaled ones."""
        return float(self.scale[max(level - 1, 0), 0] / self.scale[level, 0])

    def inputs(self, X: Any) -> Any:
        """Scale inputs [N, D]."""
        return (self.logs.of_inputs(X) - self.origin) * self.gain

    def to_inputs(self, Z: np.ndarray) -> np.ndarray:
        """Undo `inputs`."""
        return self.logs.to_inputs(Z / self.gain + self.origin)

    def outputs(self, Y: Any, level: int) -> Any:
        """Scale outputs [N, P] of a level."""
        return (self.logs.of_outputs(Y) - self.shift[level]) / self.scale[level]

    def to_outputs(self, Z: Any, level: int) -> Any:
        """Undo `outputs`."""
        return self.logs.to_outputs(self.shift[level] + self.scale[level] * Z)

    def rows(self, rows: Rows, level: int) -> Rows:
        """Scale rows of a level. Inputs that it lacks, and failed outputs, become zero."""
        size = self.scale[level, 0] * (rows.Y[:, 0] if 0 in self.logs.chosen[1] else 1.0)
        scaled = self.inputs(rows.X), self.outputs(rows.Y, level), rows.noise / size**2
        return Rows(*(np.where(np.isnan(part), 0.0, part) for part in scaled))


def _results(table: Table) -> int:
    """Count the results of the output that has most."""
    return len(table) - int(table.gaps.sum(axis=0).min())


def warn_of_mixed_units(tables: Sequence[Table], logs: Logs) -> None:
    """Warn if the outputs' spreads change between levels by very different factors."""
    spread = output_moments(tables, logs)[1]
    for t in range(1, len(tables)):
        varies = np.flatnonzero((spread[t] > 0) & (spread[t - 1] > 0))
        if len(varies) < 2 or min(map(_results, tables[t - 1 : t + 1])) <= _FEW_ROWS:
            continue
        growth = spread[t, varies] / spread[t - 1, varies]
        if growth.max() > _UNLIKE_GROWTH * growth.min():
            warn(
                f"From level {t - 1} to level {t}, the spread of output {varies[growth.argmax()]} "
                f"changes by a factor of {growth.max():.2g}, but that of output "
                f"{varies[growth.argmin()]} by {growth.min():.2g}. All outputs share one rho, so "
                "this can spoil every one. Give the levels the same units, or use per_output.",
            )


def bulk_range(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits [P] beyond which values of Y [N, P] are far out, as a stray -999 is."""
    median = np.nanmedian(Y, axis=0)
    typical = np.nanquantile(np.abs(Y - median), 0.75, axis=0, method="lower")
    few = rounding.is_round_off(typical, median) | (np.isfinite(Y).sum(axis=0) <= _FEW_ROWS + 1)
    reach = np.where(few, np.inf, _FAR * typical)
    return median - reach, median + reach


def output_moments(tables: Sequence[Table], logs: Logs) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation [T, P] of the bulk; a constant column has 0."""

    def of(table: Table) -> tuple[np.ndarray, np.ndarray]:
        spaced = np.arange(0, len(table), -(-len(table) // ROWS_FOR_SIZES))
        sample = logs.of_outputs(table[spaced].Y)
        if np.isnan(sample).all(axis=0).any():  # few runs gave some output
            sample = logs.of_outputs(table[:].Y)
        low, high = bulk_range(sample)

        def average(power: int, centre: np.ndarray) -> np.ndarray:
            total, count = 0.0, 0
            for Y in (logs.of_outputs(table[rows].Y) for rows in slices(len(table))):
                inside = (low <= Y) & (high >= Y)
                total += (np.where(inside, Y - centre, 0.0) ** power).sum(axis=0)
                count += inside.sum(axis=0)
            return np.asarray(total / count)

        median = np.nanmedian(sample, axis=0)
        mean = median + average(1, median)
        spread = np.sqrt(average(2, mean))
        return mean, np.where(rounding.is_round_off(spread, mean), 0.0, spread)

    mean, spread = map(np.array, zip(*map(of, tables), strict=True))
    return mean, spread
