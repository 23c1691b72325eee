"""Local minimisation of a loss that is badly scaled, noisy at round-off, and can fail."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]

_PATIENCE = 3  # iterations over which the loss must improve by the tolerance
_FUTILE_TRIALS = 6  # steps without a gain after which a line search is in round-off
_ITERATIONS_PER_FRAME = 50
_LONGEST_STEP = 12.0  # in a logarithm
_LEAST_CURVATURE = 0.02  # no prior is wider than this


class Optimum(NamedTuple):
    """The best point found, and whether the search stopped for lack of progress."""

    loss: float
    z: np.ndarray
    converged: bool


class Group(NamedTuple):
    """Coordinates on which the residuals depend about linearly, and a small step in them."""

    positions: np.ndarray
    step: float


def _others(size: int, groups: Sequence[Group]) -> np.ndarray:
    return np.setdiff1d(np.arange(size), [i for group in groups for i in group.positions])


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


def whitening(loss: Loss, z: np.ndarray, groups: Sequence[Group]) -> np.ndarray:
    """Return a square root of the inverse Hessian at z, by finite differences.

    The many means of a model with many outputs are taken to interact with nothing.
    """
    gradient = loss(z)[1]
    scale = scales(loss, z, gradient, groups, 1.0)
    free = _others(len(z), [group for group in groups if len(group.positions) > 10])
    steps = 0.01 * np.diag(scale)[free]
    H = np.eye(len(z))
    for i, step in zip(free, steps, strict=True):
        H[i, free] = ((loss(z + step)[1] - gradient) * scale / 0.01)[free]
    values, vectors = np.linalg.eigh((H + H.T) / 2)
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))


class _Stop(Exception):
    pass


class _Descent:
    """BFGS runs that share the best point and a budget."""

    def __init__(
        self, loss: Loss, start: np.ndarray, groups: Sequence[Group], evaluations: int
    ) -> None:
        self._function, self._logarithms = loss, _others(len(start), groups)
        self.z, (self.loss, self.gradient) = start, loss(start)
        self.left, self._futile = evaluations - 1, 0

    def _evaluate(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if np.array_equal(z, self.z):
            return self.loss, self.gradient
        self._futile += 1
        if self.left <= 0 or self._futile > _FUTILE_TRIALS:
            raise _Stop
        value, gradient = np.inf, z
        if np.all(np.abs(z - self.z)[self._logarithms] < _LONGEST_STEP):
            value, gradient = self._function(z)
            self.left -= 1
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A rejected step: report a rise as steep as the fall, so the line search backs off.
            return self.loss + abs(self.gradient @ (z - self.z)) + 1, -self.gradient
        if value < self.loss:
            self.z, self.loss, self.gradient, self._futile = z, value, gradient, 0
        return value, gradient

    def run(self, frame: np.ndarray, tolerance: float) -> bool:
        """Descend in the coordinates u of z + frame u; say whether the gains died away."""
        origin, self._futile = self.z, 0
        history: list[float] = []

        def in_frame(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._evaluate(origin + frame @ u)
            return value, gradient @ frame

        def stalled() -> bool:
            return len(history) > _PATIENCE and history[-_PATIENCE - 1] - history[-1] < tolerance

        def record(intermediate_result: Any) -> None:
            history.append(intermediate_result.fun)
            if stalled():
                raise StopIteration

        options = {"maxiter": _ITERATIONS_PER_FRAME, "gtol": min(tolerance, 1e-2)}
        with contextlib.suppress(_Stop):
            scipy.optimize.minimize(
                in_frame, 0 * origin, method="BFGS", jac=True, callback=record, options=options
            )
        return stalled()


def minimise(
    loss: Loss,
    start: np.ndarray,
    groups: Sequence[Group],
    curvature: float,
    tolerance: float,
    evaluations: int,
    frame: np.ndarray | None = None,
) -> Optimum:
    """Descend until the gains fall below `tolerance`, rescaling the coordinates now and then.

    `frame` is a guess at `whitening`. With one, a stall is believed without a restart.
    """
    descent = _Descent(loss, start, groups, evaluations)
    if not np.isfinite(descent.loss) or not len(start):
        return Optimum(descent.loss, start, bool(np.isfinite(descent.loss)))
    converged = frame is not None and descent.run(frame, tolerance)
    while not converged and descent.left > 0:
        before = descent.loss
        descent.run(
            np.diag(scales(loss, descent.z, descent.gradient, groups, curvature)), tolerance
        )
        converged = before - descent.loss < 10 * tolerance
    return Optimum(descent.loss, descent.z, converged)
