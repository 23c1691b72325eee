"""Whole fields, from a coarse mesh to a fine one: python -m benchmarks.fields

The error is the RRMS over all nodes and test runs, relative to the spread about the mean field.
"""

import argparse
import itertools
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import psutil

import gpflow_vf as vf

from .datasets import GOKU_LOW_ROWS, NUM_FOLDS, Data, folder_of
from .scores import print_row

NUM_SPLITS = 3
HEAT_THINNING = 32
COARSE_RUNS, FINE_RUNS, TEST_RUNS = 120, 20, 200


class Split(NamedTuple):
    """The data of one fit, and test runs with their coarsest and finest fields."""

    data: Data
    X: np.ndarray
    low: np.ndarray
    high: np.ndarray


def read(name: str, inputs: int) -> Data:
    paths = sorted(folder_of(name).glob("level[0-9].csv"))
    tables = (np.loadtxt(path, delimiter=",", skiprows=1) for path in paths)
    return [(table[:, :inputs], table[:, inputs:]) for table in tables]


def heat_mesh() -> Iterator[Split]:
    *lower, (X, Y) = read("heat_mesh", 3)
    for s in range(NUM_SPLITS):
        kept = np.arange(len(X)) % HEAT_THINNING == s
        yield Split([*lower, (X[kept], Y[kept])], X[~kept], lower[0][1][~kept], Y[~kept])


def goku_power() -> Iterator[Split]:
    """The folds of the accuracy benchmark, with all 64 columns."""
    (X_low, Y_low), (X, Y) = read("goku_power", 10)
    twin = (X[:, None] == X_low).all(axis=2).argmax(axis=1)
    for fold in range(NUM_FOLDS):
        held = np.arange(len(X)) % NUM_FOLDS == fold
        low = np.union1d(np.arange(GOKU_LOW_ROWS), twin[~held])
        data = [(X_low[low], Y_low[low]), (X[~held], Y[~held])]
        yield Split(data, X[held], Y_low[twin[held]], Y[held])


def front(X: np.ndarray, nodes: int) -> np.ndarray:
    """A step that moves with the inputs [N, 3]. Fewer nodes smear it, and make it lag."""
    s, (a, b, c) = np.linspace(0, 1, nodes), X.T[..., None]
    place, width = 0.25 + 0.4 * a + 0.1 * c**2 + 0.25 / nodes, 0.018 + 0.85 / nodes
    return (1 + b / 2) * np.tanh((s - place) / width) + c * np.sin(3 * s)


def seepage(X: np.ndarray, cells: int) -> np.ndarray:
    """The slope of u in -(a u')' = 1, u(0) = u(1) = 0, where log a has the random terms [N, 50]."""
    s, k = (np.arange(cells) + 0.5) / cells, np.arange(1, X.shape[1] + 1)
    resistance = np.exp(-(X - 0.5) / np.sqrt(k) @ np.sin(np.pi * np.outer(k, s)))
    return ((resistance @ s / resistance.sum(axis=1))[:, None] - s) * resistance


def waves(X: np.ndarray, nodes: int) -> np.ndarray:
    """A smooth function of the inputs at each node, which has nothing to do with `front`."""
    return np.sin(X @ np.random.default_rng(0).normal(0, 3, (X.shape[1], nodes)))


def synthetic(coarse: Any, fine: Any, inputs: int, nested: bool = True) -> Iterator[Split]:
    """Samples of two functions, on 60 and 400 nodes."""
    for seed in range(NUM_SPLITS):
        rng = np.random.default_rng(seed)
        X_low, X_high, X = (rng.random((n, inputs)) for n in (COARSE_RUNS, FINE_RUNS, TEST_RUNS))
        X_high = X_low[:FINE_RUNS] if nested else X_high
        data = [(X_low, coarse(X_low, 60)), (X_high, fine(X_high, 400))]
        yield Split(data, X, coarse(X, 60), fine(X, 400))


CASES: dict[str, Callable[[], Iterator[Split]]] = {
    "heat_mesh": heat_mesh,
    "goku_power": goku_power,
    "front": lambda: synthetic(front, front, 3),
    "front_unnested": lambda: synthetic(front, front, 3, nested=False),
    "fifty_inputs": lambda: synthetic(seepage, seepage, 50),
    "unrelated": lambda: synthetic(waves, front, 3),
}


def pooled_rrms(mean: Any, Y: np.ndarray) -> float:
    return float(np.sqrt(np.sum((np.asarray(mean) - Y) ** 2) / np.sum((Y - Y.mean(axis=0)) ** 2)))


def scored(moments: Sequence[Any], splits: Sequence[Split], folds: bool) -> str:
    """Give the error, averaged over splits or pooled over folds, and the coverage of 95%."""
    (means, variances), truths = zip(*moments, strict=True), [split.high for split in splits]
    mean, variance, Y = map(np.vstack, (means, variances, truths))
    error = pooled_rrms(mean, Y) if folds else np.mean(list(map(pooled_rrms, means, truths)))
    return f"{error:.3g} ({np.mean(np.abs(mean - Y) <= 1.96 * np.sqrt(variance)):.2f})"


def fitted(model: Any) -> Any:
    model.fit(progress=False)
    return model


def accuracy(name: str, count: int | None, columns_too: bool) -> None:
    try:
        splits, folds = list(itertools.islice(CASES[name](), count)), name == "goku_power"
    except FileNotFoundError as error:
        print(f"Skipping {name}: {error}", file=sys.stderr)
        return
    results = []
    for data, X, low, _ in splits:
        alone, model = (fitted(vf.FieldCoKriging(levels)) for levels in (data[-1:], data))
        results.append((alone.predict_y(X), model.predict_y(X), model.predict_f_given_low(X, low)))
    print_row(name, *(scored(moments, splits, folds) for moments in zip(*results, strict=True)))
    for build in (vf.CoKrigingGPR, vf.per_output) if columns_too and folds else ():
        moments = [fitted(build(split.data)).predict_y(split.X) for split in splits]
        print_row(f"{name}, by {build.__name__}", "", scored(moments, splits, folds), "")


def plume(X: np.ndarray, shape: tuple[int, int], blur: float) -> np.ndarray:
    """A bump on a grid, whose place and widths follow the inputs [N, 4]."""
    a, b, c, d = X.T[..., None]
    u, v = (np.linspace(0, 1, n) for n in shape)
    along = np.exp(-(((u - 0.4 - 0.2 * a) / (0.2 + 0.1 * c + blur)) ** 2))
    across = np.exp(-(((v - 0.4 - 0.2 * b) / (0.2 + 0.1 * d + blur)) ** 2))
    return along[:, :, None] * across[:, None, :]


def cost(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """Return the result, the CPU seconds, and the most bytes that the work added to the process."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    watcher, started = threading.Thread(target=watch), time.process_time()
    watcher.start()
    try:
        result = work()
    finally:
        done.set()
        watcher.join()
    return result, time.process_time() - started, max(sizes) - sizes[0]


def large() -> None:
    """Fit 500 coarse and 20 fine runs of 100,000 nodes each, beside one thin SVD of them all."""
    X, X_test = np.split(np.random.default_rng(0).random((550, 4)), [500])
    data = [(X, plume(X, (250, 400), 0.02)), (X[:20], plume(X[:20], (400, 250), 0.0))]
    stacked = np.vstack([Y.reshape(len(Y), -1) for _, Y in data]).T  # tall is the faster way
    _, *svd = cost(lambda: np.linalg.svd(stacked, full_matrices=False)[1])
    model, *fit = cost(lambda: fitted(vf.FieldCoKriging(data)))
    error = pooled_rrms(model.predict_mean(X_test), plume(X_test, (400, 250), 0.0))
    print_row("100,000 nodes", "Thin SVD", "Fit", "Ratio", header=True)
    print_row("CPU seconds", f"{svd[0]:.1f}", f"{fit[0]:.1f}", f"{fit[0] / svd[0]:.2f}")
    print_row("GB added", f"{svd[1] / 1e9:.2f}", f"{fit[1] / 1e9:.2f}", f"{fit[1] / svd[1]:.2f}")
    print(f"\nThe data take {stacked.nbytes / 1e9:.2f} GB, and the error is {error:.2g}.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fields", description=__doc__)
    every = [*CASES, "large"]
    parser.add_argument("--cases", nargs="+", choices=every, default=every)
    parser.add_argument(
        "--columns", action="store_true", help="also fit goku_power by the models of columns (slow)"
    )
    parser.add_argument("--splits", type=int, help="run only this many of each case")
    arguments = parser.parse_args(argv)
    if names := [name for name in arguments.cases if name in CASES]:
        header = ("Error (coverage)", "Fine runs alone", "All levels", "Given the coarse field")
        print_row(*header, header=True)
        for name in names:
            accuracy(name, arguments.splits, arguments.columns)
        print()
    if "large" in arguments.cases:
        large()


if __name__ == "__main__":
    main()
