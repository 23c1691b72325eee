"""Cholesky factors and what follows from them, by LAPACK or else by TensorFlow."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.linalg import blas, lapack

from .tensorflow_private import in_xla, on_tape

EPS = float(np.finfo(np.float64).eps)
LOG_2PI = math.log(2 * math.pi)
# Tried in turn, as shares of the prior variance of each row.
JITTERS = (0.0, *(10.0**power for power in range(-15, -4)))
# Up to this many rows, waking BLAS threads costs more than they save; on a busy machine, far more.
SMALL = 300


def round_off(rows: Any) -> tf.Tensor:
    """Return a safe bound on round-off in a matrix with that many rows, over its diagonal."""
    return EPS * tf.maximum(tf.cast(rows, tf.float64), 10.0)


def noise_floor(rows: int) -> float:
    """Return the least noise, as a share of the variance, that a fit gives that many rows.

    Round-off errors add up like a random walk. Where that is too hopeful, the step is rejected.
    """
    return EPS * math.sqrt(rows)


def values_only() -> bool:
    """Say whether nothing can ask for a gradient, so that NumPy may do the work."""
    return tf.executing_eagerly() and not on_tape()


def use_lapack(backend: str) -> bool:
    """Resolve a model's `backend` in the present context."""
    if backend == "tensorflow" or in_xla():
        return False
    return backend == "lapack" or not tf.config.get_visible_devices("GPU")


# LAPACK sees a C-ordered lower triangle as a Fortran-ordered upper one: hence each `.T`.


def try_factor(K: np.ndarray) -> np.ndarray | None:
    """Turn K [N, N] into its lower Cholesky factor; return None if it has none."""
    U, info = lapack.dpotrf(K.T, lower=False, overwrite_a=True)
    return U.T if info == 0 and np.isfinite(U.diagonal()).all() else None


def factor(build: Callable[[], np.ndarray], prior_variance: np.ndarray) -> np.ndarray | None:
    """Factorise in place the new matrix that `build` returns, with the least jitter that works."""
    for jitter in JITTERS:
        K = build()
        K.flat[:: len(K) + 1] += jitter * prior_variance
        L = try_factor(K)
        if L is not None:
            return L
    return None


def density_from_factor(L: np.ndarray, R: np.ndarray) -> tuple[float, np.ndarray]:
    """Return log N(R | 0, K), summed over the columns of R [N, P], and K^-1 R [N, P]."""
    alpha, _ = lapack.dpotrs(L.T, R, lower=False)
    log_det = 2 * np.log(L.diagonal()).sum()
    return -0.5 * (np.sum(R * alpha) + R.shape[1] * log_det + R.size * LOG_2PI), alpha


def density_gradient(L: np.ndarray, alpha: np.ndarray, outputs: int | None = None) -> np.ndarray:
    """Return the log density's gradient in the lower triangle of K; L may be overwritten.

    It is (a a^T - P K^-1) / 2 for the whole matrix; an entry below the diagonal counts twice.
    P is `outputs`, by default the number of alpha's columns.
    """
    if len(L) <= SMALL:  # dpotri wakes its threads many times, however small the matrix
        inverse = blas.dsyrk(1.0, lapack.dtrtri(L.T, lower=False)[0], lower=False)
    else:
        inverse, _ = lapack.dpotri(L.T, lower=False, overwrite_c=True)
    P = outputs or alpha.shape[1]
    G = blas.dsyrk(1.0, alpha, beta=-P, c=inverse, lower=False, overwrite_c=True).T
    G.flat[:: len(G) + 1] *= 0.5
    return G


def cholesky(K: tf.Tensor, prior_variance: tf.Tensor, backend: str) -> tf.Tensor:
    """Factorise K [N, N] with the least jitter that works, relative to `prior_variance` [N]."""
    if values_only() and use_lapack(backend):
        L = factor(np.asarray(K).copy, np.asarray(prior_variance))
        if L is None:
            raise np.linalg.LinAlgError(
                "A covariance matrix is not positive definite, even with jitter. Check that the "
                "kernels are valid and their parameters finite, or raise the noise variances."
            )
        return tf.constant(L)

    diagonal = tf.linalg.diag_part(K)

    def attempt(index: tf.Tensor) -> tf.Tensor:
        jitter = tf.constant(JITTERS, tf.float64)[index] * tf.stop_gradient(prior_variance)
        return tf.linalg.cholesky(tf.linalg.set_diag(K, diagonal + jitter))

    def fails(index: tf.Tensor) -> tf.Tensor:
        works = tf.reduce_all(tf.linalg.diag_part(attempt(index)) > 0)
        return ~works & (index < len(JITTERS) - 1)

    # The search stands apart from the result, since a failed attempt has a NaN gradient.
    (index,) = tf.while_loop(fails, lambda i: (i + 1,), (tf.constant(0),))
    return attempt(index)


def whiten(L: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
    """Return L^-1 B."""
    if values_only() and L.shape[0] > SMALL and B.shape[1]:
        return tf.constant(solve_rows(np.asarray(L), np.asarray(B)).T)
    return tf.linalg.triangular_solve(L, B)


def solve_rows(L: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return (L^-1 B)^T [N, M], Fortran-ordered, for L [M, M] and B [M, N]."""
    return blas.dtrsm(1.0, L.T, B.T, side=1, lower=False)


def whitened_density(L: tf.Tensor, W: tf.Tensor) -> tf.Tensor:
    """Return log N(R | 0, L L^T), summed over columns, from W = L^-1 R [N, P]."""
    columns, size = tf.cast(tf.shape(W)[1], tf.float64), tf.cast(tf.size(W), tf.float64)
    half_log_det = tf.reduce_sum(tf.math.log(tf.linalg.diag_part(L)))
    return -0.5 * (tf.reduce_sum(W**2) + size * LOG_2PI) - columns * half_log_det
