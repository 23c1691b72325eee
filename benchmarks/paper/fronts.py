"""Pareto fronts of the disk's mass and displacement, within the limits on both solver outputs."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.optimize
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from gpflow_vf.problems import disk

LIMITS = np.array([disk.MAX_DISPLACEMENT, disk.MAX_STRESS])
LOWER, UPPER = np.transpose(disk.BOUNDS)
MASS_WEIGHTS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)
_POPULATION = 60
_SLACK = 1e-4  # SLSQP may end just beyond a constraint

# Maps designs [N, 6] to outputs [N, 2] and their safety margins, [N, 2] or a number.
Predict = Callable[[np.ndarray], tuple[np.ndarray, Any]]


class _Shape(Problem):
    def __init__(self, predict: Predict) -> None:
        super().__init__(n_var=len(LOWER), n_obj=2, n_ieq_constr=2, xl=LOWER, xu=UPPER)
        self.predict = predict

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        Y, margin = self.predict(X)
        out["F"] = np.column_stack([disk.mass(X), Y[:, 0]])
        out["G"] = (Y + margin) / LIMITS - 1


def predicted_front(predict: Predict, size: int, generations: int, seed: int) -> np.ndarray:
    """Return up to `size` designs [N, 6] from NSGA-II's front, the lightest first."""
    result = minimize(_Shape(predict), NSGA2(_POPULATION), ("n_gen", generations), seed=seed)
    if result.X is None:  # nothing is predicted to be feasible
        return np.empty((0, len(LOWER)))
    X = result.X[np.argsort(result.F[:, 0])]
    return X[np.linspace(0, len(X) - 1, min(len(X), size)).round().astype(int)]


def true_values(X: np.ndarray) -> np.ndarray:
    """Return the mass, and the displacement and stress by finite elements: [N, 3]."""
    return np.column_stack([disk.mass(X), disk.high_fidelity(X)]) if len(X) else np.empty((0, 3))


def feasible(values: np.ndarray) -> np.ndarray:
    """Return which rows [N] of `true_values` meet both limits."""
    return (values[:, 1:] <= LIMITS).all(axis=1)


def weighted_sum(values: np.ndarray, mass_weight: float) -> np.ndarray:
    """Return the paper's objective [N], of the mass in kg and the displacement in micrometres."""
    return mass_weight * values[:, 0] + (1 - mass_weight) * 1000 * values[:, 1]


def reference_front(starts: np.ndarray, iterations: int, between: int) -> np.ndarray:
    """Return the `true_values` [N, 3] of a front from local searches with finite elements.

    The searches begin at the best of `starts` [M, 6]. They minimise each weighted sum, and then the
    mass at `between` displacements between the two ends.
    """
    at_starts = true_values(starts)
    found = []
    for weight in MASS_WEIGHTS:
        start = starts[np.argmin(weighted_sum(at_starts, weight))]
        found.append(_search(start, weight, LIMITS, iterations))
    for limit in np.geomspace(np.vstack(found)[:, 1].min(), LIMITS[0], between + 2)[1:-1]:
        start = starts[np.argmin(np.abs(at_starts[:, 1] - limit))]
        found.append(_search(start, 1.0, np.array([limit, LIMITS[1]]), iterations))
    values = np.vstack(found)
    values = values[feasible(values)]
    values = values[np.argsort(values[:, 0])]
    return values[values[:, 1] <= np.minimum.accumulate(values[:, 1])]


def _search(start: np.ndarray, weight: float, limits: np.ndarray, iterations: int) -> np.ndarray:
    """Return the `true_values` [1, 3] where SLSQP ends."""

    @cache  # the objective and the constraints ask for the same designs
    def solve(*unit: float) -> np.ndarray:
        return true_values(LOWER + (UPPER - LOWER) * np.array([unit]))

    unit = (start - LOWER) / (UPPER - LOWER)
    scale = weighted_sum(solve(*unit), weight)[0]
    result = scipy.optimize.minimize(
        lambda unit: 10 * weighted_sum(solve(*unit), weight)[0] / scale,
        unit,
        method="SLSQP",
        bounds=[(0, 1)] * len(unit),
        constraints={"type": "ineq", "fun": lambda unit: 1 - _SLACK - solve(*unit)[0, 1:] / limits},
        options={"maxiter": iterations, "ftol": 1e-4, "eps": 1e-5},
    )
    return solve(*result.x)
