"""Columns that the model sees by their logarithm. All here takes arrays or tensors."""

import itertools
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .checks import slices
from .columns import Columns
from .tables import Table

# An input's logarithm goes on as a straight line below this share of its least value.
_FLOOR = 0.5
# The moments of a wider log-normal are set by a tail that no row bears out, and can be vast.
# So in them, a logarithm has at most this variance.
_WIDEST = 1.0
_TENSORFLOW = SimpleNamespace(where=tf.where, log=tf.math.log, exp=tf.exp)


def _library(values: Any) -> Any:
    return _TENSORFLOW if tf.is_tensor(values) else np


class Logs(NamedTuple):
    """Which columns are taken by their logarithm.

    Attributes:
        floors: [D], zero for a plain input. Below its floor, an input follows the logarithm's
            tangent, so that any number can be asked about.
        outputs: [P], 1 or 0.

    Each is None if it would be all zero, which keeps it out of graphs.
    """

    floors: Any = None
    outputs: Any = None

    @staticmethod
    def of(tables: Sequence[Table], inputs: Sequence[int], outputs: Sequence[int]) -> "Logs":
        """Take those columns by their logarithm."""
        D, P = (array.shape[1] for array in tables[0].parts[0][:2])
        floors, mask = np.zeros(D), np.isin(np.arange(P), outputs).astype(float)
        if len(inputs):
            floors[list(inputs)] = _FLOOR * extremes(tables, 0)[0, :, list(inputs)].min(axis=1)
        return Logs(floors if len(inputs) else None, mask if len(outputs) else None)

    @property
    def chosen(self) -> tuple[tuple[int, ...], ...]:
        """The indices of those inputs, and of those outputs."""
        return tuple(tuple(np.flatnonzero(mask).tolist()) for mask in self)

    def of_inputs(self, X: Any) -> Any:
        """Transform inputs [N, D]."""
        if self.floors is None:
            return X
        xp = _library(X)
        floor = xp.where(self.floors > 0, self.floors, 1.0)
        above = xp.where(floor > X, floor, X)
        return xp.where(self.floors > 0, xp.log(above) + (X - above) / floor, X)

    def to_inputs(self, Z: np.ndarray) -> np.ndarray:
        """Undo `of_inputs`."""
        if self.floors is None:
            return Z
        logged = self.floors > 0
        above = np.where(logged, np.maximum(Z, np.log(np.where(logged, self.floors, 1.0))), 0.0)
        return np.where(logged, np.exp(above) + (Z - above) * self.floors, Z)

    def of_outputs(self, Y: Any) -> Any:
        """Transform outputs [..., P]; what has no logarithm becomes NaN."""
        if self.outputs is None:
            return Y
        xp = _library(Y)
        logarithm = xp.where(Y > 0, xp.log(xp.where(Y > 0, Y, 1.0)), np.float64("nan"))
        return xp.where(self.outputs > 0, logarithm, Y)

    def to_outputs(self, Z: Any) -> Any:
        """Undo `of_outputs`."""
        if self.outputs is None:
            return Z
        xp = _library(Z)
        return xp.where(self.outputs > 0, xp.exp(Z * self.outputs), Z)

    def undone(self, mean: tf.Tensor, variance: tf.Tensor) -> "Skewed":
        """Return the outputs [N, P] whose logarithms, where taken, have those moments."""
        logged = self.outputs > 0
        share = tf.where(logged, tf.math.rsqrt(tf.maximum(variance / _WIDEST, 1.0)), 1.0)
        mean = self.to_outputs(mean + self.outputs * share**2 * variance / 2)
        return Skewed(logged, mean, share)


class Skewed(NamedTuple):
    """Values of which the outputs `logged` [P] are log-normal.

    Attributes:
        mean: [..., P].
        share: [..., P], of the logarithm's standard deviation, that counts in the moments.
    """

    logged: tf.Tensor
    mean: tf.Tensor
    share: tf.Tensor

    def covariance(self, other: "Skewed", C: tf.Tensor) -> tf.Tensor:
        """Return that [..., P] with other values, from the covariance C of their logarithms."""
        exponent = tf.where(self.logged, self.share * other.share * C, 0.0)
        return tf.where(self.logged, self.mean * other.mean * tf.math.expm1(exponent), C)


def extremes(tables: Sequence[Table], part: int) -> np.ndarray:
    """Return the least and greatest [2, T, C] of each level's inputs (part 0) or outputs (1).

    A level that lacks a column has infinity and minus infinity there.
    """

    def of(table: Table) -> tuple[np.ndarray, np.ndarray]:
        chunks = (table[rows][part] for rows in slices(len(table)))
        low, high = zip(*((np.fmin.reduce(A), np.fmax.reduce(A)) for A in chunks), strict=True)
        return np.fmin.reduce(low, initial=np.inf), np.fmax.reduce(high, initial=-np.inf)

    return np.stack([of(table) for table in tables], axis=1)


def require_positive(
    tables: Mapping[int, Table], columns: Columns, inputs: Sequence[int], outputs: Sequence[int]
) -> None:
    """Refuse to take the logarithm of columns that have none."""
    if both := set(inputs) & set(columns.categories):
        raise ValueError(
            f"log_inputs names {columns.name(min(both))}, which holds categories. Leave it out."
        )
    sides = (("input", inputs, columns.name), ("output", outputs, columns.output_name))
    for part, (kind, chosen, name) in enumerate(sides):
        for (t, table), c in itertools.product(tables.items(), chosen):
            values = np.concatenate([rows[part][:, c] for rows in table.parts])
            if np.any(values <= 0):
                row = np.argmax(values <= 0)
                raise ValueError(
                    f"log_{kind}s names {name(c)}, but that is {values[row]:g} at row {row} of "
                    f"level {t}, counting from 0. A logarithm needs positive values: repair the "
                    f"row, or leave the {kind} out of log_{kind}s."
                )


def require_one_noise(tables: Mapping[int, Table], outputs: Sequence[int]) -> None:
    """Refuse one known noise for several outputs, if any of them is taken by its logarithm."""
    for t, table in tables.items():
        if outputs and table.has_known_noise and table.gaps.shape[1] > 1:
            raise ValueError(
                f"One known_noise of level {t} cannot serve several outputs, as some are taken by "
                "their logarithm. Use per_output, or log_outputs=()."
            )
