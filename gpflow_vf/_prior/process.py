"""The prior over (input, level): f_t = rho_t f_(t-1) + d_t, with independent GPs d_t.

Everything here is in the model's scaled units.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from . import matrices


class Level(gpflow.Module):
    """The hyperparameters of one fidelity level.

    Attributes:
        kernel: covariance of what this level adds to the one below, on scaled inputs and outputs.
        mean_function: mean of the same.
        noise_variance: in scaled units; `model.noise_variances` has it in the user's.
        rho: factor on the level below, in the user's units: a parameter, a function of the scaled
            inputs, or None at level 0.
        common_lengthscales: the hyperprior's parameters, one for each vector of lengthscales.
        shared: 1 if the noise is part of this level's function and carries upwards, otherwise 0.
        nonlinear: whether the kernel also sees the value of the level below, as its last input.
    """

    def __init__(
        self,
        kernel: gpflow.kernels.Kernel,
        mean_function: gpflow.functions.MeanFunction,
        noise_variance: gpflow.Parameter,
        rho: Any,
        unit: float,
        nonlinear: bool,
    ) -> None:
        super().__init__()
        self.kernel = kernel
        self.mean_function = mean_function
        self.noise_variance = noise_variance
        self.rho = rho
        self.common_lengthscales: list[gpflow.Parameter] = []
        self.shared = tf.Variable(0.0, dtype=tf.float64, trainable=False)
        self.nonlinear = nonlinear
        self._unit = tf.constant(unit, tf.float64)


def scaled_rho(level: Level, X: tf.Tensor) -> tf.Tensor:
    """Return the factor [N] between the scaled values of the level below and those of this one."""
    rho = tf.reshape(level.rho(X), [-1]) if callable(level.rho) else level.rho
    return level._unit * rho * tf.ones_like(X[:, 0])


@dataclass(frozen=True)
class Points:
    """N values of the process, each `offset + sum_j weights[j] d_j(X)`.

    Attributes:
        X: inputs [N, D].
        weights: [N] for each level that contributes; None stands for ones.
        offset: the part [N, P] that is known for certain, if any.
        nuggets: the levels below this number contribute their shared noise too.
        lower: at a nonlinear level, the values [N, 1] of the level below.
    """

    X: tf.Tensor
    weights: dict[int, tf.Tensor | None]
    offset: tf.Tensor | None = None
    nuggets: int = 0
    lower: dict[int, tf.Tensor] = field(default_factory=dict)

    def weight(self, j: int) -> tf.Tensor:
        """Return the weights [N] of d_j."""
        weight = self.weights.get(j)
        if weight is not None:
            return weight
        return tf.ones_like(self.X[:, 0]) * float(j in self.weights)

    def times(self, factor: tf.Tensor) -> "Points":
        """Multiply each value by `factor` [N]."""
        weights = {j: factor * self.weight(j) for j in self.weights}
        offset = None if self.offset is None else factor[:, None] * self.offset
        return replace(self, weights=weights, offset=offset)

    def pinned(self, known: tf.Tensor, values: tf.Tensor) -> "Points":
        """Replace the rows where `known` [N] is 1 by `values` [N, P].

        Their covariances are then exactly zero; conditioning would leave indefinite round-off.
        """
        rest = self.times(1 - known)
        offset = known[:, None] * values
        return replace(rest, offset=offset if rest.offset is None else offset + rest.offset)

    def without(self, levels: set[int]) -> "Points":
        """Leave out the terms of those levels."""
        return replace(self, weights={j: w for j, w in self.weights.items() if j not in levels})

    def pruned(self) -> "Points":
        """Leave out the terms whose weights are all zero; eager mode only."""
        return self.without({j for j in self.weights if not np.any(self.weight(j))})


@dataclass(frozen=True)
class Process:
    """The mean and covariance of `Points`."""

    levels: tuple[Level, ...]
    input_dim: int
    output_dim: int
    backend: str

    def with_level(self, t: int, level: Level) -> "Process":
        """Swap the hyperparameters of level t."""
        return replace(self, levels=(*self.levels[:t], level, *self.levels[t + 1 :]))

    def run_start(self, t: int) -> int:
        """Return the level at which the run of linear links that ends at level t starts."""
        return max(j for j in range(t + 1) if j == 0 or self.levels[j].nonlinear)

    def lift(self, below: Points, t: int) -> Points:
        """Return f_t from f_(t-1) at the same inputs."""
        points = below.times(scaled_rho(self.levels[t], self._inputs(below)))
        return replace(points, weights={**points.weights, t: None}, nuggets=t + 1)

    def lift_value(self, X: tf.Tensor, value: tf.Tensor, t: int) -> Points:
        """Return f_t across a nonlinear link, given f_(t-1) = `value` [N, 1]."""
        return self.lift(Points(X, {}, value, lower={t: value}), t)

    def points(self, X: tf.Tensor, t: int, lower: tf.Tensor | None = None) -> Points:
        """Return f_t at X; above a nonlinear link, given its input `lower` [N, 1]."""
        start = self.run_start(t)
        points = self.lift_value(X, lower, start) if start else Points(X, {0: None}, nuggets=1)
        for j in range(start + 1, t + 1):
            points = self.lift(points, j)
        return points

    def mean(self, a: Points) -> tf.Tensor:
        """Return the prior mean [N, P]."""
        mean = tf.zeros([tf.shape(a.X)[0], self.output_dim], tf.float64)
        for j in a.weights:
            mean += a.weight(j)[:, None] * self.levels[j].mean_function(self._inputs(a))
        return mean if a.offset is None else mean + a.offset

    def variance(self, a: Points) -> tf.Tensor:
        """Return the prior variance [N]."""
        return self.paired_covariance(a, a)

    def paired_covariance(self, a: Points, b: Points) -> tf.Tensor:
        """Return the prior covariance [N], row by row, of two sets of values at the same inputs."""
        total = tf.zeros_like(a.X[:, 0])
        for j in a.weights.keys() & b.weights.keys():
            level = self.levels[j]
            variance = level.kernel(self._inputs(a, j), full_cov=False)
            if j < min(a.nuggets, b.nuggets):
                variance += level.shared * level.noise_variance
            total += a.weight(j) * b.weight(j) * variance
        return total

    def covariance(self, a: Points, b: Points | None = None) -> tf.Tensor | None:
        """Return the prior covariance [Na, Nb], or None if a and b have no term in common."""
        other = a if b is None else b
        total, equal = None, None
        for j in sorted(a.weights.keys() & other.weights.keys()):
            level = self.levels[j]
            X2 = None if b is None else self._inputs(b, j)
            K = matrices.matrix(level.kernel, self._inputs(a, j), X2)
            if j < min(a.nuggets, other.nuggets, len(self.levels) - 1):
                if equal is None:
                    equal = tf.cast(matrices.coincide(a.X, other.X, self.input_dim), tf.float64)
                white = 0 if b is None else matrices.white_variance(level.kernel)
                K += level.shared * (level.noise_variance + white) * equal
            if a.weights[j] is not None:
                K *= a.weight(j)[:, None]
            if other.weights[j] is not None:
                K *= other.weight(j)
            total = K if total is None else total + K
        return total

    def _inputs(self, a: Points, j: int | None = None) -> tf.Tensor:
        X = tf.ensure_shape(a.X, [None, self.input_dim])
        if j in a.lower:
            return tf.concat([X, tf.ensure_shape(a.lower[j], [None, 1])], axis=1)
        return X
