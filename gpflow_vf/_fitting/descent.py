"""Local minimisation of a loss that is badly scaled, noisy at round-off, and can fail."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]

_PATIENCE = 4  # iterations over which the loss must improve by the tolerance
_FUTILE_TRIALS = 6  # steps without a gain after which a line search is in round-off
_ITERATIONS_PER_SCALING = 50
_LONGEST_STEP = 12.0  # in a logarithm


class Optimum(NamedTuple):
    """The best point found, and whether the search stopped for lack of progress."""

    loss: float
    z: np.ndarray
    converged: bool


class Group(NamedTuple):
    """Coordinates on which the residuals depend about linearly, and a small step in them."""

    positions: np.ndarray
    step: float


class _Stop(Exception):
    pass


def scales(
    loss: Loss, z: np.ndarray, gradient: np.ndarray, groups: Sequence[Group], usual: float
) -> np.ndarray:
    """Return the step in each coordinate that changes the loss by about one.

    On nearly noise-free data rho and the mean are pinned down a million times more sharply than the
    logarithms, so their curvature is measured; the others get the `usual` one.
    """
    result = np.full(len(z), usual**-0.5)
    for positions, step in groups:
        moved = z.copy()
        moved[positions] += step
        value, slope = loss(moved)
        curvature = np.mean(slope[positions] - gradient[positions]) / step
        result[positions] = curvature**-0.5 if np.isfinite(value) and curvature > 0 else 100 * step
    return result


def minimise(
    loss: Loss,
    start: np.ndarray,
    groups: Sequence[Group],
    curvature: float,
    tolerance: float,
    evaluations: int,
) -> Optimum:
    """Run BFGS until it gains less than `tolerance`, rescaling the coordinates now and then."""
    best_loss, best_gradient = loss(start)
    best, spent, futile = start, 1, 0
    if not np.isfinite(best_loss) or not len(start):
        return Optimum(best_loss, start, bool(np.isfinite(best_loss)))
    logarithms = np.setdiff1d(np.arange(len(start)), [i for g in groups for i in g.positions])

    def scaled(u: np.ndarray, origin: np.ndarray, scale: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, best_loss, best_gradient, spent, futile
        z = origin + scale * u
        if np.array_equal(z, best):
            return best_loss, scale * best_gradient
        futile += 1
        if spent >= evaluations or futile > _FUTILE_TRIALS:
            raise _Stop
        value, gradient = np.inf, z
        if np.all(np.abs(z - best)[logarithms] < _LONGEST_STEP):
            value, gradient = loss(z)
            spent += 1
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A rejected step: report a rise as steep as the fall was, so the line search backs off.
            return best_loss + abs(best_gradient @ (z - best)) + 1, -scale * best_gradient
        if value < best_loss:
            best, best_loss, best_gradient, futile = z, value, gradient, 0
        return value, scale * gradient

    history: list[float] = []

    def stop_if_stalled(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > _PATIENCE and history[-_PATIENCE - 1] - history[-1] < tolerance:
            raise StopIteration

    options = {"maxiter": _ITERATIONS_PER_SCALING, "gtol": tolerance}
    while spent < evaluations:
        before, futile = best_loss, 0
        history.clear()
        frame = (best, scales(loss, best, best_gradient, groups, curvature))
        with contextlib.suppress(_Stop):
            scipy.optimize.minimize(
                scaled, 0 * start, frame, "BFGS", True, callback=stop_if_stalled, options=options
            )
        if before - best_loss < 10 * tolerance:
            return Optimum(best_loss, best, True)
    return Optimum(best_loss, best, False)
