"""Whatever has no closed form goes through TensorFlow: other kernels, functions and priors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from .._numerics.tracing import Traced
from .._prior import matrices
from .._prior.level import Level
from .coordinates import Coordinates, Decoder
from .terms import Derivative, Term

Part = Callable[[Level, tf.Tensor], tf.Tensor]


def _value(part: Part, decoder: Decoder, width: int, X: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
    return tf.convert_to_tensor(part(decoder(z), tf.ensure_shape(X, [None, width])))


def _derivative(
    part: Part, decoder: Decoder, width: int, X: tf.Tensor, z: tf.Tensor, direction: tf.Tensor
) -> tf.Tensor:
    # The gradient is linear in its weights, so its gradient in those is the forward derivative.
    value = _value(part, decoder, width, X, z)
    weights = tf.zeros_like(value)
    (gradient,) = tf.gradients(value, z, weights, unconnected_gradients="zero")
    gradient = tf.convert_to_tensor(gradient)
    (derivative,) = tf.gradients(gradient, weights, direction, unconnected_gradients="zero")
    return tf.convert_to_tensor(derivative)


class Autodiff:
    """`part(level, X)` as a function of z, on whose `positions` alone it depends."""

    def __init__(self, part: Part, at: Coordinates, positions: np.ndarray, X: np.ndarray) -> None:
        self._positions = positions
        self._value, self._derivative = (
            Traced(function, part, at.decoder, X.shape[1], tf.constant(X))
            for function in (_value, _derivative)
        )

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self._value(z))

    def derivatives(self, z: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each position with the derivative in it."""
        for i in self._positions:
            yield i, np.asarray(self._derivative(z, (np.arange(len(z)) == i).astype(float)))


@dataclass(frozen=True)
class _KernelMatrix:
    form: np.ndarray | None  # a tensor in the graph, so that all forms share one

    def __call__(self, level: Level, X: tf.Tensor) -> tf.Tensor:
        if self.form is not None:
            level.kernel.form = self.form
        return matrices.matrix(level.kernel, X)


def kernel_term(at: Coordinates, positions: np.ndarray, X: np.ndarray, form: int | None) -> Term:
    """Return the term of any kernel, or of the default one in another `form`."""
    matrix = Autodiff(
        _KernelMatrix(None if form is None else np.array(float(form))), at, positions, X
    )

    def term(z: np.ndarray) -> tuple[np.ndarray, Derivative]:
        def rows(M: np.ndarray, out: np.ndarray) -> None:
            for i, derivative in matrix.derivatives(z):
                out[:, i] += np.einsum("ij,ij->i", M, derivative)

        return matrix(z), rows

    return term


def _log_prior(
    decoder: Decoder, among: tuple[int, ...], jacobian: bool, z: tf.Tensor
) -> list[tf.Tensor]:
    value = decoder.log_prior(z, among, jacobian)
    return [value, tf.convert_to_tensor(tf.gradients(value, z, unconnected_gradients="zero")[0])]


def log_prior(at: Coordinates, among: tuple[int, ...], jacobian: bool) -> Traced:
    """Return a function from z to the log prior of some parameters, and its gradient."""
    return Traced(_log_prior, at.decoder, among, jacobian)
