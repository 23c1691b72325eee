"""A rough GP in NumPy, quick enough to fit dozens of times: it compares ways to encode a table.

A level's outputs are rho times the level below, plus a constant, a Matern 5/2 process and noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from .._numerics.linalg import density_gradient
from .._prior import priors
from .._prior.distributions import bell

_NOISE_LIMITS, _START_NOISE = (1e-8, 10.0), 1e-2  # as shares of the signal
_LONGEST_STRETCH = 8.0  # in a logarithm
_LEAST_VARIANCE = 1e-16
_ITERATIONS = 25


class Estimate(NamedTuple):
    """A pilot's optimum.

    Attributes:
        z: logarithms of each input's lengthscale over the common one, of that, and of the noise.
        loss: minus the log density of all outputs, and of z.
        surprise: the part of the loss that is z's, from zero at the prior's mode.
    """

    z: np.ndarray
    rho: float
    variance: float
    loss: float
    surprise: float


def _matern(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation [..., N, M] plus a constant, and its slope in -r^2 / 2."""
    squares = (A**2).sum(-1)[..., :, None] + (B**2).sum(-1)[..., None, :]
    r = np.sqrt(np.maximum(5 * (squares - 2 * A @ B.swapaxes(-1, -2)), 0.0))
    decay = np.exp(-r)
    return (1 + r * (1 + r / 3)) * decay + 1, 5 / 3 * (1 + r) * decay


class Pilot:
    """The rows of one level, by their `features` [N, F], and `typical` lengthscales [D].

    `owners` [F] is the input of each feature. An infinite lengthscale leaves an input out.
    """

    def __init__(self, features: np.ndarray, owners: np.ndarray, typical: np.ndarray) -> None:
        self._centre, self._owners, self._typical = features.mean(axis=0), owners, typical
        self._features = features

    def lengthscales(self, z: np.ndarray) -> np.ndarray:
        """Return them [D]."""
        return self._typical * np.exp(z[:-2] + z[-2])

    def _scaled(self, z: np.ndarray, features: np.ndarray) -> np.ndarray:
        return (features - self._centre) / self.lengthscales(z)[self._owners]

    def _factor(self, z: np.ndarray) -> tuple[tuple[np.ndarray, bool], np.ndarray, np.ndarray]:
        A = self._scaled(z, self._features)
        K, slope = _matern(A, A)
        K.flat[:: len(K) + 1] = 2 + np.exp(z[-1])
        return cho_factor(K.T, overwrite_a=True, check_finite=False), A, slope

    def _at(self, z: np.ndarray, Y: np.ndarray, low: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """Return the best rho and variance at z, and the loss's gradient."""
        (factor, A, slope), P = self._factor(z), Y.shape[1]
        alpha, below = np.hsplit(cho_solve(factor, np.hstack([Y, low]), check_finite=False), 2)
        rho = np.sum(alpha * low) / (np.sum(below * low) + 1e-300)
        alpha = alpha - rho * below
        variance = np.mean(alpha * (Y - rho * low)) + _LEAST_VARIANCE
        loss = Y.size / 2 * (1 + np.log(variance)) + P * np.log(factor[0].diagonal()).sum()

        G = np.tril(density_gradient(np.triu(factor[0]).T, alpha / np.sqrt(variance)))
        W = np.tril(G * slope, -1)
        each = (W.sum(axis=0) + W.sum(axis=1)) @ A**2 - 2 * np.sum(A * (W @ A), axis=0)
        each = np.bincount(self._owners, each, len(self._typical))
        gradient = -np.r_[each, each.sum(), G.trace() * np.exp(z[-1])]

        spreads = np.r_[0 * each + priors.LENGTHSCALE_SPREAD, priors.COMMON_LENGTHSCALE_SPREAD]
        u = z[:-1] / spreads
        density, weight = bell(u)
        gradient[:-1] += weight * u / spreads
        surprise = float(np.sum(bell(0 * u)[0] - density))
        return Estimate(z, rho, variance, loss + surprise, surprise), gradient

    def fitted(self, Y: np.ndarray, low: np.ndarray, near: Estimate | None = None) -> Estimate:
        """Fit outputs Y [N, P], where the level below is `low` [N, P]."""

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                estimate, gradient = self._at(z, Y, low)
            except np.linalg.LinAlgError:
                return 1e6, 0 * z
            return estimate.loss / Y.size, gradient / Y.size

        D = len(self._typical)
        start = np.r_[np.zeros(D + 1), np.log(_START_NOISE)] if near is None else near.z
        bounds = [(-_LONGEST_STRETCH, _LONGEST_STRETCH)] * (D + 1) + [np.log(_NOISE_LIMITS)]
        options = {"maxiter": _ITERATIONS, "ftol": 1e-4}
        z = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        return self._at(z, Y, low)[0]

    def solved(self, at: Estimate, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss [P] of each column of residuals R [N, P], and their coefficients."""
        factor = self._factor(at.z)[0]
        alpha, log_det = cho_solve(factor, R), 2 * np.log(factor[0].diagonal()).sum()
        quadratic = np.sum(alpha * R, axis=0) / at.variance
        return (quadratic + len(R) * np.log(at.variance) + log_det) / 2, alpha

    def mean(self, at: Estimate, alpha: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Predict [M, P] the residuals. At a row's own input, that is the row."""
        K = _matern(self._scaled(at.z, features), self._scaled(at.z, self._features))[0]
        return (K + np.exp(at.z[-1]) * (K > 2 - 1e-12)) @ alpha

    def second_moments(self, at: Estimate, R: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Return the posterior's E[f f^T] [M, M], averaged over sets of features [S, M, F]."""
        (factor, A, _), B = self._factor(at.z), self._scaled(at.z, features)
        K = _matern(B, A)[0]
        weights = cho_solve(factor, K.reshape(-1, len(A)).T).T.reshape(K.shape)
        mean, covariance = weights @ R, _matern(B, B)[0] - weights @ K.swapaxes(1, 2)
        return np.mean(mean @ mean.swapaxes(1, 2) / R.shape[1] + at.variance * covariance, axis=0)
