"""Error against total cost: `vf.suggest` beside Latin hypercubes that cost the same.

Costs are in high-fidelity runs, and a low-fidelity run counts as a tenth of one. The hypercubes are
nested, and drawn afresh for each budget and each split of it between the levels. `suggest` starts
from a small hypercube, which it pays for, and spends up to each budget in one batch.
"""

import argparse
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import gpflow_vf as vf
from gpflow_vf import problems
from gpflow_vf.problems import disk

from .paper import runs
from .paper.reporting import cell, panels, save, table

COSTS = np.array([0.1, 1.0])
# Ten high-fidelity runs: with five, the model can see no discrepancy, and then asks for no more.
START_BUDGET, START_SHARE = 15, 2 / 3
SUGGEST = "suggest"
HYPERCUBES = {f"hypercube, {share:.0%} high": share for share in (0.25, 0.5, 0.75)}
NUM_CANDIDATES = 500


def _stress(solver: Any, X: np.ndarray) -> np.ndarray:
    return solver(X)[:, 1]


_STRESSES = (partial(_stress, disk.low_fidelity), partial(_stress, disk.high_fidelity))
PROBLEMS = {
    "disk_stress": problems.Problem("disk_stress", disk.BOUNDS, _STRESSES),
    "borehole": problems.borehole,
    "currin": problems.currin,
}


@cache
def _test_set(name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    return PROBLEMS[name].test_set(size)


def _hypercube(problem: problems.Problem, budget: float, share: float, seed: int) -> Any:
    """Return data that cost `budget`, of which about `share` goes to the high level."""
    high = round(share * budget / COSTS[1])
    low = round((budget - high * COSTS[1]) / COSTS[0])
    return problem.sample([low, high], seed, nested=True)


def _fitted(data: Any) -> vf.CoKrigingGPR:
    model = vf.CoKrigingGPR(data)
    model.fit(progress=False)
    return model


def _suggested(
    problem: problems.Problem, model: vf.CoKrigingGPR, budget: float, rng: np.random.Generator
) -> Any:
    """Return the model's data with the suggested runs, as far as the budget goes."""
    data = model.level_data
    left = round(budget - COSTS @ [len(X) for X, _ in data], 6)
    fresh, reference = rng.uniform(*problem.bounds.T, (2, NUM_CANDIDATES, problem.num_inputs))
    candidates = np.vstack([fresh, data[0][0]])  # so that a nested run can be picked
    picks = vf.suggest(model, candidates, COSTS, round(left / COSTS[0]), reference=reference)
    affordable = np.cumsum(COSTS[picks.fidelities]).round(6) <= left
    for t, (X, Y) in enumerate(data):
        new = picks.X[affordable & (picks.fidelities == t)]
        if len(new):
            data[t] = np.vstack([X, new]), np.vstack([Y, problem.levels[t](new)[:, None]])
    return data


def _measure(budgets: Sequence[int], test_rows: int, name: str, strategy: str, seed: int) -> Any:
    """Return the RRMS and the rows per level at each budget."""
    problem, (X_test, Y_test) = PROBLEMS[name], _test_set(name, test_rows)
    rng, outcomes = np.random.default_rng(seed), []
    if strategy == SUGGEST:
        model = _fitted(_hypercube(problem, START_BUDGET, START_SHARE, seed))
    for budget in budgets:
        if strategy == SUGGEST:
            data = _suggested(problem, model, budget, rng)
        else:
            data = _hypercube(problem, budget, HYPERCUBES[strategy], seed)
        model = _fitted(data)
        error = vf.rrms(model.predict_mean(X_test), Y_test)
        outcomes.append({"rrms": error, "rows": [len(X) for X, _ in data]})
    return outcomes


def _table(name: str, budgets: Sequence[int], results: runs.Results) -> str:
    def row(strategy: str) -> list[Any]:
        done = results[name, strategy]
        errors = [cell([run[i]["rrms"] for run in done], sd=True) for i in range(len(budgets))]
        sizes = [cell([run[-1]["rows"][t] for run in done], form=".0f") for t in range(len(COSTS))]
        return [strategy, *errors, " + ".join(sizes), len(done)]

    return table(
        f"{name}: mean RRMS ± standard deviation.",
        ["Total cost", *budgets, "Low + high rows at the end", "Repeats"],
        map(row, [SUGGEST, *HYPERCUBES]),
    )


def _minor_label(value: float, _: Any) -> str:
    """Label enough ticks to read a log axis that spans less than a decade."""
    return f"{value:g}" if f"{value:e}"[0] in "235" else ""


def _plot(budgets: Sequence[int], results: runs.Results, path: Path) -> None:
    figure, axes = panels(1, len(PROBLEMS))
    for ax, name in zip(axes.flat, PROBLEMS, strict=True):
        for i, strategy in enumerate([SUGGEST, *HYPERCUBES]):
            errors = [[outcome["rrms"] for outcome in run] for run in results[name, strategy]]
            if errors:
                style = "o-" if strategy == SUGGEST else ".--"
                ax.plot(budgets, np.mean(errors, axis=0), style, color=f"C{i}", label=strategy)
        ax.set(title=name.replace("_", " ").capitalize(), xticks=budgets)
        ax.set_xlabel("Total cost, in high-fidelity runs")
        if ax.dataLim.y1 > 3 * ax.dataLim.y0:  # a shorter log axis would have hardly any labels
            ax.set_yscale("log")
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter(_minor_label)
    axes[0, 0].set_ylabel("Mean RRMS")
    save(figure, path)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.design", description=__doc__)
    runs.add_options(parser, "design")
    options = parser.parse_args(arguments)
    folder, images = runs.folders(options)
    budgets, repeats, test_rows = ([17], 1, 20) if options.quick else ([25, 35, 50], 3, 500)
    work = [
        runs.Run("design", (name, strategy), repeat, partial(_measure, budgets, test_rows))
        for name in PROBLEMS
        for strategy in [SUGGEST, *HYPERCUBES]
        for repeat in range(repeats)
    ]
    if not options.report:
        runs.complete(work, folder)
    results = runs.load(work, folder)
    print("\n\n".join(_table(name, budgets, results) for name in PROBLEMS))
    if any(results.values()):
        _plot(budgets, results, images / "design.png")


if __name__ == "__main__":
    main()
