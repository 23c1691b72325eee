"""The default kernel and link. Which form each has is a value, so `fit` only assigns variables."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from . import matrices
from .roles import typical_lengthscales

# Beyond this many inputs, additive and quadratic parts cost much and have too much to learn.
MOST_INPUTS_FOR_PARTS = 30
# Up to this many settings of an input cannot show what happens between them.
FEW_SETTINGS = 4


class KernelForm(enum.IntEnum):
    """The last two add a part to the squared exponential."""

    SQUARED_EXPONENTIAL = 0
    MATERN52 = 1
    MATERN32 = 2
    ADDITIVE = 3
    QUADRATIC = 4


class LinkForm(enum.IntEnum):
    """The last two add a kernel term in the value of the level below."""

    FACTOR = 0
    VARYING = 1
    NONLINEAR = 2


def switch(index: Any, branches: Sequence[Callable[[], tf.Tensor]]) -> tf.Tensor:
    """Run one branch. A graph that cannot know the index yet holds them all."""
    known = index if tf.executing_eagerly() else tf.get_static_value(index)
    if known is not None:
        return branches[int(known)]()
    return tf.switch_case(tf.cast(index, tf.int32), list(branches))


def _state(value: Any) -> tf.Variable:
    return tf.Variable(value, dtype=tf.float64, trainable=False)


class DefaultKernel(gpflow.kernels.Stationary):
    """A squared exponential with a lengthscale per input, until `fit` gives it another form.

    Attributes:
        form: a `KernelForm`.
        gaps: [D, FEW_SETTINGS + 1], a polynomial in each input that is zero at its few settings.
            Each enters with a standard normal weight, about which the rows say nothing.
    """

    def __init__(self, variance: float, centre: np.ndarray, spans: np.ndarray) -> None:
        super().__init__(variance, typical_lengthscales(spans), active_dims=slice(0, len(spans)))
        spans = np.where(spans > 0, spans, 1.0)
        self.form = _state(KernelForm.SQUARED_EXPONENTIAL.value)
        self.additive_variance = _state(variance)
        self.additive_lengthscales = _state(spans / 2)
        self.quadratic_variance = _state(variance)
        self.gaps = _state(np.zeros((len(spans), FEW_SETTINGS + 1)))
        self.centre = tf.constant(centre, tf.float64)
        self.radius = tf.constant(spans / 2 * np.sqrt(len(spans)), tf.float64)

    def _inputs(self) -> int:
        return int(self.centre.shape[0])

    def _gaps(self, X: tf.Tensor) -> tf.Tensor:
        return tf.math.polyval(tf.unstack(self.gaps, axis=1), X)

    def _with_gaps(self, K: tf.Tensor, term: Callable[[], tf.Tensor]) -> tf.Tensor:
        if self.gaps is None:
            return K
        return switch(tf.reduce_any(self.gaps != 0), [lambda: K, lambda: K + term()])

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance [..., N, ..., N2] of X [..., N, D] and X2 [..., N2, D]."""
        X, other = tf.convert_to_tensor(X), tf.convert_to_tensor(X if X2 is None else X2)
        if X.shape.rank != 2 or other.shape.rank != 2:
            return matrices.over_batches(self.K, X, X2)

        def smooth() -> tf.Tensor:
            return matrices.squared_exponential(self.variance, self.lengthscales, X, other)

        def matern(order: int) -> tf.Tensor:
            r2 = order * matrices.squared_distance(self.lengthscales, X, X2)
            r = tf.sqrt(tf.maximum(r2, 1e-36))
            return self.variance * (1 + r + r2 / 3 if order == 5 else 1 + r) * tf.exp(-r)

        def additive() -> tf.Tensor:
            A, B = (Z / (2**0.5 * self.additive_lengthscales) for Z in (X, other))
            inputs = range(self._inputs())
            parts = sum(tf.exp(-tf.math.squared_difference(A[:, d, None], B[:, d])) for d in inputs)
            return smooth() + self.additive_variance / len(inputs) * parts

        def quadratic() -> tf.Tensor:
            A, B = ((Z - self.centre) / self.radius for Z in (X, other))
            return smooth() + self.quadratic_variance * (1 + tf.matmul(A, B, transpose_b=True)) ** 2

        forms = [smooth, lambda: matern(5), lambda: matern(3), additive, quadratic]
        K = switch(self.form, forms if self._inputs() <= MOST_INPUTS_FOR_PARTS else forms[:3])
        return self._with_gaps(
            K, lambda: tf.matmul(self._gaps(X), self._gaps(other), transpose_b=True)
        )

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance [..., N] at X [..., N, D]."""
        X = tf.convert_to_tensor(X)

        def part(form: KernelForm) -> tf.Tensor:
            return tf.cast(tf.equal(self.form, form.value), tf.float64)

        square = tf.reduce_sum(((X - self.centre) / self.radius) ** 2, axis=-1)
        variance = (
            self.variance
            + part(KernelForm.ADDITIVE) * self.additive_variance
            + part(KernelForm.QUADRATIC) * self.quadratic_variance * (1 + square) ** 2
        )
        return variance if self.gaps is None else variance + tf.reduce_sum(self._gaps(X) ** 2, -1)


class Link(gpflow.Module):
    """What a level takes from the one below beyond rho: a GP in the inputs and that level's mean u.

    Attributes:
        form: a `LinkForm`. A factor that varies has the kernel u u' k(x, x'), and a nonlinear link
            k((x, u), (x', u')), each with a squared exponential k.
        lengthscales: [D + 1], the last for u.
    """

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.form = _state(LinkForm.FACTOR.value)
        self.variance = _state(1.0)
        self.lengthscales = _state(np.ones(inputs + 1))

    def added_to(self, K: tf.Tensor, A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
        """Add the covariance [N, N2] of A [N, D + 1] and B [N2, D + 1], whose last column is u."""

        def varying() -> tf.Tensor:
            lengthscales = self.lengthscales[:-1]
            k = matrices.squared_exponential(self.variance, lengthscales, A[:, :-1], B[:, :-1])
            return K + A[:, -1:] * k * B[:, -1]

        def nonlinear() -> tf.Tensor:
            return K + matrices.squared_exponential(self.variance, self.lengthscales, A, B)

        return switch(self.form, [lambda: K, varying, nonlinear])

    def variances(self, u: tf.Tensor) -> tf.Tensor:
        """Return the variance [N] at values u [N]."""
        on = tf.cast(tf.not_equal(self.form, LinkForm.FACTOR.value), tf.float64)
        varying = tf.equal(self.form, LinkForm.VARYING.value)
        return on * self.variance * tf.where(varying, u**2, tf.ones_like(u))

    def slope(self, A: tf.Tensor, B: tf.Tensor, alpha: tf.Tensor) -> tf.Tensor:
        """Return the slope [N2] in B's u of the mean that has coefficients alpha [N, 1] at A."""
        variance, lengthscales = self.variance, self.lengthscales

        def varying() -> tf.Tensor:
            k = matrices.squared_exponential(variance, lengthscales[:-1], A[:, :-1], B[:, :-1])
            return tf.matmul(k, alpha * A[:, -1:], transpose_a=True)[:, 0]

        def nonlinear() -> tf.Tensor:
            k = matrices.squared_exponential(variance, lengthscales, A, B)
            return tf.reduce_sum(alpha * k * (A[:, -1:] - B[:, -1]), 0) / lengthscales[-1] ** 2

        return switch(self.form, [lambda: tf.zeros_like(B[:, 0]), varying, nonlinear])
