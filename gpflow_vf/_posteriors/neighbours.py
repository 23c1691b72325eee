"""Kriging on the rows nearest to each query, in scaled units."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._numerics.linalg import EPS
from .._prior.process import Points
from .cells import Cells, in_batches

# The nearest this many neighbours carry about half of the local variance's weight, which makes it
# as steady as a variance of a dozen values.
_HALVING_RANK = 4
_RIDGE = 1e-8  # gives the plane no slope along inputs in which the neighbours do not differ


class Tuning(NamedTuple):
    """How a level uses its neighbours. The defaults are for a model that was not fitted.

    Distances are in spreads: the root mean square distance between a query's neighbours.

    Attributes:
        metric: [D], the factor on each input before any distance is taken.
        count: how many neighbours; 0 for none.
        trend: 1 to krige what the base points leave, 0 to krige the level's own term whole.
        length: of the squared exponential correlation.
        stretch: the share of a squared distance that is measured along the local slope. Near 1,
            rows count as close if they are on the same contour, as suits a front.
        nugget: the noise variance, over the local variance.
        precision: what turns known noise into such a share.
        gain: the factor on the local variance that makes intervals cover held-out rows.
        reach: how far from its nearest neighbour a query is still among the rows.
    """

    metric: Any
    count: Any
    trend: Any = 1.0
    length: Any = 1.0
    stretch: Any = 0.0
    nugget: Any = 1e-3
    precision: Any = 1.0
    gain: Any = 1.0
    reach: Any = 1.0

    def noise(self, known: Any, repeats: Any) -> Any:
        """Return the noise, over the local variance, of an average of rows with `known` noise."""
        return (self.nugget + self.precision * known) / repeats

    def vector(self) -> np.ndarray:
        """Return all the numbers [D + 8]."""
        return np.hstack(self)

    @staticmethod
    def of(vector: np.ndarray) -> "Tuning":
        """Undo `vector`."""
        metric, (count, *rest) = np.split(vector, [1 - len(Tuning._fields)])
        return Tuning(metric, int(count), *map(float, rest))


def _in_spreads(A: tf.Tensor) -> tf.Tensor:
    """Centre and scale A [N, 1 + K, C] by the neighbours, which follow the query."""
    A -= tf.reduce_mean(A[:, 1:], axis=1, keepdims=True)
    variance = tf.reduce_mean(tf.reduce_sum(A[:, 1:] ** 2, 2, True), 1, True)
    return A / tf.sqrt(2 * variance + EPS**2)


class Kriged(NamedTuple):
    """Means [N, P], the local variance [N], and the share [N] of it that stays unknown."""

    mean: tf.Tensor
    variance: tf.Tensor
    share: tf.Tensor


class Neighbourhood(NamedTuple):
    """N queries, each with its K neighbours, farthest first.

    Attributes:
        U: [N, 1 + K, D], the query and then the neighbours, in spreads.
        plane: [N, 1 + K, P], the least-squares plane through the values there, in its own spreads.
        values: [N, K, P].
    """

    U: tf.Tensor
    plane: tf.Tensor
    values: tf.Tensor

    @staticmethod
    def of(X: tf.Tensor, near: tf.Tensor, values: tf.Tensor) -> "Neighbourhood":
        """Place queries X [N, D] among neighbours [N, K, D]."""
        U = _in_spreads(tf.concat([X[:, None], near], axis=1))
        inputs = _in_spreads(tf.concat([near[:, :1], near], axis=1))[:, 1:]  # no gradient in X
        slopes = tf.linalg.lstsq(inputs, values - tf.reduce_mean(values, 1, True), _RIDGE)
        return Neighbourhood(U, _in_spreads(U @ slopes), values)

    def gap(self) -> tf.Tensor:
        """Return the squared distance [N] from each query to its nearest neighbour."""
        return tf.reduce_sum((self.U[:, 0] - self.U[:, -1]) ** 2, axis=1)

    def trust(self, reach: Any) -> tf.Tensor:
        """Return [N]: 1 within `reach` of the nearest neighbour, falling to 0 at twice that."""
        return tf.clip_by_value((4 - self.gap() / reach**2) / 3, 0.0, 1.0)

    def kriged(self, tuning: Tuning, noise: tf.Tensor) -> Kriged:
        """Krige the values about their average; `noise` [N, K] is over the local variance."""
        parts = [(1 - tuning.stretch) ** 0.5 * self.U, tuning.stretch**0.5 * self.plane]
        Z = tf.concat(parts, axis=2) / tuning.length
        z, Z = Z[:, :1], Z[:, 1:]
        half = -0.5 * tf.reduce_sum(Z**2, axis=2, keepdims=True)
        one = tf.ones_like(half)
        left, right = tf.concat([Z, half, one], axis=2), tf.concat([Z, one, half], axis=2)
        K = tf.exp(tf.matmul(left, right, transpose_b=True))
        k = tf.exp(-0.5 * tf.reduce_sum((Z - z) ** 2, axis=2, keepdims=True))

        L = tf.linalg.cholesky(tf.linalg.set_diag(K, 1 + noise))
        average = tf.reduce_mean(self.values, axis=1)
        a = tf.linalg.triangular_solve(L, k)
        w = tf.linalg.triangular_solve(L, self.values - average[:, None])
        share = tf.maximum(1 - tf.reduce_sum(a**2, axis=[1, 2]), EPS)
        # w is each neighbour's standardised error given those farther out. The nearest show how
        # rough it is here: much at a front, little away from it. All columns share one variance.
        weights = (
            tf.cumsum(tf.ones_like(noise[0]), exclusive=True, reverse=True) + _HALVING_RANK
        ) ** -2
        variance = tf.linalg.matvec(tf.reduce_mean(w**2, axis=2), weights / tf.reduce_sum(weights))
        # Equal values have no variance, but the blocks above need one to factorise.
        return Kriged(average + tf.reduce_sum(a * w, axis=1), variance + EPS**2, share)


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

    def noise_at(self, index: tf.Tensor) -> list[tf.Tensor]:
        """Return the known noise and the repeats of the sites `index`."""
        return [tf.stop_gradient(tf.gather(a, index)) for a in (self.known, self.repeats)]

    def around(self, X: tf.Tensor, index: tf.Tensor, values: tf.Tensor) -> Neighbourhood:
        """Place queries X [N, D], times the metric, among the sites `index` [N, K]."""
        near = tf.gather(tf.stop_gradient(self.cells.X), index)
        return Neighbourhood.of(X, tf.ensure_shape(near, [*index.shape, X.shape[1]]), values)


@dataclass(frozen=True)
class Neighbours:
    """The rows of a Nystrom level, ready to be kriged.

    Attributes:
        residuals: [N, P], what the levels below and the trend leave at each site.
        base, alpha: the base points and their coefficients [M, P], which give the trend.
        count: the most neighbours of a query.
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
        # A small level has one neighbour fewer than sites, as it had when one was held out.
        count = tf.clip_by_value(tf.shape(self.residuals)[0] - 1, 1, self.count)
        index = self.sites.cells.nearest(X, count + self.skip)[:, :count]

        def batch(X: tf.Tensor, index: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
            around = self.sites.around(X, index, values)
            fit = around.kriged(tuning, tuning.noise(*self.sites.noise_at(index)))
            variance, trust = tuning.gain * fit.variance, around.trust(tuning.reach)
            return Local(trust, variance * fit.share, variance * tuning.nugget, fit.mean).packed()

        return Local.of(in_batches(batch, tf.float64, X, index, tf.gather(self.residuals, index)))

    def recalling(self, X: tf.Tensor) -> "Neighbours":
        """Return neighbours that answer quickly, but only at the rows of X [N, D]."""
        return _Recalled(**vars(self), X=X, answers=self.at(X).packed())


@dataclass(frozen=True, kw_only=True)
class _Recalled(Neighbours):
    X: tf.Tensor
    answers: tf.Tensor

    def at(self, X: tf.Tensor) -> Local:
        columns = (tf.equal(X[:, d, None], self.X[:, d]) for d in range(X.shape[1]))
        equal = functools.reduce(tf.logical_and, columns)
        return Local.of(tf.gather(self.answers, tf.argmax(tf.cast(equal, tf.int8), axis=1)))
