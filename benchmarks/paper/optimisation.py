"""Section 6.4: optimise the disk's shape on each surrogate; check the fronts by finite elements.

A variant that the paper lacks asks that the mean plus three standard deviations meet the limits.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpflow_vf.problems import disk

from . import fronts
from .disk_data import OUTPUTS, high_fidelity, low_fidelity
from .methods import BB, GP, METHODS, NESTED, SVFGP, VFGP
from .reporting import cell, panels, save, table
from .runs import Results, Run

CAUTIOUS = f"{NESTED}, with margin"
COLUMNS = (*METHODS, CAUTIOUS)
MARGIN = 3.0  # standard deviations: an optimiser seeks out the places where a model is too hopeful
NEAR_LIMIT = 0.99
# For each of `fronts.MASS_WEIGHTS`, and then the feasible share.
PAPER = {
    GP: ("16.62", "73.65", "125.10", "176.55", "228.00", "279.44", "0.54"),
    VFGP: ("15.69", "70.74", "117.37", "163.89", "210.33", "256.77", "0.57"),
    SVFGP: ("15.09", "70.71", "116.21", "161.18", "206.12", "251.05", "0.55"),
    BB: ("15.63", "68.10", "112.55", "156.99", "201.44", "245.89", "0.75"),
}


def runs(quick: bool) -> list[Run]:
    repeats, high_rows, generations, front_size = (1, 10, 3, 5) if quick else (10, 30, 150, 30)
    optimise = partial(_optimise, quick, high_rows, generations, front_size)
    return [
        Run("optimisation", ("reference",), 0, partial(_reference, quick, generations, front_size)),
        *(Run("optimisation", ("fronts",), repeat, optimise) for repeat in range(repeats)),
    ]


def _reference(quick: bool, generations: int, front_size: int, *_: Any) -> list[list[float]]:
    starts = fronts.predicted_front(_cheap_solver, front_size, generations, seed=0)
    iterations, between = (0, 0) if quick else (20, 14)
    return fronts.reference_front(starts, iterations, between).tolist()


def _optimise(
    quick: bool, high_rows: int, generations: int, front_size: int, _: str, seed: int
) -> dict[str, Any]:
    """Return the true mass, displacement and stress [N, 3] along each surrogate's front."""
    high = high_fidelity(high_rows, seed)
    models = {method: low_fidelity(quick).fit(method, high).model for method in METHODS}
    predictors = {method: partial(_mean, model.posterior()) for method, model in models.items()}
    predictors[CAUTIOUS] = partial(_mean_and_margin, models[NESTED].posterior())
    return {
        name: fronts.true_values(
            fronts.predicted_front(predict, front_size, generations, seed)
        ).tolist()
        for name, predict in predictors.items()
    }


def _cheap_solver(X: np.ndarray) -> tuple[np.ndarray, float]:
    return disk.low_fidelity(X), 0.0


def _mean(posterior: Any, X: np.ndarray) -> tuple[np.ndarray, float]:
    return posterior.predict_mean(X).numpy(), 0.0


def _mean_and_margin(posterior: Any, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Not predict_f: the solver is deterministic, so the fitted noise is detail that we miss.
    mean, variance = posterior.predict_y(X)
    return mean.numpy(), MARGIN * np.sqrt(variance)


def report(results: Results, images: Path) -> str:
    if not all(results.values()):
        return "The table needs the reference front and one run."
    reference = np.array(results["reference",][0])
    found = {m: [np.reshape(run[m], (-1, 3)) for run in results["fronts",]] for m in COLUMNS}
    _plot({m: found[m][0] for m in COLUMNS}, reference, images / "disk_fronts.png")

    # No limit binds on the heavy part of the front, so feasibility is easy there.
    binds = (reference[:, 1:] >= NEAR_LIMIT * fronts.LIMITS).any(axis=1)
    light = reference[binds, 0].max(initial=reference[0, 0])
    labels = [
        *({1: "m", 0: "u"}.get(w, f"{w:.1f} m + {1 - w:.1f} u") for w in fronts.MASS_WEIGHTS),
        "Feasible share",
        f"Feasible share up to {light:.1f} kg, where a limit binds",
        "Runs with a feasible design",
    ]
    columns = [_column(found[m], light, PAPER.get(m)) for m in COLUMNS]
    return table(
        "The least objective among feasible designs (m in kg, u in µm), averaged over runs, and "
        "the share of all runs' designs that is feasible. The paper's, for other solvers, are in "
        "brackets.",
        ["", *COLUMNS, "Reference"],
        zip(labels, *columns, [*_column([reference], light, None)[:-3], "", "", ""], strict=True),
    )


def _column(found: list[np.ndarray], light: float, paper: tuple[str, ...] | None) -> list[str]:
    *paper_sums, paper_share = paper or [None] * (len(fronts.MASS_WEIGHTS) + 1)
    usable = [front[fronts.feasible(front)] for front in found if fronts.feasible(front).any()]
    sums = [
        cell([fronts.weighted_sum(front, weight).min() for front in usable], figure, ".2f")
        for weight, figure in zip(fronts.MASS_WEIGHTS, paper_sums, strict=True)
    ]
    pooled = np.vstack(found)
    within = fronts.feasible(pooled[pooled[:, 0] <= light])
    return [
        *sums,
        cell(fronts.feasible(pooled), paper_share, ".2f"),
        f"{cell(within, form='.2f')} of {len(within)}",
        f"{len(usable)} of {len(found)}",
    ]


def _plot(found: dict[str, np.ndarray], reference: np.ndarray, path: Path) -> None:
    figure, axes = panels(2, 3, sharex=True, sharey=True)
    for ax, (name, front) in zip(axes.flat, found.items(), strict=True):
        good = fronts.feasible(front)
        ax.plot(*reference[:, :2].T, color="0.5", lw=1, label="Reference front")
        ax.scatter(*front[good, :2].T, s=14, color="C0", zorder=3, label="Feasible")
        ax.scatter(*front[~good, :2].T, s=24, color="C3", marker="x", zorder=3, label="Infeasible")
        ax.set(title=name, xlabel="Mass, kg", ylabel=OUTPUTS[0])
        ax.label_outer()
    save(figure, path)
