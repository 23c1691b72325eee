"""The distribution of one level's rows given the levels below, as a function of z."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._data.tables import Rows
from .._numerics import linalg
from .._numerics.tracing import Traced
from .._posteriors.chain import Chain
from .._prior.process import Level, Points, Process, scaled_rho
from .coordinates import Decoder


@dataclass(frozen=True)
class Sample:
    """Rows of a level, with the posterior of the level below at their inputs.

    Attributes:
        below_mean: [N, P], or None at level 0.
        below_covariance: [N, N], or None where it is zero.
        below_round_off: [N], the round-off in that covariance.
        resolution: the variance below which the outputs are their own round-off.
    """

    rows: Rows
    below_mean: tf.Tensor | None
    below_covariance: tf.Tensor | None
    below_round_off: tf.Tensor | None
    resolution: tf.Tensor
    input_dim: int
    output_dim: int

    @staticmethod
    def of(chain: Chain, rows: Rows, t: int) -> "Sample":
        """Evaluate `chain`, conditioned on the levels below t, at the rows."""
        process, rows = chain.process, Rows(*map(tf.constant, rows))
        mean, covariance, round_off = None, None, None
        if t:
            below = chain.pinned_points(rows.X, t - 1).pruned()
            mean = chain.mean(below)
            if below.weights and not process.levels[t].nonlinear:
                covariance = chain.covariance(below, chain.features(below))
                count = len(rows.X) + sum(len(block.L) for block in chain.blocks)
                round_off = linalg.round_off(count) * process.variance(below)
        resolution = linalg.EPS**2 * (
            tf.reduce_mean(rows.Y**2) + tf.cast(~tf.reduce_any(rows.Y != 0), tf.float64)
        )
        return Sample(
            rows, mean, covariance, round_off, resolution, process.input_dim, process.output_dim
        )

    @property
    def count(self) -> int:
        """The number of output values."""
        return len(self.rows.X) * self.output_dim


def conditional(level: Level, sample: Sample) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Return K, the residuals R and the noise floor of N(rho mu + m, rho^2 Sigma + K_d + noise).

    The floor is the noise that keeps K positive definite in floating point; K includes it.
    """
    X = tf.ensure_shape(sample.rows.X, [None, sample.input_dim])
    process = Process((level,), sample.input_dim, sample.output_dim, "tensorflow")
    own = Points(X, {0: None}, lower={0: sample.below_mean} if level.nonlinear else {})
    K, R = process.covariance(own), sample.rows.Y - process.mean(own)
    floor = (
        linalg.noise_floor(tf.shape(X)[0]) * tf.reduce_mean(process.variance(own))
        + sample.resolution
    )
    if sample.below_mean is not None:
        rho = scaled_rho(level, X)
        R -= rho[:, None] * sample.below_mean
    if sample.below_covariance is not None:
        K += rho[:, None] * sample.below_covariance * rho
        floor += tf.reduce_mean(rho**2 * sample.below_round_off)
    return _add_diagonal(K, level.noise_variance + sample.rows.noise + floor), R, floor


def _add_diagonal(K: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    return tf.linalg.set_diag(K, tf.linalg.diag_part(K) + values)


class Terms(NamedTuple):
    """What `conditional` returns and the log prior, in NumPy.

    `pull_back(G, alpha)` turns the log density's gradients, G in K and -alpha in R, into the loss's
    gradient in z. It may overwrite G.
    """

    K: np.ndarray
    R: np.ndarray
    floor: float
    log_prior: float
    pull_back: Callable[[np.ndarray, np.ndarray], np.ndarray]


def _forward(decoder: Decoder, sample: Sample, z: tf.Tensor) -> tuple[tf.Tensor, ...]:
    level, log_prior = decoder(z)
    return (*conditional(level, sample), log_prior)


def _backward(
    decoder: Decoder, sample: Sample, z: tf.Tensor, G: tf.Tensor, alpha: tf.Tensor
) -> tf.Tensor:
    K, R, _, log_prior = _forward(decoder, sample, z)
    upstream = [G, -alpha, tf.ones_like(log_prior)]
    (slope,) = tf.gradients([K, R, log_prior], z, upstream, unconnected_gradients="zero")
    return -tf.convert_to_tensor(slope)


class Autodiff:
    """The terms of any kernel, mean function, rho and priors, differentiated by TensorFlow."""

    def __init__(self, decoder: Decoder, sample: Sample) -> None:
        self._forward = Traced(_forward, decoder, sample)
        self._backward = Traced(_backward, decoder, sample)

    def terms(self, z: np.ndarray) -> Terms:
        """Evaluate at z."""
        K, R, floor, log_prior = map(np.asarray, self._forward(z))
        return Terms(
            K, R, float(floor), float(log_prior), lambda *slopes: self._backward(z, *slopes).numpy()
        )
