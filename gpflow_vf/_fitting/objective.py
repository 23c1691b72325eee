"""The loss of one level: minus the log density of its rows given those below, and its priors."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._numerics import linalg
from .._prior.process import Level
from . import closed_form
from .conditional import Autodiff, Sample, Terms
from .coordinates import Coordinates


class Value(NamedTuple):
    """The loss, the quadratic form R^T K^-1 R within it, and the noise too small to matter."""

    loss: float
    quadratic: float
    floor: float


class LeftOut(NamedTuple):
    """Each row's squared error [N] given the others, averaged over outputs, and precision [N]."""

    squares: np.ndarray
    precision: np.ndarray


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

    def _factor(self, z: np.ndarray) -> tuple[np.ndarray | None, Terms]:
        terms = self._source.terms(z)
        np.copyto(self._work, terms.K)
        return linalg.try_factor(self._work), terms

    @np.errstate(all="ignore")  # a wild step overflows, and is then rejected
    def _evaluate(self, z: np.ndarray, differentiate: bool) -> tuple[Value, np.ndarray]:
        L, (_, R, floor, log_prior, pull_back) = self._factor(z)
        slope = np.zeros_like(z)
        if L is None:
            return REJECTED._replace(floor=floor), slope
        density, alpha = linalg.density_from_factor(L, R)
        if not np.isfinite(density + log_prior):
            return REJECTED, slope
        if differentiate:
            slope = pull_back(linalg.density_gradient(L, alpha), alpha)
        return Value(-float(density + log_prior), float(np.sum(R * alpha)), floor), slope

    def value(self, z: np.ndarray) -> Value:
        """Evaluate at z by one Cholesky factorisation."""
        return self._evaluate(z, differentiate=False)[0]

    @np.errstate(all="ignore")
    def leave_one_out(self, z: np.ndarray) -> LeftOut:
        """Predict each row from the others; a failed factorisation gives infinite errors."""
        L, (_, R, *_) = self._factor(z)
        if L is None:
            return LeftOut(np.full(len(R), np.inf), np.full(len(R), np.nan))
        alpha = linalg.density_from_factor(L, R)[1]
        inverse = lapack.dtrtri(L.T, lower=False, overwrite_c=True)[0]
        precision = np.einsum("ij,ij->i", inverse, inverse)
        return LeftOut(np.mean(alpha**2, axis=1) / precision**2, precision)

    def last_variance(self, z: np.ndarray, rows: int) -> float:
        """Return the mean variance of the sample's last `rows` rows given the others, or NaN."""
        L, _ = self._factor(z)
        return np.nan if L is None else float(np.sum(L[-rows:, -rows:] ** 2)) / rows

    def with_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient; a failed factorisation gives an infinite loss."""
        value, slope = self._evaluate(z, differentiate=True)
        return value.loss, slope
