"""The loss of one level: minus the log density of its rows given those below, and its priors."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .. import _linalg
from .._process import Level
from . import closed_form
from .conditional import Autodiff, Sample
from .coordinates import Coordinates


class Value(NamedTuple):
    """The loss, the quadratic form R^T K^-1 R within it, and the noise too small to matter."""

    loss: float
    quadratic: float
    floor: float


REJECTED = Value(np.inf, np.nan, np.nan)


class ExactLoss:
    """The loss as a function of z. No gradient passes through the Cholesky factorisation."""

    def __init__(self, level: Level, coordinates: Coordinates, sample: Sample) -> None:
        self.count = sample.count
        self.scales_with_variance = sample.below_covariance is None and not np.any(
            sample.rows.noise
        )
        self._work = np.empty((len(sample.rows.X),) * 2)  # fresh memory is slow to touch
        self._source = (
            closed_form.ClosedForm(level, coordinates, sample)
            if closed_form.applies(level, coordinates)
            else Autodiff(coordinates.decoder, sample)
        )

    @np.errstate(all="ignore")  # a wild step overflows, and is then rejected
    def _evaluate(self, z: np.ndarray, differentiate: bool) -> tuple[Value, np.ndarray]:
        K, R, floor, log_prior, pull_back = self._source.terms(z)
        np.copyto(self._work, K)
        L, slope = _linalg.try_factor(self._work), np.zeros_like(z)
        if L is None:
            return REJECTED, slope
        density, alpha = _linalg.density_from_factor(L, R)
        if not np.isfinite(density + log_prior):
            return REJECTED, slope
        if differentiate:
            slope = pull_back(_linalg.density_gradient(L, alpha), alpha)
        return Value(-float(density + log_prior), float(np.sum(R * alpha)), floor), slope

    def value(self, z: np.ndarray) -> Value:
        """Evaluate at z by one Cholesky factorisation."""
        return self._evaluate(z, differentiate=False)[0]

    @np.errstate(all="ignore")
    def leave_one_out(self, z: np.ndarray) -> tuple[float, float]:
        """Return the mean square leave-one-out error, and how many directions of K are round-off.

        An eigenvalue counts by the share of it that is the noise floor.
        """
        K, R, floor, *_ = self._source.terms(z)
        L = _linalg.try_factor(K.copy())
        if L is None:
            return np.inf, np.nan
        alpha = _linalg.density_from_factor(L, R)[1]
        precision = np.sum(lapack.dtrtri(L.T, lower=False)[0] ** 2, axis=1)
        return float(np.mean((alpha / precision[:, None]) ** 2)), floor * float(precision.sum())

    def with_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient; a failed factorisation gives an infinite loss."""
        value, slope = self._evaluate(z, differentiate=True)
        return value.loss, slope
