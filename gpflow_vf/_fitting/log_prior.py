"""Minus the log prior of z, with its gradient and curvature."""

import gpflow
import numpy as np
from gpflow.base import PriorOn
from numpy.typing import ArrayLike

from .._prior import distributions
from .._prior.distributions import LogScalePrior, PeakAndTails
from . import autodiff
from .coordinates import Coordinates, NoClosedForm

_LEAST_CURVATURE = 1e-8  # for a coordinate with a flat prior, or none
_STEP = 1e-4


class LogPrior:
    """The default priors in NumPy, and any others through TensorFlow.

    A logarithm z_i with a default prior has `spreads[i] < inf`, and is bell-shaped around
    `centres[i]` plus the coordinate `parents[i]`, if that is not -1.
    """

    def __init__(self, at: Coordinates, size: int) -> None:
        """z has `size` entries, which may be more than `at` knows."""
        self.centres, self.spreads = np.zeros(size), np.full(size, np.inf)
        self.parents = np.full(size, -1)
        self._rho: tuple[int, list[float]] | None = None
        others = tuple(i for i, p in enumerate(at.parameters) if not self._adopt(at, p))
        self._others = at.of(*(at.parameters[i] for i in others))
        self._traced = [autodiff.log_prior(at, others, j) for j in (False, True)] if others else []

    def _adopt(self, at: Coordinates, p: gpflow.Parameter) -> bool:
        prior, positions = p.prior, at.of(p)
        kind = type(prior) if p.prior_on == PriorOn.CONSTRAINED else None
        try:
            at.reader(p, logarithm=kind is LogScalePrior)
            factor = at.reader(prior.factor) if kind is LogScalePrior else None
        except NoClosedForm:
            return prior is None
        if factor is not None:
            free = len(factor.positions) > 0
            centre = np.ravel(prior.centre) * (1.0 if free else float(prior.factor))
            centre = 1.0 if id(p) in at.ties else centre  # a tie's factor is of typical size
            self.set(positions, centre, float(prior.spread), factor.positions[0] if free else -1)
        elif kind is PeakAndTails:
            self._rho = positions[0], [float(prior.peak), float(prior.width), float(prior.slab)]
        return prior is None or kind in (LogScalePrior, PeakAndTails)

    def set(
        self, positions: np.ndarray, centre: ArrayLike, spread: float, parent: int = -1
    ) -> None:
        """Give logarithms a default prior."""
        self.centres[positions], self.spreads[positions] = np.log(centre), spread
        self.parents[positions] = parent

    def _standardised(self, z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        i = np.flatnonzero(active & (self.spreads < np.inf))
        parents = np.append(z, 0.0)[self.parents[i]]
        return i, (z[i] - self.centres[i] - parents) / self.spreads[i]

    def loss(self, z: np.ndarray, active: np.ndarray, density: bool) -> float:
        """Return it for the coordinates in the mask `active`, as a `density` of z or not."""
        i, u = self._standardised(z, active)
        loss = np.sum(np.log(self.spreads[i]) - distributions.bell(u)[0])
        if self._rho is not None and active[self._rho[0]]:
            loss -= distributions.peak_and_tails(z[self._rho[0]], *self._rho[1])[0]
        return float(loss - (float(self._traced[density](z)[0]) if self._traced else 0.0))

    def slopes(
        self, z: np.ndarray, active: np.ndarray, density: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient [Z] of `loss`, and a positive stand-in [Z, Z] for its Hessian."""
        i, u = self._standardised(z, active)
        weight, unit = distributions.bell(u)[1], np.eye(len(z) + 1, len(z))
        J = (unit[i] - unit[self.parents[i]]) / self.spreads[i, None]  # du / dz
        gradient, curvature = (weight * u) @ J, (J.T * weight) @ J
        if self._rho is not None and active[self._rho[0]]:
            k, shape = self._rho
            _, rise, curvature[k, k] = distributions.peak_and_tails(z[k], *shape)
            gradient[k] = -rise
        if self._traced:
            traced, others = self._traced[density], self._others
            moved = z + _STEP * np.isin(np.arange(len(z)), others)
            slope, further = (np.asarray(traced(at)[1]) for at in (z, moved))
            gradient -= slope
            curvature[others, others] += np.nan_to_num(np.abs(further - slope)[others] / _STEP)
        flat = np.flatnonzero(curvature.diagonal() == 0)
        curvature[flat, flat] = _LEAST_CURVATURE
        return gradient, curvature
