"""The default kind of level in NumPy, with its gradient written out.

Tracing a graph takes longer than a whole small fit. So a squared exponential kernel with a constant
mean, a constant rho and default priors goes this way, and everything else by autodiff.
"""

from typing import Any

import gpflow
import numpy as np
import tensorflow_probability as tfp
from scipy.linalg import blas

from .._numerics.linalg import noise_floor
from .._prior.distributions import ARGUMENTS, log_prob_and_slope
from .._prior.process import Level
from .conditional import Sample, Terms
from .coordinates import Coordinates


def applies(level: Level, coordinates: Coordinates) -> bool:
    """Say whether `ClosedForm` covers the level and its free parameters."""
    if (
        type(level.kernel) is not gpflow.kernels.SquaredExponential
        or type(level.mean_function) not in (gpflow.functions.Constant, gpflow.functions.Zero)
        or level.nonlinear
        or callable(level.rho)
    ):
        return False
    linear = [level.rho, getattr(level.mean_function, "c", None)]
    for p in coordinates.parameters:
        is_linear = any(p is other for other in linear)
        if (
            not isinstance(
                coordinates.bijector(p), tfp.bijectors.Identity if is_linear else tfp.bijectors.Exp
            )
            or not (p.prior is None or type(p.prior) in ARGUMENTS)
            or p.prior_on != gpflow.base.PriorOn.CONSTRAINED
        ):
            return False
        # The only hyperprior known here is the default one.
        arguments = {} if p.prior is None else p.prior.parameters
        if any(
            name != "factor" and len(coordinates.of(value)) for name, value in arguments.items()
        ):
            return False
    return True


class _Reader:
    """Reads a value from z if it is a free parameter, and sends its gradient back there."""

    def __init__(self, value: Any, coordinates: Coordinates) -> None:
        self._positions = coordinates.of(value)
        self._logarithm = len(coordinates.of(value, logarithms=True)) > 0
        self._fixed = None if len(self._positions) else np.ravel(np.asarray(value, float))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if self._fixed is not None:
            return self._fixed
        return np.exp(z[self._positions]) if self._logarithm else z[self._positions]

    def add_slope(self, total: np.ndarray, z: np.ndarray, slope: Any) -> None:
        """Add a derivative in the value to the gradient `total` in z."""
        if self._fixed is None:
            slope = np.sum(slope) if len(self._positions) == 1 else slope
            total[self._positions] += slope * self(z) if self._logarithm else slope


class ClosedForm:
    """The same function of z as `conditional.Autodiff`."""

    def __init__(self, level: Level, coordinates: Coordinates, sample: Sample) -> None:
        def reader(value: Any) -> _Reader:
            return _Reader(0.0 if value is None else value, coordinates)

        kernel = level.kernel
        self._lengthscales, self._variance = reader(kernel.lengthscales), reader(kernel.variance)
        self._mean = reader(getattr(level.mean_function, "c", None))
        self._noise, self._rho, self._unit = (
            reader(level.noise_variance),
            reader(level.rho),
            float(level._unit),
        )
        self._priors = [
            (
                reader(p),
                type(p.prior),
                {name: reader(getattr(p.prior, name)) for name in ARGUMENTS[type(p.prior)]},
            )
            for p in coordinates.parameters
            if p.prior is not None
        ]
        X, self._Y, self._known_noise = map(np.asarray, sample.rows)
        self._X = (X - X.mean(axis=0))[:, kernel.active_dims]
        self._mu = 0 * self._Y if sample.below_mean is None else np.asarray(sample.below_mean)
        self._Sigma = (
            None if sample.below_covariance is None else np.asarray(sample.below_covariance)
        )
        self._floor = float(noise_floor(len(X)))
        below = sample.below_round_off
        self._round_off_below = 0.0 if below is None else float(np.mean(below))
        self._own = np.empty((len(X), len(X)))
        self._resolution = float(sample.resolution)

    def terms(self, z: np.ndarray) -> Terms:
        """Evaluate at z. The result holds until the next call, which reuses its memory."""
        variance, rho = self._variance(z).item(), self._unit * self._rho(z).item()
        A = self._X / self._lengthscales(z)
        half_square, ones = -0.5 * np.sum(A**2, axis=1), np.ones(len(A))
        left, right = (
            np.column_stack([A, half_square, ones]),
            np.column_stack([A, ones, half_square]),
        )
        own = blas.dgemm(1.0, right, left, c=self._own.T, trans_b=True, overwrite_c=True).T
        np.exp(own, out=own)
        own *= variance
        K = own if self._Sigma is None else own + rho**2 * self._Sigma
        floor = self._floor * variance + rho**2 * self._round_off_below + self._resolution
        diagonal = own.diagonal().copy()
        K.flat[:: len(K) + 1] += self._noise(z) + self._known_noise + floor
        log_prior, prior_slope = self._log_prior(z)

        def pull_back(G: np.ndarray, alpha: np.ndarray) -> np.ndarray:
            total, trace = prior_slope.copy(), G.trace()
            slope = np.sum(alpha * self._mu) + 2 * rho * self._round_off_below * trace
            if self._Sigma is not None:
                slope += 2 * rho * np.einsum("ij,ij->", G, self._Sigma)
            self._rho.add_slope(total, z, self._unit * slope)
            self._mean.add_slope(total, z, alpha.sum(axis=0))
            self._noise.add_slope(total, z, trace)
            on_diagonal = np.sum(G.diagonal() * diagonal)
            G *= own
            np.fill_diagonal(G, 0.0)
            # d own_ij / d log l_d = own_ij (A_id - A_jd)^2, expanded to avoid an N x N x D array.
            GA = blas.dgemm(1.0, G.T, np.column_stack([A, A**2, ones]), trans_a=True)
            products, squares, sums = GA[:, : A.shape[1]], GA[:, A.shape[1] : -1], GA[:, -1:]
            stretch = np.sum(sums * A**2 - 2 * A * products + squares, axis=0)
            self._lengthscales.add_slope(total, z, stretch / self._lengthscales(z))
            self._variance.add_slope(
                total, z, (sums.sum() + on_diagonal) / variance + self._floor * trace
            )
            return -total

        return Terms(K, self._Y - rho * self._mu - self._mean(z), floor, log_prior, pull_back)

    def _log_prior(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        total, gradient = 0.0, np.zeros_like(z)
        for read, kind, readers in self._priors:
            x, values = read(z), {name: reader(z) for name, reader in readers.items()}
            log_prob, slope = log_prob_and_slope(kind, x, values)
            total += log_prob.sum()
            read.add_slope(gradient, z, slope)
            if "factor" in readers:  # the density depends on x / factor
                readers["factor"].add_slope(gradient, z, -slope * x / values["factor"])
        return total, gradient
