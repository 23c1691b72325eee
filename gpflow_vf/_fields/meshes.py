"""The fields of one level: checked, flattened, and with their failed runs and masked nodes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from .._data import checks
from .modes import blocks


def numbers(values: Any, what: str, names: checks.Names = None) -> np.ndarray:
    """Return `checks.numbers`, but keep the masks of a list of fields, which NumPy would drop."""
    if isinstance(values, list | tuple):
        values = [checks.numbers(Y, what) if np.ma.isMaskedArray(Y) else Y for Y in values]
    return checks.numbers(values, what, names)


@dataclass(frozen=True)
class Mesh:
    """The shape of one level's fields, the nodes [M] that never have a value, and any names."""

    shape: tuple[int, ...]
    masked: np.ndarray
    names: checks.Names = None

    def shaped(self, values: Any) -> tf.Tensor:
        """Return fields [..., M] as [..., *shape], with NaN at the masked nodes."""
        if self.masked.any():
            values = tf.where(self.masked, np.float64("nan"), values)
        shaped = tf.reshape(values, tf.concat([tf.shape(values)[:-1], self.axes], 0))
        return tf.ensure_shape(shaped, [*values.shape[:-1], *self.shape])

    @property
    def axes(self) -> np.ndarray:
        """The shape as an array, which is of integers even if it is empty."""
        return np.array(self.shape, np.int32)

    def flat(self, values: Any, what: str) -> Any:
        """Return fields [N, *shape] as [N, M]. A tensor stays one, so that gradients pass."""
        size = len(self.masked)
        Y = values if tf.is_tensor(values) else numbers(values, what, self.names)
        found = tuple(Y.shape)
        if not found or found[1:] not in (self.shape, (size,)):
            raise ValueError(
                f"{what} has the shape {found}, but needs {['runs', *self.shape]}: one field for "
                "each row of X, on the mesh of its level. Pass a single field as Y[None]."
            )
        if tf.is_tensor(Y):
            return tf.reshape(tf.cast(Y, tf.float64), [-1, size])
        return np.asarray(Y, np.float64).reshape(len(Y), size)  # a mapped file may be of float32

    def filled(self, values: Any, what: str) -> Any:
        """Like `flat`, with zeros at the masked nodes."""
        Y = self.flat(values, what)
        return (tf if tf.is_tensor(Y) else np).where(self.masked, np.float64(0), Y)


def _gaps(Y: np.ndarray, what: str) -> np.ndarray:
    """Return the mask [N, M] of NaN, and refuse infinities."""
    gaps = np.empty(Y.shape, bool)
    for rows in blocks(*Y.shape):
        if np.isinf(Y[rows]).any():
            row, node = np.argwhere(np.isinf(Y[rows]))[0]
            raise ValueError(
                f"{what} has an infinite value in run {rows.start + row}, at node {node} of the "
                "flattened field, counting from 0. Repair that run, or mark it as failed by NaN."
            )
        gaps[rows] = np.isnan(Y[rows])
    return gaps


@dataclass(frozen=True)
class Fields:
    """The fields `values` [N, M] of one level. Indexing reads the runs that are `sound`."""

    mesh: Mesh
    values: np.ndarray
    sound: np.ndarray

    @staticmethod
    def of(values: Any, level: int) -> "Fields":
        """Check a level's Y [N, ...]. A memory-mapped array is not copied."""
        what = f"Y of level {level}"
        Y = numbers(values, what)
        if Y.ndim == 0 or Y.size == 0:
            raise ValueError(f"{what} has the shape {Y.shape}. Give one field per run: [N, ...].")
        shape, Y = Y.shape[1:], Y.reshape(len(Y), -1)
        gaps = _gaps(Y, what)
        masked = gaps.all(axis=0)
        lacking = gaps.sum(axis=1) - masked.sum()
        sound = np.flatnonzero((lacking == 0) & ~masked.all())
        partly = np.flatnonzero((lacking > 0) & (lacking < np.sum(~masked)))
        if len(partly) > len(sound):
            raise ValueError(
                f"In {what}, {len(partly)} of {len(Y)} runs have NaN at nodes where others have "
                "values, so most runs would count as failed. Fill those nodes in, or mask them by "
                "NaN in every run."
            )
        return Fields(Mesh(shape, masked, checks.column_names(values)), Y, sound)

    def appended(self, values: Any, what: str) -> "Fields":
        """Add fields [N, *shape]."""
        Y = np.asarray(self.mesh.flat(values, what))
        sound = np.flatnonzero(~(_gaps(Y, what) & ~self.mesh.masked).any(axis=1))
        sound = np.r_[self.sound, len(self.values) + sound]
        return replace(self, values=np.vstack([self.values, Y]), sound=sound)

    @property
    def failed(self) -> np.ndarray:
        """The runs that are not sound."""
        return np.delete(np.arange(len(self.values)), self.sound)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sound runs and of nodes."""
        return len(self.sound), self.values.shape[1]

    def __getitem__(self, index: tuple[Any, slice]) -> np.ndarray:
        """Read (sound runs, nodes) into a new array, with zeros at the masked nodes."""
        rows, nodes = index
        Y = np.asarray(self.values[self.sound[rows], nodes], np.float64)
        Y[:, self.mesh.masked[nodes]] = 0.0
        return Y
