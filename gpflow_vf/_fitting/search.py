"""The global part of the search for one level: start values, and scans between optima."""

from collections.abc import Sequence
from typing import Protocol

import gpflow
import numpy as np

from .._prior import roles
from .._prior.priors import Sizes, is_default
from .._prior.process import Level
from .conditional import Sample
from .coordinates import Coordinates
from .descent import Group, Optimum, minimise, whitening
from .objective import ExactLoss, Value

# Start values: factors on the typical lengthscales, and noise as a share of the signal.
_STARTS = ((10, 1e-10), (3, 1e-8), (3, 1e-3), (1, 1e-6), (1, 1e-1), (0.3, 1e-4), (0.1, 1e-2))
_START_JITTER = 0.3
_RACE = ((None, 15), (3, 60))  # how many starts go on, and for how many evaluations
SCAN_STEP = np.log(2) / 2
_SCAN_PATIENCE = 2  # steps without a gain after which a scan gives up a direction
_SCAN_MOST_STEPS = 10
_DETAIL_NOISE = 1e-6
_NOISE_RAISES = 8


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
        self.lengthscales = at.of(*(p for p, _ in free.values()), *common, logarithms=True)
        typical = [*(np.ravel(value) for _, value in free.values()), np.ones(len(at.of(*common)))]
        self._typical = np.log(np.concatenate(typical))
        variances = roles.variances(level.kernel)
        self.has_default_priors = all(map(is_default, roles.parameters(level.kernel)))
        self.variances = at.of(*variances, logarithms=True)
        self.noise = at.of(level.noise_variance, logarithms=True)
        self.can_rescale = bool(variances) and all(
            len(at.of(p, logarithms=True)) for p in variances
        )

    def loss(self, sample: Sample) -> ExactLoss:
        """Return the level's loss on a sample."""
        return ExactLoss(self.level, self.coordinates, sample)

    def polish(
        self,
        loss: ExactLoss,
        z: np.ndarray,
        tolerance: float,
        evaluations: int,
        guide: ExactLoss | None = None,
    ) -> Optimum:
        """Descend from z to the nearest optimum; a cheaper `guide` lends its curvature."""
        frame = None
        if guide is not None and len(z):
            frame = whitening(guide.with_gradient, z, self.groups) * np.sqrt(
                guide.count / loss.count
            )
        usual = 1 + loss.count / 10
        best = minimise(loss.with_gradient, z, self.groups, usual, tolerance, evaluations, frame)
        if np.isfinite(best.loss):
            return best
        z = self.factorisable(loss, z)
        return minimise(loss.with_gradient, z, self.groups, usual, tolerance, evaluations)

    def factorisable(self, loss: ExactLoss, z: np.ndarray) -> np.ndarray:
        """Raise the noise until the covariance has a Cholesky factor, if a little more will do.

        Near the floor that is a matter of luck, which even rescaling the variance can change.
        """
        z = z.copy()
        for _ in range(_NOISE_RAISES if len(self.noise) else 0):
            value = loss.value(z)
            if np.isfinite(value.loss) or not 0 < value.floor < np.inf:
                break
            z[self.noise] = np.logaddexp(z[self.noise], np.log(value.floor)) + np.log(3)
        return z

    def race(self, loss: ExactLoss, starts: list[np.ndarray], final: bool) -> Optimum:
        """Descend a little from all starts, and further from the leaders."""
        tolerance = 2e-2 + 1e-4 * loss.count
        for keep, evaluations in _RACE if final else _RACE[:-1]:
            optima = [self.polish(loss, z, tolerance, evaluations) for z in starts[:keep]]
            optima.sort(key=lambda optimum: optimum.loss)
            starts = [optimum.z for optimum in optima]
        if not final:
            return optima[0]
        return self.polish(loss, starts[0], 1e-3 * tolerance, 400, guide=loss)

    def starts(self, loss: ExactLoss, rng: np.random.Generator) -> list[np.ndarray]:
        """Return the present values, and others that span smooth to rough and clean to noisy."""
        present = self.coordinates.read()
        starts = [present]
        for factor, noise in _STARTS:
            z = present.copy()
            jitter = _START_JITTER * rng.standard_normal(len(self.lengthscales))
            z[self.lengthscales] = self._typical + np.log(factor) + jitter
            z[self.variances] = np.log(self.sizes.variance / max(len(self.variances), 1))
            z[self.noise] = np.log(noise * self.sizes.variance)
            starts.append(self.profiled(loss, self.regressed(loss, z))[1])
        return starts

    def regressed(self, loss: ExactLoss, z: np.ndarray) -> np.ndarray:
        """Move rho and the mean to their best values for the kernel at z, by a Newton step.

        Under a smooth kernel only a narrow range of rho leaves a smooth difference, and descent
        from outside that range would make the kernel rough instead.
        """
        value, gradient = loss.with_gradient(z)
        if not self.groups or not np.isfinite(value):
            return z
        # Each group moves along one direction, which keeps this cheap with many outputs.
        steps = np.zeros((len(self.groups), len(z)))
        for step, group in zip(steps, self.groups, strict=True):
            step[group.positions] = -np.copysign(group.step, gradient[group.positions])
        H = np.array([loss.with_gradient(z + step)[1] - gradient for step in steps]) @ steps.T
        moved = z - np.linalg.lstsq(H, steps @ gradient, rcond=None)[0] @ steps
        return moved if loss.value(moved).loss < value else z

    def noisier(self, z: np.ndarray) -> np.ndarray:
        """Return z with enough noise for descent to feel it."""
        z = z.copy()
        z[self.noise] = np.maximum(z[self.noise], np.log(1e-3 * self.sizes.variance))
        return z

    def isotropic(self, z: np.ndarray) -> np.ndarray:
        """Return z with the typical lengthscales, forgetting which inputs seemed to matter."""
        z = z.copy()
        z[self.lengthscales] = self._typical
        return z

    def scan(
        self, loss: Evaluable, start: np.ndarray, noise_step: float, patient: bool = False
    ) -> tuple[float, np.ndarray]:
        """Return the best loss and point over a common factor on the lengthscales and the noise.

        More rows can resolve what fewer took for noise, an optimum that descent does not reach.
        A `patient` scan does not give up on shorter lengthscales before it reaches typical ones.
        """
        best = origin = self._best_noise(loss, start, noise_step, (-1, 1))
        for step in (-SCAN_STEP, SCAN_STEP) if len(self.lengthscales) else ():
            if best is not origin:
                break
            z, failures = origin[1], 0
            for _ in range(_SCAN_MOST_STEPS):
                z = z.copy()
                z[self.lengthscales] += step
                # Shorter lengthscales explain more, and so leave less noise.
                value, z = self._best_noise(loss, z, noise_step, (np.sign(step),))
                best, failures = ((value, z), 0) if value < best[0] else (best, failures + 1)
                if patient and step < 0 and np.all(z[self.lengthscales] > self._typical):
                    failures = 0
                if failures > (_SCAN_PATIENCE if step < 0 else 0):
                    break
        return best

    def between_steps(
        self, loss: Evaluable, best: tuple[float, np.ndarray], noise_step: float
    ) -> tuple[float, np.ndarray]:
        """Improve on the result of a scan by half a step, for a loss that descent cannot polish."""
        for step in (SCAN_STEP / 2, -SCAN_STEP / 2) if len(self.lengthscales) else ():
            z = best[1].copy()
            z[self.lengthscales] += step
            trial = self._best_noise(loss, z, noise_step, (-1, 1))
            if trial[0] < best[0]:
                return trial
        return best

    def scan_detail(
        self, loss: Evaluable, start: np.ndarray, rows: int
    ) -> tuple[float, np.ndarray]:
        """Like `scan`, on the guess that the noise is fine detail, down to the rows' spacing.

        A ripple on a smooth trend has its optimum far from the trend's, with no slope between them.
        """
        if not (len(self.lengthscales) and len(self.noise) and len(self.variances)):
            return np.inf, start
        inputs = max(np.count_nonzero(self.sizes.spans), 1)
        spacing = rows ** (-1 / inputs) / roles.typical_lengthscales(np.ones(inputs))[0]
        z, tried = start.copy(), []
        z[self.variances] = np.log(self.sizes.variance)
        z[self.noise] = np.log(_DETAIL_NOISE * self.sizes.variance)
        for log_factor in np.arange(np.log(spacing), 0, SCAN_STEP):
            z[self.lengthscales] = self._typical + log_factor
            tried.append(self.profiled(loss, z.copy())[:2])
        return min(tried, key=lambda pair: pair[0], default=(np.inf, start))

    def _best_noise(
        self, loss: Evaluable, z: np.ndarray, step: float, directions: Sequence[int]
    ) -> tuple[float, np.ndarray]:
        best, z, floor = self.profiled(loss, z)
        if not len(self.noise):
            return best, z
        for direction in directions:
            moved = False
            while direction > 0 or z[self.noise] > floor:
                trial = z.copy()
                trial[self.noise] = np.fmax(z[self.noise], floor) + direction * np.log(step)
                value, trial, trial_floor = self.profiled(loss, trial)
                if not value < best - 0.1:
                    break
                best, z, floor, moved = value, trial, trial_floor, True
            if moved:
                break
        return best, z

    def profiled(self, loss: Evaluable, z: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Scale signal and noise by their best common factor; return loss, z and the log floor."""
        value = loss.value(z)
        factor = value.quadratic / loss.count
        if not (self.can_rescale and 0 < factor < np.inf):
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
