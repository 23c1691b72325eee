"""Section 6.1: the one-dimensional toy problem, on nested and uniformly random designs."""

from pathlib import Path

import numpy as np

import gpflow_vf as vf
from gpflow_vf.problems import paper_toy

from .methods import BB, GP, VFGP, LowFidelity
from .reporting import cell, table
from .runs import Results, Run

LOW_ROWS, TEST_ROWS = 100, 1000
PAPER = {
    GP: {6: "0.7102", 15: "0.0159", 30: "3.83e-04"},
    VFGP: {6: "0.3036", 15: "7.42e-04", 30: "1.38e-04"},
    BB: {6: "0.1610", 15: "6.90e-07", 30: "1.67e-07"},
}


def runs(quick: bool) -> list[Run]:
    sizes, repeats = ([15], 1) if quick else ([6, 15, 30], 50)
    return [Run("toy", (size,), repeat, _errors) for size in sizes for repeat in range(repeats)]


def _errors(high_rows: int, seed: int) -> dict[str, float]:
    cheap, accurate = paper_toy.levels
    X = np.random.default_rng([high_rows, seed]).random((LOW_ROWS, 1))
    low, high = LowFidelity((X, cheap(X)), cheap), (X[:high_rows], accurate(X[:high_rows]))
    X_test, Y_test = paper_toy.test_set(TEST_ROWS, seed)
    return {m: vf.rrms(low.fit(m, high).model.predict_mean(X_test), Y_test) for m in PAPER}


def report(results: Results, images: Path) -> str:
    rows = [
        [m, *(cell([r[m] for r in done], PAPER[m][size]) for (size,), done in results.items())]
        for m in PAPER
    ]
    return table(
        "Mean RRMS, with the paper's in brackets.",
        ["High-fidelity rows", *(size for (size,) in results)],
        [*rows, ["Repeats", *map(len, results.values())]],
    )
