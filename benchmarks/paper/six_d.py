"""Section 6.2: the six-dimensional problem with large low-fidelity samples.

The paper defines both functions with their noise, so the blackbox and the test values carry fresh
noise here; leaving it out would flatter our errors. The paper calls 0.002 and 0.001 variances, but
its errors are only reachable if they are standard deviations. One row shows the other reading.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpflow_vf as vf
from gpflow_vf.problems import paper_6d

from .methods import BB, METHODS, NESTED, SVFGP, VFGP, LowFidelity
from .reporting import cell, table
from .runs import Results, Run

TEST_ROWS = 1000
# Only the training rows are drawn from these boxes; the test rows always fill the unit cube.
REGIMES = {
    "interpolation": paper_6d,
    "extrapolation": replace(paper_6d, bounds=np.array([[0, 0.5]] + [[0, 1]] * 5)),
    "variances": replace(paper_6d, noise=tuple(np.sqrt(paper_6d.noise))),
}
DEFAULT = ", default fit"  # beside each method, with `fit` left to choose the model
SIZES = (1000, 3000, 5000)
PAPER = {
    ("interpolation", "rrms"): {
        VFGP: ("0.0502", "0.0170", "0.0058"),
        SVFGP: ("0.0502", "0.0305", "0.0260"),
        BB: ("0.0010", "0.00029", "0.00017"),
    },
    ("extrapolation", "rrms"): {
        VFGP: ("0.3636", "0.1351", "0.1028"),
        SVFGP: ("0.3636", "0.3281", "0.3586"),
        BB: ("0.000998", "0.00113", "0.00034"),
    },
    ("interpolation", "seconds"): {
        VFGP: ("30.46", "852.70", "7283.27"),
        SVFGP: ("30.46", "33.42", "37.50"),
        BB: ("30.38", "842.97", "7672.60"),
    },
}


def runs(quick: bool) -> list[Run]:
    sizes, repeats, high_rows, base_points = ([60], 1, 20, 40) if quick else (SIZES, 5, 100, 1000)
    measure = partial(_measure, high_rows, base_points)
    return [
        Run("six_d", (regime, size), repeat, measure)
        for size in sizes
        for regime in (["interpolation"] if quick else REGIMES)
        for repeat in range(repeats)
    ]


def _measure(high_rows: int, base_points: int, regime: str, low_rows: int, seed: int) -> Any:
    problem, rng = REGIMES[regime], np.random.default_rng([low_rows, seed])

    def observe(level: int, X: np.ndarray) -> np.ndarray:
        return problem.levels[level](X) + problem.noise[level] * rng.standard_normal(len(X))

    sample, high = problem.sample([low_rows, high_rows], seed)
    low = LowFidelity(sample, partial(observe, 0), sample, base_points)
    X_test, _ = paper_6d.test_set(TEST_ROWS, seed)
    y_test = observe(1, X_test)

    def score(method: str) -> dict[str, float]:
        model, seconds = low.fit(method, high)
        return {**_scores(model, X_test, y_test), "seconds": seconds}

    if regime == "variances":
        return {method: score(method) for method in (BB, NESTED)}
    results = {method: score(method) for method in METHODS}
    data, solver = [sample, high], low.blackbox
    for method, model in {
        VFGP: vf.CoKrigingGPR(data),
        SVFGP: vf.NystromCoKriging(data, base_points),
        BB: vf.BlackboxCoKriging(data, solver, nest=False),
    }.items():
        seconds = model.fit(progress=False).seconds
        results[method + DEFAULT] = {**_scores(model, X_test, y_test), "seconds": seconds}
    return results


def _scores(model: Any, X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    mean, variance = (np.ravel(part) for part in model.predict_y(X))
    return {"rrms": vf.rrms(mean, y), "coverage": np.mean(np.abs(mean - y) < 1.96 * variance**0.5)}


def report(results: Results, images: Path) -> str:
    sizes = sorted({size for _, size in results})
    results = defaultdict(list, results)  # quick mode has one regime only

    everything = [*METHODS, *(method + DEFAULT for method in (VFGP, SVFGP, BB))]

    def row(regime: str, measure: str, method: str) -> list[str]:
        paper = dict(
            zip(
                SIZES,
                PAPER.get((regime, measure), {}).get(method.removesuffix(DEFAULT), ()),
                strict=False,
            )
        )
        cells = [
            cell([r[method][measure] for r in results[regime, n]], paper.get(n)) for n in sizes
        ]
        return [method, *cells]

    def part(title: str, regime: str, measure: str, methods: Any = everything) -> str:
        repeats = ["Repeats", *(len(results[regime, size]) for size in sizes)]
        rows = [row(regime, measure, method) for method in methods]
        return table(title, ["Low-fidelity rows", *sizes], [*rows, repeats])

    return "\n\n".join(
        [
            "Means, with the paper's in brackets. The blackbox and the test values carry noise.",
            part("RRMS in interpolation.", "interpolation", "rrms"),
            part("The same, with the noise read as variances.", "variances", "rrms", [BB, NESTED]),
            part("RRMS in extrapolation.", "extrapolation", "rrms"),
            part(
                "Training time in seconds; the paper's is from another machine. VFGP and both "
                "blackbox models share one fit of level 0, and each is charged all of it.",
                "interpolation",
                "seconds",
            ),
            part(
                "The share of test values inside the 95% interval, in extrapolation.",
                "extrapolation",
                "coverage",
            ),
        ]
    )
