"""Other values that the top level's hyperparameters could have, kept beside the fitted ones."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._numerics.tree import Node, flatten, leaf_specs, unflatten
from .forms import DefaultKernel, KernelForm
from .level import Level, forms_of

MEMBERS = 8
# What a value loses on its way through a transform and back is no change.
_ROUND_TRIP = 1e-12


def _leaves(level: Level) -> list[Any]:
    """Return the leaves that describe a level's GP, in the order that docs/format.md gives."""
    parts = (level.kernel, level.mean_function, level.noise_variance, level.rho, level._link)
    return [leaf for leaf in flatten(parts)[0] if leaf.dtype == tf.float64]


def vector(level: Level) -> tf.Tensor:
    """Return all the numbers [V] that describe a level's GP."""
    return tf.concat([tf.reshape(leaf, [-1]) for leaf in _leaves(level)], 0)


@dataclass(frozen=True)
class Template:
    """Turns a `vector` back into a level, leaving out the costly parts that are `unused`."""

    structure: Node
    leaves: tuple[tf.Tensor, ...]
    places: tuple[int, ...]
    unused: tuple[str, ...] = ()

    @staticmethod
    def of(level: Level) -> "Template":
        """Take the structure from `level`."""
        leaves, structure = flatten(level)
        place = {id(leaf): i for i, leaf in enumerate(leaves)}
        places = tuple(place[id(leaf)] for leaf in _leaves(level))
        return Template(structure, tuple(map(tf.convert_to_tensor, leaves)), places)

    def __call__(self, values: tf.Tensor) -> Level:
        leaves, specs = list(self.leaves), leaf_specs(self.structure)
        shapes = [specs[i].shape for i in self.places]
        parts = tf.split(values, [shape.num_elements() for shape in shapes])
        for i, part, shape in zip(self.places, parts, shapes, strict=True):
            leaves[i] = tf.reshape(part, shape)
        level: Level = unflatten(self.structure, leaves)
        if "additive" in self.unused:
            level.kernel.additive_lengthscales = None
        if "gaps" in self.unused:
            level.kernel.gaps = None
        if "link" in self.unused:
            level._link = None
        return level

    def enough_for(self, values: tf.Tensor) -> "Template":
        """Return the least template that serves all of values [J, V]."""
        levels = [self(row) for row in values]
        form, gaps, link = np.transpose([forms_of(level) for level in levels])
        unused = {"link": not link.any()}
        if isinstance(levels[0].kernel, DefaultKernel):
            unused |= {"additive": KernelForm.ADDITIVE not in form, "gaps": not gaps.any()}
        return replace(self, unused=tuple(part for part in unused if unused[part]))


def _fingerprint(levels: Sequence[Level]) -> tf.Tensor:
    classes = [type(part).__name__ for t in levels for part in (t.kernel, t.mean_function)]
    code = tf.constant([zlib.crc32(" ".join(classes).encode())], tf.float64)
    return tf.concat([code, *map(vector, levels)], 0)


class Draws(gpflow.Module):
    """Weighted versions of the top level. They count while all levels are as `fit` left them.

    They are variables of a fixed shape, so that checkpoints and traced functions carry them.

    Attributes:
        values: [MEMBERS, V], a `vector` each.
        weights: [MEMBERS], all zero if there are no draws.
        fitted: what the levels were when the draws were made.
    """

    def __init__(self, values: Any, weights: Any, fitted: Any) -> None:
        super().__init__()
        self.values, self.weights, self.fitted = (
            tf.Variable(array, dtype=tf.float64, trainable=False)
            for array in (values, weights, fitted)
        )

    @staticmethod
    def none(levels: Sequence[Level]) -> "Draws":
        """Return room for draws of the top level."""
        values = np.tile(vector(levels[-1]), (MEMBERS, 1))
        return Draws(values, np.zeros(MEMBERS), _fingerprint(levels))

    def fits(self, levels: Sequence[Level]) -> bool:
        """Say whether the shapes suit the levels, whose kernels a user may have replaced."""
        sizes = [sum(leaf.shape.num_elements() for leaf in _leaves(level)) for level in levels]
        return (self.values.shape[1], self.fitted.shape[0]) == (sizes[-1], 1 + sum(sizes))

    def keep(self, levels: Sequence[Level], values: np.ndarray, weights: np.ndarray) -> None:
        """Hold `values` [J, V] with `weights` [J], for the levels as they are now."""
        spare = MEMBERS - len(weights)
        self.values.assign(np.vstack([*values, *[vector(levels[-1])] * spare]))
        self.weights.assign(np.pad(weights, (0, spare)))
        self.fitted.assign(_fingerprint(levels))

    def unchanged(self, levels: Sequence[Level]) -> tf.Tensor:
        """Say whether the levels are as `fit` left them."""
        if not self.fits(levels):
            return tf.constant(False)
        same = tf.abs(_fingerprint(levels) - self.fitted) <= _ROUND_TRIP * tf.abs(self.fitted)
        return tf.reduce_all(same)

    def current(self, levels: Sequence[Level]) -> tf.Tensor:
        """Say whether there are draws, and nothing has changed since they were made."""
        return self.unchanged(levels) & tf.reduce_any(self.weights > 0)

    def members(self, levels: Sequence[Level]) -> tuple[tf.Tensor, tf.Tensor]:
        """Return values [MEMBERS, V] and weights: the draws if current, else the level itself."""
        own, current = vector(levels[-1]), self.current(levels)
        # This adds zero, but lets a gradient reach the parameters.
        drawn = self.values + (own - tf.stop_gradient(own))
        alone = tf.one_hot(0, MEMBERS, dtype=tf.float64)
        return tf.where(current, drawn, own), tf.where(current, self.weights, alone)
