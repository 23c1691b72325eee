"""Evaluate any GPflow kernel, the common ones in fewer passes over the matrix."""

import functools
import operator
from typing import Any

import tensorflow as tf
from gpflow import kernels

_COMBINE = {kernels.Sum: operator.add, kernels.Product: operator.mul}


def _is_isotropic(kernel: kernels.Kernel) -> bool:
    """Say whether the kernel is `K_r2` of the scaled distance, with nothing overridden."""
    base = kernels.IsotropicStationary
    methods = ("__call__", "K", "scale", "scaled_squared_euclid_dist")
    return isinstance(kernel, base) and all(
        getattr(type(kernel), name) is getattr(base, name) for name in methods
    )


def matrix(kernel: kernels.Kernel, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
    """Return `kernel(X, X2)` [N, N2] for X [N, D] and X2 [N2, D]."""
    if type(kernel) in _COMBINE:
        return functools.reduce(_COMBINE[type(kernel)], (matrix(k, X, X2) for k in kernel.kernels))
    if not _is_isotropic(kernel):
        return kernel(X, X2)

    A, B = kernel.slice(X, X if X2 is None else X2)
    # |a|^2 + |b|^2 - 2 a.b cancels far from the origin, so move the origin to the data.
    centre = tf.stop_gradient(tf.reduce_mean(A, axis=0))
    A, B = (A - centre) / kernel.lengthscales, (B - centre) / kernel.lengthscales
    a, b = (-0.5 * tf.reduce_sum(Z**2, axis=1, keepdims=True) for Z in (A, B))
    squared_exponential = type(kernel) is kernels.SquaredExponential
    if squared_exponential:
        # This adds zero, but lets the variance's gradient share the lengthscales' pass.
        log_variance = tf.math.log(tf.maximum(kernel.variance, 1e-300))
        a += log_variance - tf.stop_gradient(log_variance)
    left = tf.concat([A, a, tf.ones_like(a)], axis=1)
    right = tf.concat([B, tf.ones_like(b), b], axis=1)
    if squared_exponential:
        return tf.stop_gradient(kernel.variance) * tf.exp(tf.matmul(left, right, transpose_b=True))
    r2 = tf.matmul(-2 * left, right, transpose_b=True)
    if X2 is None:  # a square root would turn round-off of 1e-16 into 1e-8
        r2 = tf.linalg.set_diag(r2, tf.zeros_like(a[:, 0]))
    return kernel.K_r2(r2)


def white_variance(kernel: kernels.Kernel) -> Any:
    """Return the variance of White terms, which `kernel(X, X2)` omits even where rows coincide."""
    terms = kernel.kernels if isinstance(kernel, kernels.Sum) else [kernel]
    return sum(term.variance for term in terms if isinstance(term, kernels.White))


def coincide(X: tf.Tensor, X2: tf.Tensor, columns: int) -> tf.Tensor:
    """Return a boolean [N, N2]: where a row of X equals a row of X2."""
    equal = (tf.equal(X[:, d, None], X2[None, :, d]) for d in range(columns))
    return functools.reduce(tf.logical_and, equal)
