"""Newton's method in a trust region.

On nearly exact rows, rho is pinned down a million times more sharply than a lengthscale. With the
curvature at hand that does not matter, and its determinant at the end gives the evidence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lu_factor, lu_solve  # NumPy's threads would fight with SciPy's

_LONGEST_STEP = 4.0  # in a logarithm
_BACKTRACKS = 4


class Expansion(NamedTuple):
    """A loss, its gradient [Z], and a positive stand-in [Z, Z] for its Hessian."""

    loss: float
    gradient: np.ndarray
    curvature: np.ndarray


class Optimum(NamedTuple):
    """The best point, the curvature among its free coordinates, and whether the gains ran out."""

    loss: float
    z: np.ndarray
    curvature: np.ndarray
    converged: bool


def inverse_root(curvature: np.ndarray) -> np.ndarray:
    """Return S with S S^T = curvature^-1, however unlike the coordinates' scales."""
    scale = curvature.diagonal() ** -0.5
    values, vectors = eigh(scale[:, None] * curvature * scale, check_finite=False, driver="evd")
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))


def _step(gradient: np.ndarray, H: np.ndarray, bounded: np.ndarray, radius: float) -> np.ndarray:
    """Damp the `bounded` coordinates until none of them moves further than `radius`."""
    damping = 0.0
    while True:
        damped = H + np.diag(damping * bounded)
        scale = damped.diagonal() ** -0.5
        unit = scale[:, None] * damped * scale + 1e-13 * np.eye(len(H))
        factor = lu_factor(unit, check_finite=False)
        step = -scale * lu_solve(factor, scale * gradient, check_finite=False)
        if not np.abs(step * bounded).max() > radius:
            return step
        damping = max(3 * damping, 0.03 / radius)


def _corrected(H: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return H with the curvature that the last step met, by a BFGS update."""
    if not step @ change > 0:
        return H
    expected = H @ step
    return (
        H
        + np.outer(change, change) / (step @ change)
        - np.outer(expected, expected) / (step @ expected)
    )


def minimise(
    value: Callable[[np.ndarray], float],
    expand: Callable[[np.ndarray], Expansion],
    z: np.ndarray,
    free: np.ndarray,
    bounded: np.ndarray,
    tolerance: float,
    iterations: int,
) -> Optimum:
    """Move the positions `free` until a step gains less than `tolerance`.

    `bounded` masks the coordinates whose steps must stay short. A loss that fails is infinite.
    """
    loss, radius, H = value(z), _LONGEST_STEP / 2, np.eye(len(free))
    if not (np.isfinite(loss) and len(free)):
        return Optimum(loss, z, H, bool(np.isfinite(loss)))
    last = None
    for _ in range(iterations):
        _, gradient, curvature = expand(z)
        if not (np.isfinite(gradient).all() and np.isfinite(curvature).all()):
            return Optimum(loss, z, H, False)
        gradient, H = gradient[free], curvature[np.ix_(free, free)]
        model = H if last is None else _corrected(H, last[0], gradient - last[1])
        for _ in range(_BACKTRACKS):
            step = _step(gradient, model, bounded[free], radius)
            if radius < 0.1:  # the fault may lie with the others
                step *= 10 * radius
            promised = -step @ (gradient + model @ step / 2)
            if not promised > tolerance:
                return Optimum(loss, z, H, True)
            trial = z.copy()
            trial[free] += step
            gain, length = loss - value(trial), np.abs(step * bounded[free]).max()
            if gain > promised / 2:
                radius = min(max(radius, 2 * length), _LONGEST_STEP)
            elif not gain > promised / 4:
                radius = max(length, 0.01) / (2 if gain > 0 else 4)
            if gain > 0:
                break
        else:
            return Optimum(loss, z, H, True)  # what is left is round-off
        z, loss, last = trial, loss - gain, (step, gradient) if length < 1 else None
        if gain < tolerance / 2:
            return Optimum(loss, z, H, True)
    return Optimum(loss, z, H, False)
