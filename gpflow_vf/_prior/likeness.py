"""Categories as points in space, so that a stationary kernel can tell how alike two of them are."""

from collections.abc import Mapping, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

# At first any two categories are as far apart as half the range of a numeric input.
_RADIUS = 0.5 / np.sqrt(2)


class Likeness(gpflow.Module):
    """The positions of the K categories of all columns; a column's have coordinates of their own.

    Attributes:
        columns, numbers: [K], each category's column, and what stands for it there.
        positions: [K, K], a row for each category.
    """

    def __init__(self, categories: Mapping[int, Sequence[float]]) -> None:
        super().__init__()
        self.columns = np.array([d for d, numbers in categories.items() for _ in numbers])
        self.numbers = np.concatenate(list(categories.values()))
        self.positions = tf.Variable(self.evenly_apart(), trainable=False)

    def evenly_apart(self) -> np.ndarray:
        """Return the positions [K, K] at which categories are only the same or different."""
        return _RADIUS * np.eye(len(self.numbers))

    def indicators(self, X: Any) -> tf.Tensor:
        """Return 1 [..., K] for the categories of inputs X [..., D], and 0 for the others."""
        return tf.cast(tf.gather(X, self.columns, axis=-1) == self.numbers, tf.float64)


def owners(likeness: Likeness | None, inputs: int) -> np.ndarray:
    """Return the input that each of the `features` comes from."""
    return np.arange(inputs) if likeness is None else np.r_[:inputs, likeness.columns]


def features(likeness: Likeness | None, X: Any) -> Any:
    """Return inputs [..., D] with zero for each category, and then its position [..., K]."""
    if likeness is None:
        return X
    numeric = ~np.isin(np.arange(X.shape[-1]), likeness.columns)
    placed = tf.tensordot(likeness.indicators(X), likeness.positions, 1)
    return tf.concat([X * numeric.astype(float), placed], axis=-1)


def per_feature(likeness: Likeness | None, values: Any) -> Any:
    """Return, from a value [D] for each input, one for each of the `features`."""
    if likeness is None:
        return values
    return tf.concat([values, tf.gather(values, likeness.columns)], axis=0)
