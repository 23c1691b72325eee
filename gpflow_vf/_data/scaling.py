"""The map between the user's units and the model's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.linalg import EPS
from .checks import slices, warn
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

    `origin` and `gain` are [D]; `shift` and `scale` are [T, P]. The rows of `scale` are
    proportional to each other, so that one rho serves all output columns.
    """

    origin: Any
    gain: Any
    shift: Any
    scale: Any
    standardises: bool

    @staticmethod
    def identity(levels: int, input_dim: int, output_dim: int) -> "Scaling":
        """Return the scaling that changes nothing."""
        shape = (levels, output_dim)
        return Scaling(
            np.zeros(input_dim), np.ones(input_dim), np.zeros(shape), np.ones(shape), False
        )

    @staticmethod
    def of(tables: Sequence[Table], codes: Sequence[int] = ()) -> "Scaling":
        """Return the scaling to the unit cube and standardised outputs; `codes` are left alone."""
        low, high = input_range(tables)
        shift, spread = map(np.array, zip(*map(_output_moments, tables), strict=True))
        _warn_of_mixed_units(spread, [len(table) for table in tables])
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
            borrow = factor == 0 or (len(tables[t]) <= _FEW_ROWS and alike)
            factors.append(factors[-1] if borrow else factor)
        span = np.where(is_round_off(high - low, low), np.maximum(np.abs(low), 1.0), high - low)
        low[list(codes)], span[list(codes)] = 0.0, 1.0
        return Scaling(low, 1 / span, shift, np.outer(factors, column), True)

    def unit(self, level: int) -> float:
        """Return what turns the rho of a level from the user's units into scaled ones."""
        return float(self.scale[max(level - 1, 0), 0] / self.scale[level, 0])

    def inputs(self, X: Any) -> Any:
        """Scale inputs [N, D]."""
        # Grappler would rewrite a division; this way NumPy and TensorFlow agree to the bit, which
        # the test for coinciding rows relies on.
        return (X - self.origin) * self.gain

    def outputs(self, Y: Any, level: int) -> Any:
        """Scale outputs [N, P] of a level."""
        return (Y - self.shift[level]) / self.scale[level]

    def rows(self, rows: Rows, level: int) -> Rows:
        """Scale rows of a level."""
        noise = rows.noise / self.scale[level, 0] ** 2
        return Rows(self.inputs(rows.X), self.outputs(rows.Y, level), noise)


def is_round_off(spread: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Say which columns are constant, but for what sets 0.1 + 0.2 apart from 0.3."""
    return spread <= 4 * EPS * np.abs(value)


def input_range(tables: Sequence[Table]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest value [D] of each input."""
    chunks = (table[rows].X for table in tables for rows in slices(len(table)))
    extremes = np.array([(X.min(axis=0), X.max(axis=0)) for X in chunks])
    return extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0)


def _warn_of_mixed_units(spread: np.ndarray, rows: Sequence[int]) -> None:
    """Warn if the outputs' spreads [T, P] change between levels by very different factors."""
    for t in range(1, len(rows)):
        varies = np.flatnonzero((spread[t] > 0) & (spread[t - 1] > 0))
        if len(varies) < 2 or min(rows[t - 1 : t + 1]) <= _FEW_ROWS:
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
    median = np.median(Y, axis=0)
    typical = np.quantile(np.abs(Y - median), 0.75, axis=0, method="lower")
    few = is_round_off(typical, median) | (len(Y) <= _FEW_ROWS + 1)
    reach = np.where(few, np.inf, _FAR * typical)
    return median - reach, median + reach


def _output_moments(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation [P] of the bulk; a constant column has 0."""
    sample = table[:: -(-len(table) // ROWS_FOR_SIZES)].Y
    low, high = bulk_range(sample)

    def average(power: int, centre: np.ndarray) -> np.ndarray:
        total, count = 0.0, 0
        for Y in (table[rows].Y for rows in slices(len(table))):
            inside = (low <= Y) & (high >= Y)
            total += (np.where(inside, Y - centre, 0.0) ** power).sum(axis=0)
            count += inside.sum(axis=0)
        return np.asarray(total / count)

    median = np.median(sample, axis=0)
    mean = median + average(1, median)
    spread = np.sqrt(average(2, mean))
    return mean, np.where(is_round_off(spread, mean), 0.0, spread)
