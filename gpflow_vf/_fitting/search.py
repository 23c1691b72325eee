"""The search within one form: start values, descent, and scans between optima."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._prior import roles
from .likelihood import Likelihood, Value
from .newton import Optimum, minimise
from .space import Form, Space

# Start values: factors on the typical lengthscales, and noise as a share of the signal.
_STARTS = ((10, 1e-10), (3, 1e-8), (3, 1e-3), (1, 1e-6), (1, 1e-1), (0.3, 1e-4), (0.1, 1e-2))
_START_JITTER = 0.3
_HEAT, _FINALISTS = 4, 3  # iterations for every start, and how many starts then go on
_ITERATIONS = 60
SCAN_STEP = np.log(2) / 2
_SCAN_PATIENCE = 2  # steps without a gain after which a scan gives up a direction
_SCAN_MOST_STEPS = 10
_DETAIL_NOISE = 1e-6


class Evaluable(Protocol):
    """A loss without a gradient."""

    space: Space
    form: Form
    count: int
    coarse_noise: float
    scales_with_variance: bool

    def value(self, z: np.ndarray) -> Value: ...


def polish(
    loss: Likelihood,
    z: np.ndarray,
    precision: float = 1.0,
    iterations: int = _ITERATIONS,
    only: np.ndarray | None = None,
) -> Optimum:
    """Descend from z to the nearest optimum, in all the form's coordinates or `only` some."""
    free = np.flatnonzero(loss.active) if only is None else only[loss.active[only]]
    bounded = ~np.isin(np.arange(len(z)), loss.space.linear)
    tolerance = precision * (1e-2 + 1e-4 * loss.count)
    z = factorisable(loss, z)
    return minimise(
        lambda z: loss.value(z).loss, loss.expansion, z, free, bounded, tolerance, iterations
    )


def factorisable(loss: Likelihood, z: np.ndarray) -> np.ndarray:
    """Raise the noise until the covariance has a Cholesky factor, if a little more will do.

    Near the floor that is a matter of luck, which even rescaling the variance can change.
    """
    z, noise = z.copy(), loss.space.noise
    for _ in range(8 * len(noise)):
        value = loss.value(z)
        if np.isfinite(value.loss) or not 0 < value.floor < np.inf:
            break
        z[noise] = np.logaddexp(z[noise], np.log(value.floor)) + np.log(3)
    return z


def released(loss: Likelihood, z: np.ndarray) -> tuple[Likelihood, np.ndarray]:
    """Drop the coarse noise, and fit the noise again, if the two are of a size."""
    space = loss.space
    if not np.exp(z[space.noise]).sum() < 10 * loss.coarse_noise:
        return loss, z
    fine, z = Likelihood(space, loss.form, loss.sample, loss.marginal, coarse=False), z.copy()
    z[space.noise] = np.log(np.exp(z[space.noise]) + loss.coarse_noise)
    return fine, polish(fine, z, only=np.r_[space.noise, space.linear]).z


def start(
    loss: Likelihood, z: np.ndarray, log_factor: np.ndarray | float, noise: float
) -> np.ndarray:
    """Return z with lengthscales a factor off the typical ones, and the rest set to suit those.

    Under a smooth kernel only a narrow range of rho leaves a smooth difference, and descent from
    outside that range would make the kernel rough instead. So rho is regressed first.
    """
    space, z = loss.space, z.copy()
    z[space.lengthscales] = space.typical + log_factor
    has_parts = len(space.scale(loss.form)) > len(space.variances)
    share = 0.01 if has_parts else 1 / max(len(space.variances), 1)
    z[space.part_variances] = np.log(space.sizes.variance)
    z[space.variances] = np.log(share * space.sizes.variance)
    z[space.noise] = np.log(noise * space.sizes.variance)
    return profiled(loss, polish(loss, z, iterations=1, only=space.linear).z)[1]


def race(loss: Likelihood, starts: Sequence[np.ndarray], finalists: int = 1) -> Optimum:
    """Descend a little from all starts, and to the end from the leaders."""
    if len(starts) > finalists:
        heats = sorted((polish(loss, z, iterations=_HEAT) for z in starts), key=lambda o: o.loss)
        starts = [optimum.z for optimum in heats[:finalists]]
    return min((polish(loss, z) for z in starts), key=lambda optimum: optimum.loss)


def from_many_starts(loss: Likelihood, z: np.ndarray, rng: np.random.Generator) -> Optimum:
    """Race z against starts that span smooth to rough, and clean to noisy."""
    jitters = _START_JITTER * rng.standard_normal((len(_STARTS), len(loss.space.lengthscales)))
    pairs = zip(_STARTS, jitters, strict=True)
    others = [start(loss, z, np.log(factor) + jitter, noise) for (factor, noise), jitter in pairs]
    return race(loss, [z, *others], _FINALISTS)


def with_more_rows(loss: Likelihood, z: np.ndarray, forget: bool) -> Optimum:
    """Move an optimum of fewer rows to this loss; `forget` also tries equal lengthscales."""
    scans = [scan(loss, z, 100.0), _scan_detail(loss, z)]
    if forget:
        z = z.copy()
        z[loss.space.lengthscales] = loss.space.typical
        scans.append(scan(loss, z, 100.0))
    return polish(loss, min(scans, key=lambda scan: scan[0])[1], precision=2.0)


def scan(
    loss: Evaluable, start: np.ndarray, noise_step: float, patient: bool = False
) -> tuple[float, np.ndarray]:
    """Return the best loss and point over a common factor on the lengthscales and the noise.

    More rows can resolve what fewer took for noise, an optimum that descent does not reach.
    A `patient` scan does not give up on shorter lengthscales before it reaches typical ones.
    """
    lengthscales = loss.space.lengthscales
    best = origin = _best_noise(loss, start, noise_step, (-1, 1))
    for step in (-SCAN_STEP, SCAN_STEP) if len(lengthscales) else ():
        if best is not origin:
            break
        z, failures = origin[1], 0
        for _ in range(_SCAN_MOST_STEPS):
            z = z.copy()
            z[lengthscales] += step
            # Shorter lengthscales explain more, and so leave less noise.
            value, z = _best_noise(loss, z, noise_step, (np.sign(step),))
            best, failures = ((value, z), 0) if value < best[0] - 0.1 else (best, failures + 1)
            if patient and step < 0 and np.all(z[lengthscales] > loss.space.typical):
                failures = 0
            if failures > (_SCAN_PATIENCE if step < 0 else 0):
                break
    return best


def between_steps(
    loss: Evaluable, best: tuple[float, np.ndarray], noise_step: float
) -> tuple[float, np.ndarray]:
    """Improve on the result of a scan by half a step, for a loss that descent cannot polish."""
    for step in (SCAN_STEP / 2, -SCAN_STEP / 2) if len(loss.space.lengthscales) else ():
        z = best[1].copy()
        z[loss.space.lengthscales] += step
        trial = _best_noise(loss, z, noise_step, (-1, 1))
        if trial[0] < best[0]:
            return trial
    return best


def _scan_detail(loss: Likelihood, start: np.ndarray) -> tuple[float, np.ndarray]:
    """Like `scan`, on the guess that the noise is fine detail, down to the rows' spacing.

    A ripple on a smooth trend has its optimum far from the trend's, with no slope between them.
    """
    space = loss.space
    if not (len(space.lengthscales) and len(space.noise) and len(space.variances)):
        return np.inf, start
    inputs = max(np.count_nonzero(space.sizes.spans), 1)
    spacing = len(loss.sample) ** (-1 / inputs) / roles.typical_lengthscales(np.ones(inputs))[0]
    z, tried = start.copy(), []
    z[space.variances] = np.log(space.sizes.variance)
    z[space.noise] = np.log(_DETAIL_NOISE * space.sizes.variance)
    for log_factor in np.arange(np.log(spacing), 0, SCAN_STEP):
        z[space.lengthscales] = space.typical + log_factor
        tried.append(profiled(loss, z.copy())[:2])
    return min(tried, key=lambda pair: pair[0], default=(np.inf, start))


def _best_noise(
    loss: Evaluable, z: np.ndarray, step: float, directions: Sequence[int]
) -> tuple[float, np.ndarray]:
    (best, z, floor), noise = profiled(loss, z), loss.space.noise
    for direction in directions if len(noise) else ():
        moved = False
        while direction > 0 or z[noise] > floor:
            trial = z.copy()
            trial[noise] = np.fmax(z[noise], floor) + direction * np.log(step)
            value, trial, trial_floor = profiled(loss, trial)
            if not value < best - 0.1:
                break
            best, z, floor, moved = value, trial, trial_floor, True
        if moved:
            break
    return best, z


def profiled(loss: Evaluable, z: np.ndarray) -> tuple[float, np.ndarray, float]:
    """Scale signal and noise by their best common factor; return loss, z and the log floor."""
    value, space = loss.value(z), loss.space
    factor = value.quadratic / loss.count
    if not (space.can_rescale and 0 < factor < np.inf):
        return value.loss, z, np.log(value.floor)
    scaled = z.copy()
    scaled[np.r_[space.scale(loss.form), space.noise]] += np.log(factor)
    # The coarse noise does not scale.
    least = np.exp(np.r_[z[space.noise], scaled[space.noise]]).min(initial=np.inf)
    if loss.scales_with_variance and len(space.noise) and least > 10 * loss.coarse_noise:
        gain = 0.5 * loss.count * (factor - 1 - np.log(factor))
        return value.loss - gain, scaled, np.log(value.floor * factor)
    other = loss.value(scaled)
    value, z = (other, scaled) if other.loss < value.loss else (value, z)
    return value.loss, z, np.log(value.floor)
