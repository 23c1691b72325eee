"""Kriging on the rows nearest to each query, in scaled units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._numerics.linalg import EPS
from .._prior.process import Points
from .cells import Cells, in_batches


class Tuning(NamedTuple):
    """How a level uses its neighbours. The defaults are for a model that was not fitted.

    Distances are in spreads: the root mean square distance between a query's neighbours.

    Attributes:
        metric: [D], the factor on each input before any distance is taken.
        count: how many neighbours; 0 for none.
        trend: 1 to krige what the base points leave, 0 to krige the level's own term whole.
        length: of the squared exponential correlation.
        nugget: the noise variance, over the local variance.
        precision: what turns known noise into such a share.
        gain: the factor on the local variance that makes intervals cover held-out rows.
        reach: how far from its nearest neighbour a query is still among the rows.
    """

    metric: Any
    count: Any
    trend: Any = 1.0
    length: Any = 1.0
    nugget: Any = 1e-3
    precision: Any = 1.0
    gain: Any = 1.0
    reach: Any = 1.0

    def vector(self) -> np.ndarray:
        """Return all the numbers [D + 7]."""
        return np.hstack(self)

    @staticmethod
    def of(vector: np.ndarray) -> "Tuning":
        """Undo `vector`."""
        metric, (count, *rest) = np.split(vector, [1 - len(Tuning._fields)])
        return Tuning(metric, int(count), *map(float, rest))


class Distances(NamedTuple):
    """Squared distances in spreads: `among` neighbours [N, K, K], and `to` them [N, K]."""

    among: tf.Tensor
    to: tf.Tensor

    @staticmethod
    def of(X: tf.Tensor, near: tf.Tensor) -> "Distances":
        """Measure queries X [N, D] and their neighbours [N, K, D]."""
        centre = tf.reduce_mean(near, axis=1, keepdims=True)
        variance = tf.reduce_mean(tf.reduce_sum((near - centre) ** 2, 2, True), 1, True)
        spread = tf.sqrt(2 * variance + EPS**2)
        U, u = (near - centre) / spread, (X[:, None] - centre) / spread
        square = tf.reduce_sum(U**2, axis=2, keepdims=True)
        left = tf.concat([-2 * U, square, tf.ones_like(square)], axis=2)
        right = tf.concat([U, tf.ones_like(square), square], axis=2)
        return Distances(tf.matmul(left, right, transpose_b=True), tf.reduce_sum((U - u) ** 2, 2))

    def trust(self, reach: Any) -> tf.Tensor:
        """Return [N]: 1 within `reach` of the nearest neighbour, falling to 0 at twice that."""
        return tf.clip_by_value((4 - self.to[:, 0] / reach**2) / 3, 0.0, 1.0)


class Kriged(NamedTuple):
    """Means [N, P], the local variance [N, P], and the share [N] of it that stays unknown."""

    mean: tf.Tensor
    variance: tf.Tensor
    share: tf.Tensor


def kriged(distances: Distances, length: Any, values: tf.Tensor, noise: tf.Tensor) -> Kriged:
    """Krige `values` [N, K, P] about their average; `noise` [N, K] is over the local variance.

    That variance is estimated from the values, so it is large at a front and small away from it.
    """
    K, k = (tf.exp(-0.5 / length**2 * d) for d in distances)
    L = tf.linalg.cholesky(tf.linalg.set_diag(K, 1 + noise))
    average = tf.reduce_mean(values, axis=1)
    a = tf.linalg.triangular_solve(L, k[:, :, None])
    w = tf.linalg.triangular_solve(L, values - average[:, None])
    share = tf.maximum(1 - tf.reduce_sum(a**2, axis=[1, 2]), EPS)
    # Equal values have no variance, but the blocks above need one to factorise.
    return Kriged(average + tf.reduce_sum(a * w, 1), tf.reduce_mean(w**2, 1) + EPS**2, share)


class Local(NamedTuple):
    """What the neighbours say of a level's own term at N inputs.

    Attributes:
        trust: [N], their weight against the base points.
        variance: [N], of their error.
        noise: [N], the variance of a row about the function.
        mean: [N, P].
    """

    trust: tf.Tensor
    variance: tf.Tensor
    noise: tf.Tensor
    mean: tf.Tensor

    def packed(self) -> tf.Tensor:
        """Return the fields side by side, [N, 3 + P]."""
        return tf.concat([tf.stack(self[:3], axis=1), self.mean], axis=1)

    @staticmethod
    def of(packed: tf.Tensor) -> "Local":
        """Undo `packed`."""
        return Local(packed[:, 0], packed[:, 1], packed[:, 2], packed[:, 3:])


@dataclass(frozen=True)
class Sites:
    """A level's distinct inputs. The rows at one input count as their average.

    Attributes:
        cells: the inputs times the metric.
        repeats: [N], the rows at each.
        known: [N], their mean known noise.
    """

    cells: Cells
    repeats: tf.Tensor
    known: tf.Tensor

    def noise(self, index: tf.Tensor, tuning: Tuning) -> tf.Tensor:
        """Return the noise of the sites `index`, over the local variance."""
        known, repeats = (tf.stop_gradient(tf.gather(a, index)) for a in (self.known, self.repeats))
        return (tuning.nugget + tuning.precision * known) / repeats

    def distances(self, X: tf.Tensor, index: tf.Tensor) -> Distances:
        """Measure queries X [N, D], times the metric, and their neighbours `index` [N, K]."""
        return Distances.of(X, tf.gather(tf.stop_gradient(self.cells.X), index))


@dataclass(frozen=True)
class Neighbours:
    """The rows of a Nystrom level, ready to be kriged.

    Attributes:
        residuals: [N, P], what the levels below and the trend leave at each site.
        base, alpha: the base points and their coefficients [M, P], which give the trend.
        count: `tuning.count`, as a graph needs it.
        skip: 1 to pass over the nearest site, which is how a row is left out; otherwise 0.
    """

    sites: Sites
    residuals: tf.Tensor
    base: Points
    alpha: tf.Tensor
    tuning: Tuning
    count: int
    skip: int = 0

    def at(self, X: tf.Tensor) -> Local:
        """Krige the residuals at X [N, D]."""
        tuning = Tuning(*map(tf.stop_gradient, self.tuning))
        X = tf.ensure_shape(X * tuning.metric, X.shape)
        index = self.sites.cells.nearest(X, self.count + self.skip)[:, self.skip :]

        def batch(X: tf.Tensor, index: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
            distances = self.sites.distances(X, index)
            fit = kriged(distances, tuning.length, values, self.sites.noise(index, tuning))
            variance = tuning.gain * tf.reduce_mean(fit.variance, axis=1)  # columns share it
            trust = distances.trust(tuning.reach)
            return Local(trust, variance * fit.share, variance * tuning.nugget, fit.mean).packed()

        return Local.of(in_batches(batch, tf.float64, X, index, tf.gather(self.residuals, index)))
