"""Evaluate any GPflow kernel, the common ones in fewer passes over the matrix."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import tensorflow as tf
from gpflow import kernels

from .._numerics.tracing import no_autograph

_COMBINE = {kernels.Sum: operator.add, kernels.Product: operator.mul}


def _is_isotropic(kernel: kernels.Kernel) -> bool:
    """Say whether the kernel is `K_r2` of the scaled distance, with nothing overridden."""
    base = kernels.IsotropicStationary
    methods = ("__call__", "K", "scale", "scaled_squared_euclid_dist")
    return isinstance(kernel, base) and all(
        getattr(type(kernel), name) is getattr(base, name) for name in methods
    )


def _exponent(lengthscales: tf.Tensor, X: tf.Tensor, X2: tf.Tensor, plus: Any = 0.0) -> tf.Tensor:
    """Return -r^2 / 2 + `plus` [N, N2], by one product of matrices."""
    # |a|^2 + |b|^2 - 2 a.b cancels far from the origin, so move the origin to the data.
    centre = tf.stop_gradient(tf.reduce_mean(X, axis=0))
    A, B = (X - centre) / lengthscales, (X2 - centre) / lengthscales
    a, b = (-0.5 * tf.reduce_sum(Z**2, axis=1, keepdims=True) for Z in (A, B))
    left = tf.concat([A, a + plus, tf.ones_like(a)], axis=1)
    return tf.matmul(left, tf.concat([B, tf.ones_like(b), b], axis=1), transpose_b=True)


def squared_exponential(
    variance: tf.Tensor, lengthscales: tf.Tensor, X: tf.Tensor, X2: tf.Tensor
) -> tf.Tensor:
    """Return that kernel's matrix [N, N2]."""
    # This adds zero, but lets the variance's gradient share the lengthscales' pass.
    log_variance = tf.math.log(tf.maximum(variance, 1e-300))
    zero = log_variance - tf.stop_gradient(log_variance)
    return tf.stop_gradient(variance) * tf.exp(_exponent(lengthscales, X, X2, zero))


def squared_distance(lengthscales: tf.Tensor, X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
    """Return r^2 [N, N2]."""
    r2 = -2 * _exponent(lengthscales, X, X if X2 is None else X2)
    # A square root would turn round-off of 1e-16 into 1e-8.
    return tf.linalg.set_diag(r2, tf.zeros_like(X[:, 0])) if X2 is None else r2


def matrix(kernel: kernels.Kernel, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
    """Return `kernel(X, X2)` [N, N2] for X [N, D] and X2 [N2, D]."""
    if type(kernel) in _COMBINE:
        return functools.reduce(_COMBINE[type(kernel)], (matrix(k, X, X2) for k in kernel.kernels))
    if not _is_isotropic(kernel):
        return kernel(X, X2)
    X, X2 = kernel.slice(X, X2)
    if type(kernel) is kernels.SquaredExponential:
        return squared_exponential(kernel.variance, kernel.lengthscales, X, X if X2 is None else X2)
    return kernel.K_r2(squared_distance(kernel.lengthscales, X, X2))


def over_batches(K: Callable[..., tf.Tensor], X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
    """Give a function of X [N, D] and X2 [N2, D] the leading axes that GPflow's kernels take."""
    shape = tf.shape(X)
    if X2 is None:
        each = tf.map_fn(no_autograph(K), tf.reshape(X, [-1, shape[-2], shape[-1]]))
        return tf.reshape(each, tf.concat([shape[:-1], shape[-2:-1]], 0))
    flat = K(*(tf.reshape(Z, [-1, shape[-1]]) for Z in (X, X2)))
    return tf.reshape(flat, tf.concat([shape[:-1], tf.shape(X2)[:-1]], 0))


def white_variance(kernel: kernels.Kernel) -> Any:
    """Return the variance of White terms, which `kernel(X, X2)` omits even where rows coincide."""
    terms = kernel.kernels if isinstance(kernel, kernels.Sum) else [kernel]
    return sum(term.variance for term in terms if isinstance(term, kernels.White))


def coincide(X: tf.Tensor, X2: tf.Tensor) -> tf.Tensor:
    """Return a boolean [N, N2]: where no entry of two rows differs by more than 1."""
    A, B = (tf.unstack(tf.stop_gradient(Z), axis=1) for Z in (X, X2))
    close = ((a[:, None] <= b + 1) & (b - 1 <= a[:, None]) for a, b in zip(A, B, strict=True))
    return functools.reduce(tf.logical_and, close)
