"""The global part of the search for one level: start values, and scans between optima."""

from collections.abc import Sequence
from typing import Protocol

import gpflow
import numpy as np

from .._process import Level
from . import roles
from .coordinates import Coordinates
from .descent import Group, Optimum, minimise
from .objective import ExactLoss, Sample, Value
from .priors import Sizes

# Start values: factors on the typical lengthscales, and noise as a share of the signal.
_STARTS = ((1.0, 1e-2), (0.3, 1e-4), (3.0, 1e-6), (0.1, 1e-2), (1.0, 1e-6), (0.3, 0.3))
_START_JITTER = 0.3
_SCAN_STEP = np.log(2) / 2
_SCAN_PATIENCE = 2  # steps without a gain after which a scan gives up a direction
_SCAN_MOST_STEPS = 10


class Evaluable(Protocol):
    """A loss without a gradient."""

    count: int
    scales_with_variance: bool

    def value(self, z: np.ndarray) -> Value: ...


def linear_groups(coordinates: Coordinates, level: Level, sizes: Sizes) -> list[Group]:
    """Return the coordinates of rho and of the mean function."""
    steps = ((level.rho, sizes.ratio), (level.mean_function, np.sqrt(sizes.variance)))
    groups = [
        Group(coordinates.of(p), 1e-3 * size)
        for part, size in steps
        for p in roles.parameters(part)
    ]
    return [group for group in groups if len(group.positions)]


class Search:
    """Moves in the space of one level's free parameters."""

    def __init__(self, level: Level, sizes: Sizes, held: Sequence[gpflow.Parameter]) -> None:
        self.level, self.sizes = level, sizes
        self.coordinates = at = Coordinates(level, held)
        self.groups = linear_groups(at, level, sizes)
        found = roles.lengthscales(level.kernel, sizes.spans)
        free = {id(p): (p, typical) for p, typical, _ in found if len(at.of(p, logarithms=True))}
        common = level.common_lengthscales
        self._lengthscales = at.of(*(p for p, _ in free.values()), *common, logarithms=True)
        typical = [*(np.ravel(value) for _, value in free.values()), np.ones(len(at.of(*common)))]
        self._typical = np.log(np.concatenate(typical))
        variances = roles.variances(level.kernel)
        self.variances = at.of(*variances, logarithms=True)
        self.noise = at.of(level.noise_variance, logarithms=True)
        self._can_rescale = bool(variances) and all(
            len(at.of(p, logarithms=True)) for p in variances
        )

    def polish(self, loss: ExactLoss, z: np.ndarray, tolerance: float, evaluations: int) -> Optimum:
        """Descend from z to the nearest optimum."""
        return minimise(
            loss.with_gradient, z, self.groups, 1 + loss.count / 10, tolerance, evaluations
        )

    def starts(self, sample: Sample, rng: np.random.Generator) -> list[np.ndarray]:
        """Return the present values, and others that span smooth to rough and clean to noisy."""
        present = self.coordinates.read()
        starts = [present]
        regressions = self._regressions(sample, present)
        for i, (factor, noise) in enumerate(_STARTS + _STARTS[:3] * (len(regressions) - 1)):
            z, variance = regressions[0 if i < len(_STARTS) else 1 + (i - len(_STARTS)) // 3]
            z = z.copy()
            jitter = _START_JITTER * rng.standard_normal(len(self._lengthscales))
            z[self._lengthscales] = self._typical + np.log(factor) + jitter
            z[self.variances] = np.log(variance / max(len(self.variances), 1))
            z[self.noise] = np.log(noise * variance)
            starts.append(z)
        return starts

    def _regressions(self, sample: Sample, present: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """Return starts for rho and a constant mean, each with the variance that they leave."""
        level, Y = self.level, sample.rows.Y.numpy()
        position = self.coordinates.of(level.rho)
        if not len(position):
            return [(present, self.sizes.variance)]
        below = level._unit.numpy() * np.asarray(sample.below_mean)
        centred = below - below.mean(axis=0)
        slope = np.sum(centred * Y) / np.sum(centred**2) if np.any(centred) else 0.0
        results = []
        # A trend in the difference can bias the slope, even to the wrong sign.
        for rho in (slope, self.sizes.typical_rho):
            z, residuals = present.copy(), Y - rho * below
            z[position] = rho
            constant = self.coordinates.of(getattr(level.mean_function, "c", None))
            z[constant] = (
                residuals.mean(axis=0) if len(constant) == Y.shape[1] else residuals.mean()
            )
            results.append((z, residuals.var(axis=0).mean() + 1e-6 * self.sizes.variance))
        return results

    def isotropic(self, z: np.ndarray) -> np.ndarray:
        """Return z with the typical lengthscales, forgetting which inputs seemed to matter."""
        z = z.copy()
        z[self._lengthscales] = self._typical
        return z

    def scan(
        self, loss: Evaluable, start: np.ndarray, noise_step: float
    ) -> tuple[float, np.ndarray]:
        """Return the best loss and point over a common factor on the lengthscales and the noise.

        More rows can resolve what fewer took for noise, an optimum that descent does not reach.
        """
        best = origin = self._best_noise(loss, start, noise_step)
        for step in (-_SCAN_STEP, _SCAN_STEP) if len(self._lengthscales) else ():
            if best is not origin:
                break
            z, failures = origin[1], 0
            for _ in range(_SCAN_MOST_STEPS):
                z = z.copy()
                z[self._lengthscales] += step
                value, z = self._best_noise(loss, z, noise_step)
                best, failures = ((value, z), 0) if value < best[0] else (best, failures + 1)
                if failures > (_SCAN_PATIENCE if step < 0 else 0):
                    break
        return best

    def _best_noise(self, loss: Evaluable, z: np.ndarray, step: float) -> tuple[float, np.ndarray]:
        best, z, floor = self._profiled(loss, z)
        if not len(self.noise):
            return best, z
        for direction in (-1, 1):
            moved = False
            while direction > 0 or z[self.noise] > floor:
                trial = z.copy()
                trial[self.noise] = np.fmax(z[self.noise], floor) + direction * np.log(step)
                value, trial, trial_floor = self._profiled(loss, trial)
                if not value < best - 0.1:
                    break
                best, z, floor, moved = value, trial, trial_floor, True
            if moved:
                break
        return best, z

    def _profiled(self, loss: Evaluable, z: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Scale signal and noise by their best common factor; return loss, z and the log floor."""
        value = loss.value(z)
        factor = value.quadratic / loss.count
        if not (self._can_rescale and 0 < factor < np.inf):
            return value.loss, z, np.log(value.floor)
        scaled = z.copy()
        scaled[self.variances] += np.log(factor)
        scaled[self.noise] += np.log(factor)
        if loss.scales_with_variance and len(self.noise):
            gain = 0.5 * loss.count * (factor - 1 - np.log(factor))
            return value.loss - gain, scaled, np.log(value.floor * factor)
        other = loss.value(scaled)
        value, z = (other, scaled) if other.loss < value.loss else (value, z)
        return value.loss, z, np.log(value.floor)
