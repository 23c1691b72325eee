"""Predictions given rows that the model does not keep, such as a batch's pending points."""

from typing import Any

import tensorflow as tf

from .._models.predictions import MeanAndVariance
from .surrogate import LEAST_VARIANCE, Surrogate, repaired


def conditioned(
    surrogate: Surrogate, moments: MeanAndVariance, X: tf.Tensor, at: tf.Tensor, Y: Any
) -> MeanAndVariance:
    """Condition `moments` at X [M, D] on the observations Y [..., N, P] at `at` [..., N, D].

    The mean [M, P], and variances [M, P] or covariances [P, M, M], gain the leading axes.
    """
    (mean, spread), (expected, C) = moments, surrogate.joint(at)
    observed = surrogate.moments(at, surrogate.top, noisy=True)[1]
    diagonal = tf.maximum(tf.linalg.matrix_transpose(observed), tf.linalg.diag_part(C))
    L = tf.linalg.cholesky(tf.linalg.set_diag(C, diagonal))
    features = tf.linalg.triangular_solve(L, surrogate.between(at, X))
    surprise = tf.linalg.matrix_transpose(tf.cast(Y, tf.float64) - expected)[..., None]
    mean += tf.linalg.matrix_transpose(
        tf.reduce_sum(features * tf.linalg.triangular_solve(L, surprise), -2)
    )
    if spread.shape.rank == 3:
        return mean, repaired(spread - tf.matmul(features, features, transpose_a=True))
    explained = tf.linalg.matrix_transpose(tf.reduce_sum(features**2, -2))
    return mean, tf.maximum(spread - explained, LEAST_VARIANCE)


def normal_draws(mean: tf.Tensor, C: tf.Tensor, count: Any) -> tf.Tensor:
    """Return draws [..., S, M, P] with the mean [..., M, P] and covariance [..., P, M, M]."""
    normal = tf.random.normal(tf.concat([tf.shape(C)[:-1], [count]], 0), dtype=tf.float64)
    return mean[..., None, :, :] + tf.einsum("...pmk,...pks->...smp", tf.linalg.cholesky(C), normal)
