"""The prior over (input, level): f_t = rho_t f_(t-1) + d_t, with independent GPs d_t.

Everything here is in the model's scaled units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import tensorflow as tf
from scipy.spatial.distance import cdist

from .._data.dataset import Dataset
from .._data.rounding import lens_width
from . import matrices
from .level import Level, scaled_rho

_SLOPE_STEP = 1e-3  # for a kernel of the user's, as a share of the spread of the link's input


@dataclass(frozen=True)
class Points:
    """N values of the process, each `offset + sum_j weights[j] d_j(X)`.

    Attributes:
        X: inputs [N, D].
        weights: [N] for each level that contributes; None stands for ones.
        offset: the part [N, P] that is known for certain, if any.
        nuggets: the levels below this number contribute their shared noise too.
        lower: for each level that has it as an input, the value [N, 1] of the level below.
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
    """The mean and covariance of `Points`.

    Attributes:
        lenses: [T, D, K], by which each level tells whether two rows are the same design.
        partial: for each level that lacks inputs, those that it has.
    """

    levels: tuple[Level, ...]
    input_dim: int
    output_dim: int
    backend: str
    lenses: tf.Tensor
    partial: dict[int, tuple[int, ...]]

    @staticmethod
    def of(levels: Sequence[Level], dataset: Dataset, backend: str) -> "Process":
        """Return the prior of those levels over the columns of a dataset."""
        c, lenses = dataset.columns, tf.constant(dataset.lenses)
        return Process(tuple(levels), c.input_dim, c.output_dim, backend, lenses, c.partial)

    def coincide(self, X: tf.Tensor, X2: tf.Tensor, t: int) -> tf.Tensor:
        """Return a boolean [N, N2]: where rows are the same design to level t."""
        if tf.executing_eagerly():  # many times quicker than operation by operation
            A, B = (np.asarray(Z) @ np.asarray(self.lenses[t]) for Z in (X, X2))
            return tf.constant(cdist(A, B, "chebyshev") <= 1)
        shape = [None, lens_width(self.input_dim)]
        return matrices.coincide(*(tf.ensure_shape(Z @ self.lenses[t], shape) for Z in (X, X2)))

    def with_level(self, t: int, level: Level) -> "Process":
        """Swap the hyperparameters of level t."""
        return replace(self, levels=(*self.levels[:t], level, *self.levels[t + 1 :]))

    def run_start(self, t: int) -> int:
        """Return the level at which the run of linear links that ends at level t starts."""
        return max(j for j in range(t + 1) if j == 0 or self.levels[j].nonlinear)

    def lift(
        self, below: Points, t: int, u: tf.Tensor | None = None, slope: tf.Tensor | None = None
    ) -> Points:
        """Return f_t from f_(t-1), with u [N, 1] as its link's input and `slope` [N] on rho."""
        rho = scaled_rho(self.levels[t], self.inputs(below, t))
        points = below.times(rho if slope is None else rho + slope)
        lower = points.lower if u is None else {**points.lower, t: u}
        return replace(points, weights={**points.weights, t: None}, nuggets=t + 1, lower=lower)

    def points(self, X: tf.Tensor, t: int, lower: dict[int, tf.Tensor] | None = None) -> Points:
        """Return f_t at X, given the links' inputs. A nonlinear link's stands for all below it."""
        start, lower = self.run_start(t), lower or {}
        points = Points(X, {}, lower[start]) if start else Points(X, {0: None}, nuggets=1)
        for j in range(max(start, 1), t + 1):
            points = self.lift(points, j, lower.get(j))
        return points

    def mean(self, a: Points) -> tf.Tensor:
        """Return the prior mean [N, P]."""
        mean = tf.zeros([tf.shape(a.X)[0], self.output_dim], tf.float64)
        for j in a.weights:
            mean += a.weight(j)[:, None] * self.levels[j].mean_function(self.inputs(a, j))
        return mean if a.offset is None else mean + a.offset

    def variance(self, a: Points) -> tf.Tensor:
        """Return the prior variance [N]."""
        return self.paired_covariance(a, a)

    def paired_covariance(self, a: Points, b: Points) -> tf.Tensor:
        """Return the prior covariance [N], row by row, of two sets of values at the same inputs."""
        total = tf.zeros_like(a.X[:, 0])
        for j in a.weights.keys() & b.weights.keys():
            level = self.levels[j]
            variance = level.kernel(self.inputs(a, j, level.nonlinear), full_cov=False)
            if level._link is not None and j in a.lower:
                variance += level._link.variances(a.lower[j][:, 0])
            if j < min(a.nuggets, b.nuggets):
                variance += level.shared * level.noise_variance
            total += a.weight(j) * b.weight(j) * variance
        return total

    def covariance(self, a: Points, b: Points | None = None) -> tf.Tensor | None:
        """Return the prior covariance [Na, Nb], or None if a and b have no term in common."""
        other = a if b is None else b
        total = None
        for j in sorted(a.weights.keys() & other.weights.keys()):
            level = self.levels[j]
            X2 = None if b is None else self.inputs(b, j, level.nonlinear)
            K = matrices.matrix(level.kernel, self.inputs(a, j, level.nonlinear), X2)
            if level._link is not None and j in a.lower:
                K += level._link.covariance(self.inputs(a, j, True), self.inputs(other, j, True))
            if j < min(a.nuggets, other.nuggets, len(self.levels) - 1):
                equal = tf.cast(self.coincide(a.X, other.X, j), tf.float64)
                white = 0 if b is None else matrices.white_variance(level.kernel)
                K += level.shared * (level.noise_variance + white) * equal
            if a.weights[j] is not None:
                K *= a.weight(j)[:, None]
            if other.weights[j] is not None:
                K *= other.weight(j)
            total = K if total is None else total + K
        return total

    def slope(self, a: Points, alpha: tf.Tensor, X: tf.Tensor, u: tf.Tensor, t: int) -> tf.Tensor:
        """Return the slope [N] in u [N, 1] of the mean of d_t that has coefficients alpha at a."""
        link, at = self.levels[t]._link, Points(X, {t: None}, lower={t: u})
        if link is not None:
            return link.slope(self.inputs(a, t, True), self.inputs(at, t, True), alpha)
        step = tf.stop_gradient(_SLOPE_STEP * tf.math.reduce_std(a.lower[t]) + 1e-100)
        up, down = (self.covariance(a, replace(at, lower={t: u + h})) for h in (step, -step))
        return tf.matmul(tf.subtract(up, down), alpha, transpose_a=True)[:, 0] / (2 * step)

    def inputs(self, a: Points, j: int, with_lower: bool = False) -> tf.Tensor:
        """Return what level j sees of the inputs."""
        X = tf.ensure_shape(a.X, [None, self.input_dim])
        if j in self.partial:
            X *= np.isin(np.arange(self.input_dim), self.partial[j]).astype(float)
        if with_lower:
            return tf.concat([X, tf.ensure_shape(a.lower[j], [None, 1])], axis=1)
        return X
