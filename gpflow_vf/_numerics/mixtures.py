"""Quantiles of a mixture of Gaussians."""

import math
from typing import NamedTuple

import tensorflow as tf

_HALVINGS = 40


class Mixture(NamedTuple):
    """Weights [J] with a sum of 1, and each Gaussian's mean and variance [..., J]."""

    weights: tf.Tensor
    means: tf.Tensor
    variances: tf.Tensor

    def interval(self, probability: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the ends [...] of the interval that leaves equal shares on either side."""
        # The upper end is the lower one of the mirror image, which keeps a thin tail's digits.
        both = self._replace(means=tf.stack([self.means, -self.means]))
        lower, mirrored = tf.unstack(both._quantile((1 - probability) / 2), 2)
        return lower, -mirrored

    def _quantile(self, share: tf.Tensor) -> tf.Tensor:
        sd = tf.sqrt(self.variances + 1e-300)

        def below(y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            """Return the probability up to y, and the density there."""
            z = (self.means - y[..., None]) / (2**0.5 * sd)
            density = tf.reduce_sum(self.weights * tf.exp(-(z**2)) / sd, -1) / (2 * math.pi) ** 0.5
            return tf.reduce_sum(self.weights * tf.math.erfc(z), -1) / 2, density

        def halve(low: tf.Tensor, high: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            middle = (low + high) / 2
            short = below(middle)[0] < share
            ends = tf.where(short, middle, low), tf.where(short, high, middle)
            return tf.ensure_shape(ends[0], low.shape), tf.ensure_shape(ends[1], high.shape)

        own = tf.stop_gradient(self.means + tf.math.ndtri(share) * sd)  # these bracket it
        ends = tf.reduce_min(own, -1), tf.reduce_max(own, -1)
        low, high = tf.while_loop(
            lambda low, high: tf.reduce_any(low < high), halve, ends, maximum_iterations=_HALVINGS
        )
        y = tf.stop_gradient((low + high) / 2)
        # This adds zero, but has the gradient of the y at which the probability stays `share`.
        total, density = below(y)
        return y + tf.math.divide_no_nan(tf.stop_gradient(total) - total, tf.stop_gradient(density))
