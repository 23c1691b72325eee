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

import gpflow
import numpy as np

import gpflow_vf as vf
from gpflow_vf.problems import paper_6d

from .methods import BB, METHODS, NESTED, SVFGP, VFGP, LowFidelity, Sample
from .reporting import cell, table
from .runs import Results, Run

TEST_ROWS = 1000
# Only the training rows are drawn from these boxes; the test rows always fill the unit cube.
REGIMES = {
    "interpolation": paper_6d,
    "extrapolation": replace(paper_6d, bounds=np.array([[0, 0.5]] + [[0, 1]] * 5)),
    "variances": replace(paper_6d, noise=tuple(np.sqrt(paper_6d.noise))),
}
# Beside the paper's methods, these show what limits them.
ORACLE = "BB VFGP, told the shape of the difference"
ISOTROPIC, ADDITIVE = "SVFGP, one lengthscale", "SVFGP, additive kernel"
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
    told = _oracle(low.exact.model.models[0], high, X_test, observe(0, X_test))
    results[ORACLE] = {"rrms": vf.rrms(told, y_test)}
    for name, options in _other_kernels(X_test.shape[1]).items():
        model = vf.NystromCoKriging([sample, high], base_points, **options)
        model.fit(progress=False)
        results[name] = _scores(model, X_test, y_test)
    return results


def _scores(model: Any, X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    mean, variance = (np.ravel(part) for part in model.predict_y(X))
    return {"rrms": vf.rrms(mean, y), "coverage": np.mean(np.abs(mean - y) < 1.96 * variance**0.5)}


def _other_kernels(inputs: int) -> dict[str, dict[str, Any]]:
    kernel = gpflow.kernels.SquaredExponential
    additive = gpflow.kernels.Sum([kernel(active_dims=[i]) for i in range(inputs)])
    return {
        # Normalising would stretch the halved input, and so give it a lengthscale of its own.
        ISOTROPIC: {"kernels": [kernel(), None], "normalize": False},
        ADDITIVE: {"kernels": [additive, None]},
    }


def _oracle(low: Any, high: Sample, X_test: np.ndarray, y_low: np.ndarray) -> np.ndarray:
    """Predict [N] from the blackbox's values `y_low` [N], without nesting but knowing nearly all.

    Only rho, an offset and a factor on the true difference are fitted, by least squares weighted
    with the covariance that the model `low` of level 0 leaves at the high-fidelity inputs.
    """

    def terms(X: np.ndarray, y_low: np.ndarray) -> np.ndarray:
        cheap, accurate = paper_6d.levels
        return np.column_stack([y_low, np.ones(len(X)), accurate(X) - cheap(X)])

    X, Y = high
    mean, (covariance,) = map(np.asarray, low.predict_f(X, full_cov=True))
    H, noise = terms(X, mean), paper_6d.noise[1] ** 2 * np.eye(len(X))
    weighted = np.linalg.solve(covariance + noise, H).T
    return terms(X_test, y_low) @ np.linalg.solve(weighted @ H, weighted @ Y[:, 0])


def report(results: Results, images: Path) -> str:
    sizes = sorted({size for _, size in results})
    results = defaultdict(list, results)  # quick mode has one regime only

    def row(regime: str, measure: str, method: str) -> list[str]:
        paper = dict(zip(SIZES, PAPER.get((regime, measure), {}).get(method, ()), strict=False))
        cells = [
            cell([r[method][measure] for r in results[regime, n]], paper.get(n)) for n in sizes
        ]
        return [method, *cells]

    def part(title: str, regime: str, measure: str, methods: Any = METHODS) -> str:
        repeats = ["Repeats", *(len(results[regime, size]) for size in sizes)]
        rows = [row(regime, measure, method) for method in methods]
        return table(title, ["Low-fidelity rows", *sizes], [*rows, repeats])

    others = [ORACLE, ISOTROPIC, ADDITIVE]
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
            part("Outside the protocol: RRMS in interpolation.", "interpolation", "rrms", others),
            part("Outside the protocol: RRMS in extrapolation.", "extrapolation", "rrms", others),
            part(
                "The share of test values inside the 95% interval, in extrapolation.",
                "extrapolation",
                "coverage",
                [*METHODS, ADDITIVE],
            ),
        ]
    )
