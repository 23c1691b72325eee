"""The map between the user's units and the model's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._checks import slices
from ._linalg import EPS
from ._tables import Rows, Table

# The spread of this few rows says little, so such a level borrows the scale of the one below,
# unless the two differ so much that their units must.
_FEW_ROWS = 3
_OTHER_UNITS = 30.0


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
    def of(tables: Sequence[Table]) -> "Scaling":
        """Return the scaling to the unit cube and to standardised outputs."""
        low, high = input_range(tables)
        shift, spread = map(np.array, zip(*map(_output_moments, tables), strict=True))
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
        # An input that differs only by round-off, as 0.1 + 0.2 does from 0.3, is constant.
        constant = high - low <= 4 * EPS * np.abs(low)
        span = np.where(constant, np.maximum(np.abs(low), 1.0), high - low)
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


def input_range(tables: Sequence[Table]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest value [D] of each input."""
    chunks = (table[rows].X for table in tables for rows in slices(len(table)))
    extremes = np.array([(X.min(axis=0), X.max(axis=0)) for X in chunks])
    return extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0)


def _output_moments(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation [P]; the latter is 0 for a constant column."""
    first = table[:1].Y[0]
    mean = first + sum((table[s].Y - first).sum(axis=0) for s in slices(len(table))) / len(table)
    squares = sum(((table[s].Y - mean) ** 2).sum(axis=0) for s in slices(len(table)))
    spread = np.sqrt(squares / len(table))
    return mean, np.where(spread > 4 * EPS * np.abs(mean), spread, 0.0)
