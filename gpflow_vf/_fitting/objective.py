"""The loss of one level: minus the log density of its rows given those below, and its priors."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .. import _linalg
from .._process import Level
from .._tree import Traced
from . import closed_form
from .conditional import Autodiff, Sample
from .coordinates import Coordinates


class Value(NamedTuple):
    """The loss, the quadratic form R^T K^-1 R within it, and the noise too small to matter."""

    loss: float
    quadratic: float
    floor: float


REJECTED = Value(np.inf, np.nan, np.nan)


def _small_density(K: tf.Tensor, R: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Return log N(R | 0, K), alpha = K^-1 R and the gradient in K, without BLAS threads."""
    L = tf.linalg.cholesky(K)
    W = tf.linalg.triangular_solve(L, R)
    alpha = tf.linalg.triangular_solve(L, W, adjoint=True)
    inverse = tf.linalg.triangular_solve(L, tf.eye(tf.shape(L)[0], dtype=tf.float64))
    precision = tf.cast(tf.shape(R)[1], tf.float64) * tf.matmul(inverse, inverse, transpose_a=True)
    G = 0.5 * (tf.matmul(alpha, alpha, transpose_b=True) - precision)
    return _linalg.whitened_density(L, W), alpha, G


class ExactLoss:
    """The loss as a function of z. No gradient passes through the Cholesky factorisation."""

    def __init__(self, level: Level, coordinates: Coordinates, sample: Sample) -> None:
        self.count = sample.count
        self.scales_with_variance = sample.below_covariance is None and not np.any(
            sample.rows.noise
        )
        self._small_density = Traced(_small_density)
        self._source = (
            closed_form.ClosedForm(level, coordinates, sample)
            if closed_form.applies(level, coordinates)
            else Autodiff(coordinates.decoder, sample)
        )

    @np.errstate(all="ignore")  # a wild step overflows, and is then rejected
    def _evaluate(self, z: np.ndarray, differentiate: bool) -> tuple[Value, np.ndarray]:
        K, R, floor, log_prior, pull_back = self._source.terms(z)
        density, G = np.nan, None
        if not np.isfinite(K.trace()):
            pass
        elif len(K) <= _linalg.SMALL:
            density, alpha, G = (part.numpy() for part in self._small_density(K, R))
        elif (L := _linalg.try_factor(K)) is not None:
            density, alpha = _linalg.density_from_factor(L, R)
            G = _linalg.density_gradient(L, alpha, overwrite=True) if differentiate else None
        if not np.isfinite(density + log_prior):
            return REJECTED, np.zeros_like(z)
        value = Value(-float(density + log_prior), float(np.sum(R * alpha)), floor)
        return value, pull_back(G, alpha) if differentiate and G is not None else np.zeros_like(z)

    def value(self, z: np.ndarray) -> Value:
        """Evaluate at z by one Cholesky factorisation."""
        return self._evaluate(z, differentiate=False)[0]

    def with_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient; a failed factorisation gives an infinite loss."""
        value, slope = self._evaluate(z, differentiate=True)
        return value.loss, slope
