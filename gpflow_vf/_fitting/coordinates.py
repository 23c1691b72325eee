"""Hyperparameters as one vector z, so that a loss is a pure function of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class Tie(NamedTuple):
    """A vector whose entries move together: it is `factor * exp(z[places])`."""

    places: np.ndarray
    factor: np.ndarray


@dataclass(frozen=True)
class _Slot:
    leaf: int
    start: int
    stop: int
    shape: tuple[int, ...]
    bijector: Bijector
    prior_space: Bijector | None  # the transform, for a prior on the unconstrained value
    tie: Tie | None

    def value(self, z: Any) -> tf.Tensor:
        part = z[self.start : self.stop]
        if self.tie is not None:
            return self.tie.factor * tf.exp(tf.gather(part, self.tie.places))
        if isinstance(z, np.ndarray) and type(self.bijector) is tfb.Exp:  # a bijector is slow
            return tf.constant(np.exp(part).reshape(self.shape))
        return self.bijector.forward(tf.reshape(part, self.shape))

    def coordinates(self, value: Any) -> np.ndarray:
        if self.tie is None:
            plain = type(self.bijector) is tfb.Exp
            return np.ravel(np.log(value) if plain else self.bijector.inverse(value))
        index, factor = self.tie
        return np.bincount(index, np.log(value / factor)) / np.bincount(index)


@dataclass(frozen=True)
class Decoder:
    """Rebuilds an object from a vector z, in TensorFlow. `structure` is of it and its priors."""

    structure: Node
    leaves: tuple[tf.Tensor, ...]
    slots: tuple[_Slot, ...]

    def _leaves(self, z: tf.Tensor) -> list[tf.Tensor]:
        leaves = list(self.leaves)
        for slot in self.slots:
            leaves[slot.leaf] = slot.value(z)
        return leaves

    def __call__(self, z: tf.Tensor) -> Any:
        return unflatten(self.structure.children[0], self._leaves(z))

    def log_prior(
        self, z: tf.Tensor, among: Sequence[int] | None = None, jacobian: bool = False
    ) -> tf.Tensor:
        """Return the log prior of the slots `among`; with `jacobian`, as a density of z itself."""
        leaves = self._leaves(z)
        priors = unflatten(self.structure.children[1], leaves)
        total = tf.constant(0.0, tf.float64)
        for i in range(len(self.slots)) if among is None else among:
            slot, prior = self.slots[i], priors[i]
            if prior is None:
                continue
            value, rank = leaves[slot.leaf], len(slot.shape)
            if slot.prior_space is not None:
                total += slot.prior_space.inverse_log_det_jacobian(value, rank)
                total += tf.reduce_sum(prior.log_prob(slot.prior_space.inverse(value)))
            else:
                total += tf.reduce_sum(prior.log_prob(value))
            if jacobian and slot.tie is None:
                part = tf.reshape(z[slot.start : slot.stop], slot.shape)
                total += slot.bijector.forward_log_det_jacobian(part, rank)
                if isinstance(prior, LogScalePrior):  # already a density of the logarithm
                    total -= tf.reduce_sum(tf.math.log(value))
        return total


class NoClosedForm(Exception):
    """Only TensorFlow knows how a value follows from z."""


class Reader:
    """Reads one value from z in NumPy: `factor` times the entries at `positions`, if any."""

    def __init__(self, positions: np.ndarray, logarithm: bool, factor: Any) -> None:
        self.positions, self._logarithm = positions, logarithm
        self._factor = np.ravel(np.asarray(factor, float))
        self._distinct, place = np.unique(positions, return_inverse=True)
        self._sum = np.eye(len(self._distinct))[place]

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if not len(self.positions):
            return self._factor
        return self._factor * (np.exp(z[self.positions]) if self._logarithm else z[self.positions])

    def __getitem__(self, entries: slice | np.ndarray) -> "Reader":
        positions = self.positions[entries] if len(self.positions) else self.positions
        return Reader(positions, self._logarithm, self._factor[entries])

    def add(self, out: np.ndarray, derivatives: np.ndarray) -> None:
        """Add derivatives [N, entries] in the value's coordinates to out [N, len(z)]."""
        if len(self._distinct) == 1:  # one number may serve all entries
            out[:, self._distinct[0]] += derivatives.sum(axis=1)
        elif len(self._distinct):
            out[:, self._distinct] += derivatives @ self._sum


class Coordinates:
    """The trainable parameters of `target` that are not `held`, and positive `state` variables."""

    def __init__(
        self,
        target: Any,
        held: Sequence[gpflow.Parameter] = (),
        state: Sequence[tf.Variable] = (),
        ties: Mapping[int, Tie] | None = None,
    ) -> None:
        """`ties` is by the id of a parameter or variable."""
        self.ties = ties or {}
        skip = {id(parameter) for parameter in held}
        self.parameters = [
            leaf
            for leaf in flatten(target)[0]
            if isinstance(leaf, gpflow.Parameter) and leaf.trainable and id(leaf) not in skip
        ]
        self._free = [*self.parameters, *state]
        priors = [None if p.prior is None else in_float64(p.prior) for p in self.parameters]
        leaves, structure = flatten((target, priors + [None] * len(state)))
        position = {id(leaf): i for i, leaf in enumerate(leaves)}
        self._slots: dict[int, _Slot] = {}
        self._logarithms: set[int] = set()
        self.size = 0
        for p in self._free:
            bijector, logarithm = _search_bijector(getattr(p, "transform", None) or tfb.Exp())
            unconstrained = getattr(p, "prior_on", None) == gpflow.base.PriorOn.UNCONSTRAINED
            tie = self.ties.get(id(p))
            count = p.shape.num_elements() if tie is None else int(tie.places.max()) + 1
            start, self.size = self.size, self.size + count
            space = p.transform if unconstrained else None
            self._slots[id(p)] = _Slot(
                position[id(p)], start, self.size, tuple(p.shape), bijector, space, tie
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

    def reader(self, value: Any, logarithm: bool = True) -> Reader:
        """Return the reader of a value that is fixed, or else exp(z), or without `logarithm` z."""
        slot = self._slots.get(id(value))
        if slot and not isinstance(slot.bijector, tfb.Exp if logarithm else tfb.Identity):
            raise NoClosedForm
        if slot and slot.tie is not None:
            return Reader(self.of(value)[slot.tie.places], logarithm, slot.tie.factor)
        return Reader(self.of(value), logarithm, np.ones_like(self.of(value)) if slot else value)

    def read(self) -> np.ndarray:
        """Return the vector of the present values."""
        parts = [self._slots[id(p)].coordinates(p + 0) for p in self._free]
        return np.concatenate([np.zeros(0), *parts])

    def write(self, z: np.ndarray) -> None:
        """Assign the parameters and state."""
        for p in self._free:
            p.assign(self._slots[id(p)].value(z))
