"""The Gaussian log density, with a gradient that does not pass through a Cholesky factorisation.

The covariance comes as the blocks of its lower triangle, row by row, and a diagonal to add: joining
them in TensorFlow would copy the matrix several times on the way in and again on the way back.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from . import linalg


def log_density(
    blocks: Sequence[tf.Tensor],
    diagonal: tf.Tensor,
    R: tf.Tensor,
    prior_variance: tf.Tensor,
    backend: str,
) -> tf.Tensor:
    """Return log N(R | 0, K + diag(diagonal)), summed over the columns of R [N, P].

    `blocks` lists K_00, K_10, K_11, K_20, ... Jitter is relative to `prior_variance` [N].
    """
    prior_variance = tf.stop_gradient(prior_variance)
    if not linalg.use_lapack(backend):
        return _in_tensorflow(prior_variance, R, diagonal, *blocks)

    # With a tape the gradient is all but sure to be wanted, and can take the factor's memory.
    at_once = linalg.on_tape()
    forward, backward = (functools.partial(f, at_once) for f in (_forward, _backward))

    @tf.custom_gradient
    def density(*inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        shapes = [tensor.shape for tensor in inputs]
        value, kept, alpha = _on_host(
            forward, [prior_variance, *inputs], [(), (None, None), shapes[0]]
        )

        @tf.custom_gradient
        def gradient(upstream: tf.Tensor, *inputs: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
            sizes = tf.stack([tf.shape(block) for block in inputs[2:]])
            slopes = _on_host(backward, [upstream, kept, alpha, sizes], shapes)
            return slopes, lambda *weights: _curvature(prior_variance, upstream, inputs, weights)

        return value, lambda upstream: gradient(upstream, *inputs)

    return density(R, diagonal, *blocks)


def _places(count: int) -> list[tuple[int, int]]:
    """Return the block row and column of each of `count` blocks."""
    pairs = ((i, j) for i in itertools.count() for j in range(i + 1))
    return list(itertools.islice(pairs, count))


def _windows(shapes: Any) -> list[tuple[slice, slice]]:
    """Return where each block lies in the whole matrix."""
    places = _places(len(shapes))
    edges = np.cumsum(
        [0, *(shape[0] for shape, (i, j) in zip(shapes, places, strict=True) if i == j)]
    )
    return [(slice(edges[i], edges[i + 1]), slice(edges[j], edges[j + 1])) for i, j in places]


def _forward(
    at_once: bool,
    prior_variance: np.ndarray,
    R: np.ndarray,
    diagonal: np.ndarray,
    *blocks: np.ndarray,
) -> list[Any]:
    def assembled() -> np.ndarray:
        K = np.empty((len(R), len(R)))  # LAPACK does not read above the diagonal
        for window, block in zip(_windows([block.shape for block in blocks]), blocks, strict=True):
            K[window] = block
        K.flat[:: len(K) + 1] += diagonal
        return K

    L = linalg.factor(assembled, prior_variance)
    if L is None:  # as TensorFlow's Cholesky does, which lets an optimiser step back
        L = np.full((len(R), len(R)), np.nan)
    value, alpha = linalg.density_from_factor(L, R)
    return [value, linalg.density_gradient(L, alpha) if at_once else L, alpha]


def _backward(
    at_once: bool, upstream: np.ndarray, kept: np.ndarray, alpha: np.ndarray, shapes: np.ndarray
) -> list[Any]:
    G = kept if at_once else linalg.density_gradient(kept.copy(), alpha)
    return [
        -upstream * alpha,
        upstream * G.diagonal(),
        *(upstream * G[window] for window in _windows(shapes)),
    ]


def _in_tensorflow(
    prior_variance: tf.Tensor, R: tf.Tensor, diagonal: tf.Tensor, *blocks: tf.Tensor
) -> tf.Tensor:
    at = dict(zip(_places(len(blocks)), blocks, strict=True))
    levels = range(max(at)[0] + 1)
    K = tf.concat(
        [
            tf.concat([at[i, j] if j <= i else tf.transpose(at[j, i]) for j in levels], 1)
            for i in levels
        ],
        0,
    )
    L = linalg.cholesky(
        tf.linalg.set_diag(K, tf.linalg.diag_part(K) + diagonal), prior_variance, "tensorflow"
    )
    return linalg.whitened_density(L, tf.linalg.triangular_solve(L, R))


def _curvature(
    prior_variance: tf.Tensor,
    upstream: tf.Tensor,
    inputs: Sequence[tf.Tensor],
    weights: Sequence[tf.Tensor],
) -> Any:
    """Differentiate the gradient, in TensorFlow: second derivatives are rare but must be right."""
    upstream, *inputs = sources = [tf.identity(tensor) for tensor in (upstream, *inputs)]
    with tf.GradientTape() as outer:
        outer.watch(sources)
        with tf.GradientTape() as inner:
            inner.watch(inputs)
            value = upstream * _in_tensorflow(prior_variance, *inputs)
        slopes = inner.gradient(value, inputs)
        # LAPACK's gradient of a diagonal block is all in its lower triangle.
        for k, (i, j) in enumerate(_places(len(inputs) - 2), start=2):
            if i == j:
                lower = 2 * tf.linalg.band_part(slopes[k], -1, 0)
                slopes[k] = tf.linalg.set_diag(lower, tf.linalg.diag_part(slopes[k]))
    return outer.gradient(slopes, sources, output_gradients=list(weights))


def _on_host(function: Callable[..., Any], inputs: list[Any], shapes: list[Any]) -> list[tf.Tensor]:
    inputs = [tf.stop_gradient(tensor) for tensor in inputs]
    outputs = tf.numpy_function(function, inputs, [tf.float64] * len(shapes), stateful=False)
    return [tf.ensure_shape(t, s) for t, s in zip(outputs, shapes, strict=True)]
