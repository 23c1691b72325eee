"""Kernel matrices in NumPy, with their derivatives written out.

Tracing a graph takes longer than a whole small fit, so the common kernels go this way: squared
exponential, Matern 5/2 and 3/2, linear, polynomial, constant and white, their sums and products.

A term maps z to its matrix K [N, N] and a function `rows(M, out)`, which adds
sum_j M_ij dK_ij / dz to row i of out [N, len(z)]. The gradient and the curvature both follow.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import gpflow
import numpy as np
from gpflow import kernels
from scipy.linalg import blas

from .._prior.forms import DefaultKernel, KernelForm, Link, LinkForm
from .._prior.likeness import features, owners
from .coordinates import Coordinates, NoClosedForm, Reader

Derivative = Callable[[np.ndarray, np.ndarray], None]
Term = Callable[[np.ndarray], tuple[np.ndarray, Derivative]]
# From -r^2 / 2, which it may overwrite, to the correlation and its derivative in that.
Profile = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _squared_exponential(exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (np.exp(exponent, out=exponent),) * 2


def _matern52(exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    r = np.sqrt(np.maximum(-10 * exponent, 0))
    decay = np.exp(-r)
    return (1 + r * (1 + r / 3)) * decay, 5 / 3 * (1 + r) * decay


def _matern32(exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    r = np.sqrt(np.maximum(-6 * exponent, 0))
    decay = np.exp(-r)
    return (1 + r) * decay, 3 * decay


_PROFILES: dict[object, Profile] = {
    kernels.SquaredExponential: _squared_exponential,
    kernels.Matern52: _matern52,
    kernels.Matern32: _matern32,
    KernelForm.MATERN52: _matern52,
    KernelForm.MATERN32: _matern32,
}


def _times(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return A @ B by SciPy's BLAS, as LAPACK is; NumPy's own threads would fight with those."""
    return blas.dgemm(1.0, B.T, A.T).T


def correlation(profile: Profile, lengthscales: Reader, X: np.ndarray) -> Term:
    """Return a stationary kernel of variance 1."""
    X = X - X.mean(axis=0)

    @functools.lru_cache(maxsize=1)  # scans and sums leave most lengthscales as they were
    def at(scales: bytes) -> tuple[np.ndarray, Derivative]:
        A, ones = X / np.frombuffer(scales), np.ones((len(X), 1))
        half = -0.5 * np.sum(A**2, axis=1, keepdims=True)
        K, slope = profile(_times(np.hstack([A, half, ones]), np.hstack([A, ones, half]).T))

        def rows(M: np.ndarray, out: np.ndarray) -> None:
            # dK_ij / d log l_d = slope_ij (A_id - A_jd)^2, expanded to avoid an N x N x D array.
            W = M * slope
            W.flat[:: len(W) + 1] = 0.0
            sums, D = _times(W, np.hstack([A, A**2, ones])), A.shape[1]
            lengthscales.add(out, sums[:, -1:] * A**2 - 2 * A * sums[:, :D] + sums[:, D:-1])

        return K, rows

    return lambda z: at(lengthscales(z).tobytes())


def polynomial(variance: Reader, offset: Reader, degree: float, X: np.ndarray) -> Term:
    """Return (offset + sum_d variance_d x_d x'_d)^degree."""

    def term(z: np.ndarray) -> tuple[np.ndarray, Derivative]:
        inner = offset(z) + _times(X * variance(z), X.T)

        def rows(M: np.ndarray, out: np.ndarray) -> None:
            W = M * degree * inner ** (degree - 1)
            variance.add(out, variance(z) * X * _times(W, X))
            offset.add(out, offset(z) * W.sum(axis=1, keepdims=True))

        return inner**degree, rows

    return term


def fixed(K: np.ndarray) -> Term:
    """Return a term without parameters."""
    return lambda z: (K, lambda M, out: None)


def scaled(variance: Reader, unit: Term, share: float = 1.0) -> Term:
    """Return share * variance * unit."""

    def term(z: np.ndarray) -> tuple[np.ndarray, Derivative]:
        (K, unit_rows), factor = unit(z), share * variance(z).item()

        def rows(M: np.ndarray, out: np.ndarray) -> None:
            own = np.zeros_like(out)
            variance.add(own, np.einsum("ij,ij->i", M, K)[:, None])
            unit_rows(M, own)
            out += factor * own

        return factor * K, rows

    return term


def total(parts: Sequence[Term]) -> Term:
    """Return the sum of terms."""

    def term(z: np.ndarray) -> tuple[np.ndarray, Derivative]:
        matrices, derivatives = zip(*(part(z) for part in parts), strict=True)

        def rows(M: np.ndarray, out: np.ndarray) -> None:
            for derivative in derivatives:
                derivative(M, out)

        return functools.reduce(operator.iadd, matrices[1:], matrices[0].copy()), rows

    return parts[0] if len(parts) == 1 else term


def product(first: Term, second: Term) -> Term:
    """Return the product of two terms."""

    def term(z: np.ndarray) -> tuple[np.ndarray, Derivative]:
        (A, rows_a), (B, rows_b) = first(z), second(z)

        def rows(M: np.ndarray, out: np.ndarray) -> None:
            rows_a(M * B, out)
            rows_b(M * A, out)

        return A * B, rows

    return term


def of_kernel(
    kernel: gpflow.kernels.Kernel, at: Coordinates, X: np.ndarray, form: KernelForm | None = None
) -> Term:
    """Return the term of a kernel at X [N, D], or of a default kernel in another `form`."""
    kind = type(kernel)
    if kind in (kernels.Sum, kernels.Product):
        parts = [of_kernel(part, at, X) for part in kernel.kernels]
        return total(parts) if kind is kernels.Sum else functools.reduce(product, parts)
    X = X[:, kernel.active_dims]
    if kind is DefaultKernel:
        return _default(kernel, KernelForm(int(kernel.form)) if form is None else form, at, X)
    if kind in _PROFILES:
        unit = correlation(_PROFILES[kind], at.reader(kernel.lengthscales), X)
        return scaled(at.reader(kernel.variance), unit)
    if kind in (kernels.Linear, kernels.Polynomial):
        offset, degree = getattr(kernel, "offset", 0.0), getattr(kernel, "degree", 1)
        return polynomial(at.reader(kernel.variance), at.reader(offset), float(degree), X)
    if kind in (kernels.Constant, kernels.White):
        matrix = np.eye(len(X)) if kind is kernels.White else np.ones((len(X), len(X)))
        return scaled(at.reader(kernel.variance), fixed(matrix))
    raise NoClosedForm


def _default(kernel: DefaultKernel, form: KernelForm, at: Coordinates, X: np.ndarray) -> Term:
    profile = _PROFILES.get(form, _squared_exponential)
    F, owner = np.asarray(features(kernel.likeness, X)), owners(kernel.likeness, X.shape[1])
    unit = correlation(profile, at.reader(kernel.lengthscales)[owner], F)
    parts = [scaled(at.reader(kernel.variance), unit)]
    if form is KernelForm.ADDITIVE:
        each, inputs = at.reader(kernel.additive_lengthscales), range(X.shape[1])
        curves = [correlation(profile, each[d : d + 1], F[:, owner == d]) for d in inputs]
        parts.append(scaled(at.reader(kernel.additive_variance), total(curves), 1 / len(inputs)))
    if form is KernelForm.QUADRATIC:
        A = np.asarray(kernel.with_one(X))
        parts.append(scaled(at.reader(kernel.quadratic_variance), fixed(_times(A, A.T) ** 2)))
    if np.any(kernel.gaps):
        gaps = np.polyval(kernel.gaps.numpy().T, np.asarray(kernel.centred(X)))
        parts.append(fixed(_times(gaps, gaps.T)))
    return total(parts)


def of_link(link: Link, form: LinkForm, at: Coordinates, X: np.ndarray, u: np.ndarray) -> Term:
    """Return the term of a link at X [N, D], where the level below has the mean u [N, 1]."""
    lengthscales, u = at.reader(link.lengthscales), np.asarray(link.centred(u))
    inputs = X if form is LinkForm.VARYING else np.hstack([X, u])
    lengthscales = lengthscales[owners(link.likeness, inputs.shape[1])]
    unit = correlation(
        _squared_exponential, lengthscales, np.asarray(features(link.likeness, inputs))
    )
    unit = product(fixed(u * u.T), unit) if form is LinkForm.VARYING else unit
    return scaled(at.reader(link.variance), unit)
