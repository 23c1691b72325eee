"""The default kernel and link. Which form each has is a value, so `fit` only assigns variables.
A new form needs its NumPy twin in _fitting/terms.py, and its priors in _fitting/space.py.

Where a graph cannot know the form, it computes every part and multiplies those that are off by
zero. Branches would take many times as long to trace and to differentiate.
"""

import enum
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from . import matrices
from .likeness import Likeness, features, owners, per_feature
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


def _on(form: Any, value: enum.IntEnum) -> Any:
    """Return 1 where the form is `value` and else 0: a float if that is known, or a tensor."""
    if tf.executing_eagerly() or not tf.is_tensor(form):
        return float(int(form) == value)
    return tf.cast(tf.equal(form, value.value), tf.float64)


def _maybe(on: Any) -> bool:
    return tf.is_tensor(on) or bool(on)


def _state(value: Any) -> tf.Variable:
    return tf.Variable(value, dtype=tf.float64, trainable=False)


class DefaultKernel(gpflow.kernels.Stationary):
    """A squared exponential with a lengthscale per input, until `fit` gives it another form.

    Attributes:
        form: a `KernelForm`.
        gaps: [D, FEW_SETTINGS + 1], a polynomial in each centred input, zero at its few
            settings. Each enters with a standard normal weight, about which the rows say
            nothing.
        likeness: of the inputs' categories, if there are any.
    """

    likeness: Likeness | None = None

    def __init__(
        self, variance: float, centre: np.ndarray, spans: np.ndarray, likeness: Likeness | None
    ) -> None:
        super().__init__(variance, typical_lengthscales(spans), active_dims=slice(0, len(spans)))
        spans = np.where(spans > 0, spans, 1.0)
        self.likeness = likeness
        self.form = _state(KernelForm.SQUARED_EXPONENTIAL.value)
        self.additive_variance = _state(variance)
        few = len(spans) <= MOST_INPUTS_FOR_PARTS
        self.additive_lengthscales = _state(spans / 2) if few else None
        self.quadratic_variance = _state(variance)
        self.gaps = _state(np.zeros((len(spans), FEW_SETTINGS + 1)))
        self.centre = tf.constant(centre, tf.float64)
        self.radius = tf.constant(spans / 2 * np.sqrt(len(spans)), tf.float64)

    def centred(self, X: tf.Tensor) -> tf.Tensor:
        """Map inputs [..., D] so that the data's box is within the unit ball."""
        return tf.subtract(X, self.centre) / self.radius

    def _gaps(self, X: tf.Tensor) -> tf.Tensor:
        return tf.math.polyval(tf.unstack(self.gaps, FEW_SETTINGS + 1, 1), self.centred(X))

    def with_one(self, X: tf.Tensor) -> tf.Tensor:
        """Return the centred features of X [..., D] and a one, whose products make a quadratic."""
        centre, radius = (per_feature(self.likeness, v) for v in (self.centre, self.radius))
        centred = tf.subtract(features(self.likeness, X), centre) / radius
        return tf.concat([centred, tf.ones_like(X[..., :1])], axis=-1)

    def _curves(self, A: tf.Tensor, B: tf.Tensor, inputs: int) -> list[tf.Tensor]:
        """Return a squared exponential [N, N2] in each input, from the features A and B."""
        scales = 2**0.5 * per_feature(self.likeness, self.additive_lengthscales)
        A, B, owner = A / scales, B / scales, owners(self.likeness, inputs)

        def curve(own: np.ndarray) -> tf.Tensor:
            if len(own) == 1:
                return tf.exp(-tf.math.squared_difference(A[:, own[0], None], B[:, own[0]]))
            a, b = (tf.gather(Z, own, axis=1) for Z in (A, B))
            return tf.exp(-matrices.squared_distance(1.0, a, b))

        return [curve(np.flatnonzero(owner == d)) for d in range(inputs)]

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance [..., N, ..., N2] of X [..., N, D] and X2 [..., N2, D]."""
        X, other = tf.convert_to_tensor(X), tf.convert_to_tensor(X if X2 is None else X2)
        if X.shape.rank != 2 or other.shape.rank != 2:
            return matrices.over_batches(self.K, X, X2)
        _, five, three, additive, quadratic = (_on(self.form, form) for form in KernelForm)
        A, B = features(self.likeness, X), features(self.likeness, other)
        lengthscales = per_feature(self.likeness, self.lengthscales)
        if _maybe(five + three):
            r2 = matrices.squared_distance(lengthscales, A, None if X2 is None else B)
            r = (5**0.5 * five + 3**0.5 * three) * tf.sqrt(tf.maximum(r2, 1e-36))
            K = (
                self.variance
                * (1 + r + 5 / 3 * five * r2)
                * tf.exp((five + three - 1) / 2 * r2 - r)
            )
        else:
            K = matrices.squared_exponential(self.variance, lengthscales, A, B)
        if _maybe(additive) and self.additive_lengthscales is not None:
            curves = self._curves(A, B, X.shape[1])
            K += additive * self.additive_variance / len(curves) * tf.add_n(curves)
        if _maybe(quadratic):
            inner = tf.matmul(self.with_one(X), self.with_one(other), transpose_b=True)
            K += quadratic * self.quadratic_variance * tf.square(inner)
        if self.gaps is not None:
            K += tf.matmul(self._gaps(X), self._gaps(other), transpose_b=True)
        return K

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance [..., N] at X [..., N, D]."""
        X = tf.convert_to_tensor(X)
        variance = self.variance * tf.ones_like(X[..., 0])
        variance += _on(self.form, KernelForm.ADDITIVE) * self.additive_variance
        if _maybe(quadratic := _on(self.form, KernelForm.QUADRATIC)):
            square = tf.reduce_sum(self.with_one(X) ** 2, axis=-1)
            variance += quadratic * self.quadratic_variance * square**2
        return variance if self.gaps is None else variance + tf.reduce_sum(self._gaps(X) ** 2, -1)


class Link(gpflow.Module):
    """What a level takes from the one below beyond rho: a GP in the inputs and that level's mean u.

    Attributes:
        form: a `LinkForm`. A factor that varies has the kernel u u' k(x, x'), and a nonlinear link
            k((x, u), (x', u')), each with a squared exponential k.
        lengthscales: [D + 1], the last for u.
    """

    likeness: Likeness | None = None

    def __init__(
        self, inputs: int, centre: float, spread: float, likeness: Likeness | None
    ) -> None:
        """u is measured from `centre`, in units of `spread`."""
        super().__init__()
        self.likeness = likeness
        self.centre, self.spread = tf.constant(centre, tf.float64), tf.constant(spread, tf.float64)
        self.form = _state(LinkForm.FACTOR.value)
        self.variance = _state(1.0)
        self.lengthscales = _state(np.ones(inputs + 1))

    def centred(self, u: tf.Tensor) -> tf.Tensor:
        """Standardise values of the level below."""
        return tf.subtract(u, self.centre) / self.spread

    def _parts(self, A: tf.Tensor, B: tf.Tensor) -> tuple[tf.Tensor, Any, Any]:
        _, varying, nonlinear = (_on(self.form, form) for form in LinkForm)
        A, B = (tf.concat([Z[:, :-1], nonlinear * self.centred(Z[:, -1:])], axis=1) for Z in (A, B))
        A, B = (features(self.likeness, Z) for Z in (A, B))
        lengthscales = per_feature(self.likeness, self.lengthscales)
        return matrices.squared_exponential(self.variance, lengthscales, A, B), varying, nonlinear

    def covariance(self, A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
        """Return that [N, N2] of A [N, D + 1] and B [N2, D + 1], whose last column is u."""
        k, varying, nonlinear = self._parts(A, B)
        return k * (nonlinear + varying * self.centred(A[:, -1:]) * self.centred(B[:, -1]))

    def variances(self, u: tf.Tensor) -> tf.Tensor:
        """Return the variance [N] at values u [N]."""
        _, varying, nonlinear = (_on(self.form, form) for form in LinkForm)
        return self.variance * (nonlinear + varying * self.centred(u) ** 2)

    def slope(self, A: tf.Tensor, B: tf.Tensor, alpha: tf.Tensor) -> tf.Tensor:
        """Return the slope [N2] in B's u of the mean that has coefficients alpha [N, 1] at A."""
        k, varying, nonlinear = self._parts(A, B)
        a, b = self.centred(A[:, -1:]), self.centred(B[:, -1])
        sums = tf.matmul(k, tf.concat([alpha * a, alpha], axis=1), transpose_a=True)
        pull = (sums[:, 0] - b * sums[:, 1]) / self.lengthscales[-1] ** 2
        return (varying * sums[:, 0] + nonlinear * pull) / self.spread
