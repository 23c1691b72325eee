"""The distributions behind the default priors."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

tfd = tfp.distributions

# The integrals of exp(-u^2 / 2) below zero and of (1 + u^2 / 4)^-2 above it.
_MASS_BELOW, _MASS_ABOVE = np.sqrt(np.pi / 2), np.pi / 2


class _Prior(tfp.distributions.Distribution):
    def __init__(self, name: str, **parameters: Any) -> None:
        super().__init__(
            tf.float64,
            tfd.NOT_REPARAMETERIZED,
            False,
            True,
            {**parameters, "name": name},
            name=name,
        )

    def _batch_shape(self) -> tf.TensorShape:
        shapes = (value.shape for name, value in self.parameters.items() if name != "name")
        return functools.reduce(tf.broadcast_static_shape, shapes)

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([])


class LogScalePrior(_Prior):
    """log x is bell-shaped around log(centre * factor): normal below, and Student's t above.

    The heavy upper tail admits long lengthscales with a large variance, which is how a kernel
    expresses a polynomial trend. The light lower tail keeps a fit from collapsing onto its rows.

    `log_prob` is the density of log x. That of x itself peaks exp(spread^2) times lower, which for
    a wide prior would drag every MAP estimate towards zero.
    """

    def __init__(self, centre: Any, factor: Any, spread: Any, name: str) -> None:
        self.centre, self.factor, self.spread = centre, factor, spread
        super().__init__(name, centre=centre, factor=factor, spread=spread)

    def _log_prob(self, x: tf.Tensor) -> tf.Tensor:
        u = (tf.math.log(x) - tf.math.log(self.centre * self.factor)) / self.spread
        shape = tf.where(u < 0, -0.5 * u**2, -2 * tf.math.log1p(u**2 / 4))
        return shape - tf.math.log(self.spread * (_MASS_BELOW + _MASS_ABOVE))

    def _sample_n(self, n: tf.Tensor, seed: Any = None) -> tf.Tensor:
        centre = tf.convert_to_tensor(self.centre * self.factor)
        zero = tf.zeros_like(centre * self.spread)
        side, lower, upper = tfp.random.split_seed(seed, 3)
        below = tfd.Uniform(zero, 1.0).sample(n, side) * (_MASS_BELOW + _MASS_ABOVE) < _MASS_BELOW
        normal = tfd.Normal(zero, 1.0).sample(n, lower)
        student = tfd.StudentT(3.0, zero, 2 / np.sqrt(3)).sample(n, upper)
        return centre * tf.exp(self.spread * tf.where(below, -tf.abs(normal), tf.abs(student)))


class PeakAndTails(_Prior):
    """Half N(peak, width^2), for levels that agree, and half Student's t around 0, for all others.

    The t's scale `slab` is judged from a few rows, which can happen to vary very little. With light
    tails, the prior would then overrule even a rho that fits those rows exactly.
    """

    def __init__(self, peak: Any, width: Any, slab: Any, name: str) -> None:
        self.peak, self.width, self.slab = peak, width, slab
        super().__init__(name, peak=peak, width=width, slab=slab)

    def _others(self) -> tfp.distributions.Distribution:
        return tfd.StudentT(np.float64(3), np.float64(0), self.slab)

    def _log_prob(self, x: tf.Tensor) -> tf.Tensor:
        halves = [tfd.Normal(self.peak, self.width).log_prob(x), self._others().log_prob(x)]
        return tf.reduce_logsumexp(tf.stack(halves), axis=0) - np.log(2.0)

    def _sample_n(self, n: tf.Tensor, seed: Any = None) -> tf.Tensor:
        halves = [tfd.Normal(self.peak, self.width), self._others()]
        return tfd.Mixture(tfd.Categorical(tf.zeros(2, tf.float64)), halves).sample(n, seed)


class PeakAndSlab(PeakAndTails):
    """The same with a normal in place of the t. Files from earlier releases name it."""

    def _others(self) -> tfp.distributions.Distribution:
        return tfd.Normal(np.float64(0), self.slab)


def bell(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `LogScalePrior`'s log density at u standard spreads, and its slope over -u."""
    shape = np.where(u < 0, -0.5 * u**2, -2 * np.log1p(u**2 / 4))
    return shape - np.log(_MASS_BELOW + _MASS_ABOVE), 1 / (1 + np.maximum(u, 0) ** 2 / 4)


def peak_and_tails(x: float, peak: float, width: float, slab: float) -> tuple[float, float, float]:
    """Return `PeakAndTails`'s log density, its slope, and the halves' mean precision."""
    s = np.sqrt(3) * slab
    a = -0.5 * ((x - peak) / width) ** 2 - np.log(width * np.sqrt(2 * np.pi))
    b = -2 * np.log1p((x / s) ** 2) - np.log(s * np.pi / 2)
    both = np.logaddexp(a, b)
    near, far = np.exp(a - both) / width**2, np.exp(b - both) * 4 / (s**2 + x**2)
    return both - np.log(2.0), near * (peak - x) - far * x, near + far
