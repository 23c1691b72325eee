"""Section 6.3.2 and appendix C: accuracy on the rotating disk, and a comparison of its solvers.

The solvers are not the authors', so only the ranking of the methods compares with the paper's.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpflow_vf as vf
from gpflow_vf.problems import disk

from .disk_data import OUTPUTS, high_fidelity, low_fidelity
from .methods import BB, GP, METHODS, SVFGP, VFGP
from .reporting import cell, panels, save, table
from .runs import Results, Run

SIZES = (20, 40, 60, 80)
CENTRE = (60.0, 130.0, 160.0, 185.0, 27.0, 27.0)
SLICED = ("r1", "r4", "t3")
PAPER = (
    {
        GP: ("0.287", "0.143", "0.082", "0.095"),
        VFGP: ("0.212", "0.088", "0.064", "0.068"),
        SVFGP: ("0.125", "0.074", "0.041", "0.047"),
        BB: ("0.123", "0.053", "0.030", "0.034"),
    },
    {
        GP: ("0.505", "0.367", "0.251", "0.196"),
        VFGP: ("0.363", "0.261", "0.193", "0.123"),
        SVFGP: ("0.190", "0.122", "0.119", "0.088"),
        BB: ("0.158", "0.162", "0.137", "0.078"),
    },
)


def runs(quick: bool) -> list[Run]:
    sizes, repeats, pool, slice_rows = ([10], 1, 20, 4) if quick else (SIZES, 5, 140, 47)
    errors = partial(_errors, quick, pool)
    return [
        Run("disk", ("solvers",), 0, partial(_compare_solvers, pool, slice_rows)),
        *(Run("disk", (size,), repeat, errors) for size in sizes for repeat in range(repeats)),
    ]


def _errors(quick: bool, pool: int, high_rows: int, seed: int) -> dict[str, list[float]]:
    """Train on a random part of the pool, and return each output's RRMS on the rest."""
    X, Y = high_fidelity(pool, 0)
    train, test = np.split(np.random.default_rng([high_rows, seed]).permutation(pool), [high_rows])
    errors = {}
    for method in METHODS:
        model = low_fidelity(quick).fit(method, (X[train], Y[train])).model
        mean = model.predict_mean(X[test])
        errors[method] = [vf.rrms(mean[:, p], Y[test, p]) for p in range(len(OUTPUTS))]
    return errors


def _compare_solvers(pool: int, slice_rows: int, *_: Any) -> dict[str, Any]:
    X, Y = high_fidelity(pool, 0)
    values = {"scatter": {"low": disk.low_fidelity(X).tolist(), "high": Y.tolist()}}
    for name in SLICED:
        along, line = disk.INPUTS.index(name), np.tile(CENTRE, (slice_rows, 1))
        line[:, along] = np.linspace(*disk.BOUNDS[along], slice_rows)
        values[name] = {
            "x": line[:, along].tolist(),
            "low": disk.low_fidelity(line).tolist(),
            "high": disk.high_fidelity(line).tolist(),
        }
    return values


def report(results: Results, images: Path) -> str:
    for values in results["solvers",]:
        _plot_scatter(values["scatter"], images / "disk_scatter.png")
        _plot_slices(values, images / "disk_slices.png")
    sizes = [size for (size,) in results if size != "solvers"]

    def row(p: int, method: str) -> list[str]:
        paper = dict(zip(SIZES, PAPER[p].get(method, ()), strict=False))
        cells = [cell([r[method][p] for r in results[n,]], paper.get(n), sd=True) for n in sizes]
        return [method, *cells]

    repeats = ["Repeats", *(len(results[size,]) for size in sizes)]
    return "\n\n".join(
        table(
            f"RRMS of the {output}: mean ± standard deviation, with the paper's mean in brackets.",
            ["High-fidelity rows", *sizes],
            [*(row(p, method) for method in METHODS), repeats],
        )
        for p, output in enumerate(["displacement", "stress"])
    )


def _plot_scatter(values: dict[str, Any], path: Path) -> None:
    figure, axes = panels(1, len(OUTPUTS))
    low, high = np.transpose(values["low"]), np.transpose(values["high"])
    for ax, title, x, y in zip(axes.flat, OUTPUTS, high, low, strict=True):
        ax.axline((x[0], x[0]), slope=1, color="0.6", lw=1, zorder=0)
        ax.scatter(x, y, s=10)
        ax.set(title=title, xlabel="High fidelity", ylabel="Low fidelity")
    save(figure, path)


def _plot_slices(values: dict[str, Any], path: Path) -> None:
    figure, axes = panels(len(OUTPUTS), len(SLICED), sharex="col")
    for (p, column), ax in np.ndenumerate(axes):
        line = values[SLICED[column]]
        ax.plot(line["x"], np.array(line["high"])[:, p], label="High fidelity")
        ax.plot(line["x"], np.array(line["low"])[:, p], "--", label="Low fidelity")
        axes[p, 0].set_ylabel(OUTPUTS[p])
        axes[-1, column].set_xlabel(f"{SLICED[column]}, mm")
    save(figure, path)
