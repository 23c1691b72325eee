"""Hyperparameters as one vector, so that a loss is a pure function of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability.python.bijectors import Bijector

from .._numerics.tree import Node, flatten, unflatten
from .._prior.distributions import LogScalePrior
from .._prior.priors import in_float64

tfb = tfp.bijectors


def _search_bijector(transform: Bijector) -> tuple[Bijector, bool]:
    """Return the map from a coordinate to the parameter, and whether the coordinate is a logarithm.

    GPflow's softplus is linear for large values, where variances need steps by orders of magnitude.
    """
    *outer, inner = transform.bijectors if isinstance(transform, tfb.Chain) else [transform]
    plain_softplus = isinstance(inner, tfb.Softplus) and inner.low is None
    if (plain_softplus or isinstance(inner, tfb.Exp)) and all(
        isinstance(b, tfb.Shift) for b in outer
    ):
        return tfb.Chain([*outer, tfb.Exp()]) if outer else tfb.Exp(), True
    return transform, False


@dataclass(frozen=True)
class _Slot:
    leaf: int
    start: int
    stop: int
    shape: tuple[int, ...]
    bijector: Bijector
    prior_space: Bijector | None  # the transform, for a prior on the unconstrained value


@dataclass(frozen=True)
class Decoder:
    """Rebuilds an object, with the priors of its free parameters, from a vector z."""

    structure: Node
    leaves: tuple[tf.Tensor, ...]
    slots: tuple[_Slot, ...]

    def __call__(self, z: tf.Tensor, jacobian: bool = False) -> tuple[Any, tf.Tensor]:
        """Return the object and the log prior; with `jacobian`, as a density of z itself."""
        leaves = list(self.leaves)
        parts = [tf.reshape(z[slot.start : slot.stop], slot.shape) for slot in self.slots]
        for slot, part in zip(self.slots, parts, strict=True):
            leaves[slot.leaf] = slot.bijector.forward(part)
        target, priors = unflatten(self.structure, leaves)
        total = tf.constant(0.0, tf.float64)
        for slot, part, prior in zip(self.slots, parts, priors, strict=True):
            if prior is None:
                continue
            value = leaves[slot.leaf]
            if slot.prior_space is not None:
                total += slot.prior_space.inverse_log_det_jacobian(value, len(slot.shape))
                total += tf.reduce_sum(prior.log_prob(slot.prior_space.inverse(value)))
            else:
                total += tf.reduce_sum(prior.log_prob(value))
            if jacobian:
                total += slot.bijector.forward_log_det_jacobian(part, len(slot.shape))
                if isinstance(prior, LogScalePrior):  # already a density of the logarithm
                    total -= tf.reduce_sum(tf.math.log(value))
        return target, total


class Coordinates:
    """The trainable parameters of `target`, except those in `held`, laid out in a vector."""

    def __init__(self, target: Any, held: Sequence[gpflow.Parameter] = ()) -> None:
        skip = {id(parameter) for parameter in held}
        self.parameters = [
            leaf
            for leaf in flatten(target)[0]
            if isinstance(leaf, gpflow.Parameter) and leaf.trainable and id(leaf) not in skip
        ]
        priors = [None if p.prior is None else in_float64(p.prior) for p in self.parameters]
        leaves, structure = flatten((target, priors))
        position = {id(leaf): i for i, leaf in enumerate(leaves)}
        self._slots: dict[int, _Slot] = {}
        self._logarithms: set[int] = set()
        self.size = 0
        for p in self.parameters:
            bijector, logarithm = _search_bijector(p.transform)
            space = p.transform if p.prior_on == gpflow.base.PriorOn.UNCONSTRAINED else None
            start, self.size = self.size, self.size + p.shape.num_elements()
            self._slots[id(p)] = _Slot(
                position[id(p)], start, self.size, tuple(p.shape), bijector, space
            )
            if logarithm:
                self._logarithms.add(id(p))
        values = tuple(tf.convert_to_tensor(leaf) for leaf in leaves)
        self.decoder = Decoder(structure, values, tuple(self._slots.values()))

    def of(self, *parameters: Any, logarithms: bool = False) -> np.ndarray:
        """Return the positions in z of those parameters that are free, and logarithms if asked."""
        among = self._logarithms if logarithms else self._slots
        slots = (self._slots[id(p)] for p in parameters if id(p) in among)
        return np.array([i for slot in slots for i in range(slot.start, slot.stop)], int)

    def bijector(self, parameter: gpflow.Parameter) -> Bijector:
        """Return the map from a free parameter's coordinates to its value."""
        return self._slots[id(parameter)].bijector

    def read(self) -> np.ndarray:
        """Return the vector of the parameters' present values."""
        parts = [np.ravel(self._slots[id(p)].bijector.inverse(p)) for p in self.parameters]
        return np.concatenate([np.zeros(0), *parts])

    def write(self, z: np.ndarray) -> None:
        """Assign the parameters."""
        for p in self.parameters:
            slot = self._slots[id(p)]
            p.assign(slot.bijector.forward(z[slot.start : slot.stop].reshape(slot.shape)))
