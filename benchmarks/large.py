"""Error against the number of cheap rows: python -m benchmarks.large [CHECK ...]

Every fit has a fresh process, and times are set beside a baseline from the same run. The front and
the terrain come from large_problems.py beside the data folder, and are skipped without it.
"""

import os
import resource
import runpy
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import gpflow
import numpy as np

import gpflow_vf as vf

from . import datasets
from . import measurements as measure
from .large_plot import plot_error_as_rows_grow
from .peers import run_peer
from .speed import PEER_TIME_LIMIT, fresh, records

SEED = 0
SIZES = (10_000, 100_000, 1_000_000)
INPUTS = {"front": 3, "terrain": 2}
TARGETS = {
    ("front", 100_000): 0.008,
    ("terrain", 100_000): 0.0001,
    ("6-D", 100_000): 0.007,
    ("6-D", 1_000_000): 0.003,
}  # of the RRMS; a million rows are also to take at most 2 GB, and twice the time of dgemm
GPBOOST = {
    "Vecchia": {},
    "full-scale Vecchia": {"approximation": "full_scale_vecchia"},
    "Vecchia, tuned on 1,000 rows": {"fit_rows": 1000},
}

Record = dict[str, Any]


def case(problem: str, rows: int) -> tuple[Any, np.ndarray, np.ndarray]:
    if problem == "6-D":
        return measure.case("paper_6d", [rows, measure.HIGH_ROWS], SEED)
    folder = Path(os.environ.get("GPFLOW_VF_DATA", datasets.DEFAULT_DATA_FOLDER))
    module = runpy.run_path(str(folder.resolve().parent / "large_problems.py"))
    data, X, y = module["sample"](module[problem], INPUTS[problem], rows, SEED)
    return data, X, y[:, None]


def fitted(problem: str, data: Any, **options: Any) -> tuple[Any, vf.FitReport]:
    if problem == "6-D":  # the default would find it additive, and need few rows
        options["kernels"] = [gpflow.kernels.SquaredExponential(lengthscales=np.ones(6)), None]
    model = vf.NystromCoKriging(data, **options)
    report = model.fit(progress=False)
    return model.posterior(), report


def scores(problem: str, X: np.ndarray, Y: np.ndarray, mean: Any, variance: Any) -> Record:
    covered = np.asarray((mean - Y) ** 2 <= 1.96**2 * variance)
    record = {"rrms": vf.rrms(mean, Y), "coverage": covered.mean()}
    if problem == "front":
        a, b, c = X.T
        nearest = np.argsort(np.abs(a + 0.2 * np.sin(6 * b) + 0.3 * c - 0.65))[: len(X) // 10]
        record["coverage at the front"] = covered[nearest].mean()
    return record


def write_rows(rows: int, folder: Path) -> None:
    (X, Y), high = case("6-D", rows)[0]
    for name, array in zip(("X0", "Y0", "X1", "Y1"), (X, Y, *high), strict=True):
        np.save(folder / name, array)


def one_fit(problem: str, rows: int, mapped: Path | None = None) -> Record:
    """Time construction, `fit()` and `posterior()`, on rows in memory or in the files `mapped`."""
    data, X, Y = case(problem, SIZES[0] if mapped else rows)
    if mapped:
        data = [[np.load(mapped / f"{a}{t}.npy", mmap_mode="r") for a in "XY"] for t in (0, 1)]
    baseline, start = measure.dgemm_seconds(rows, 1000), time.perf_counter()
    posterior, report = fitted(problem, data)
    seconds = time.perf_counter() - start
    record = {"problem": problem, "rows": rows, "model": "ours", "seconds": seconds}
    record |= scores(problem, X, Y, *posterior.predict_f(X))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    record["GB"] = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    record["over dgemm"] = 2 * seconds / (baseline + measure.dgemm_seconds(rows, 1000))
    record["RRMS of the base points alone, held out"] = report.levels[0].held_out_errors[0]
    if (problem, rows) == ("6-D", SIZES[-1]):
        # Without neighbours, a prediction costs the same whatever the number of rows.
        plain = fitted(problem, case(problem, SIZES[0])[0], num_neighbours=0)[0]
        X = np.random.default_rng(SEED).random((10_000, X.shape[1]))
        ours, without = measure.in_turns([partial(p.predict_f, X) for p in (posterior, plain)], 3)
        record["prediction over that without"] = ours / without
    return record


def growth(problem: str) -> Iterator[Record]:
    case(problem, SIZES[0])  # skip at once if it is absent
    return (fresh(one_fit, problem, rows) for rows in SIZES)


def ten_million() -> Iterator[Record]:
    with tempfile.TemporaryDirectory() as folder:
        fresh(write_rows, 10_000_000, Path(folder))
        yield fresh(one_fit, "6-D", 10_000_000, Path(folder))


def gpboost(runs: Sequence[tuple[str, int, str]]) -> Iterator[Record]:
    for problem, rows, setting in runs:
        data, X, Y = case(problem, rows)
        result = run_peer("gpboost", data, X, PEER_TIME_LIMIT, **GPBOOST[setting])
        record = {"problem": problem, "rows": rows, "model": f"GPBoost, {setting}"}
        if result.status == "ok":
            record |= scores(problem, X, Y, result.mean, result.variance)
        else:
            record["failure"] = f"{result.status}: {result.message[-200:]}"
        yield {**record, "seconds": result.seconds}


def wind_farm() -> Iterator[Record]:
    """Five folds of the expensive rows, pooled, with all the cheap ones."""
    splits = datasets.folds(datasets.load("wind_farm"))
    X, Y = np.vstack([s.X_test for s in splits]), np.vstack([s.Y_test for s in splits])
    for model, count in (("ours", "auto"), ("ours, num_neighbours=0", 0)):
        start = time.perf_counter()
        fits = [fitted("wind_farm", split.data, num_neighbours=count) for split in splits]
        seconds = (time.perf_counter() - start) / len(splits)
        moments = np.hstack([p.predict_y(s.X_test) for (p, _), s in zip(fits, splits, strict=True)])
        yield {
            "problem": "wind_farm",
            "rows": len(splits[0].data[0][0]),
            "model": model,
            "seconds": seconds,
            **scores("wind_farm", X, Y, *moments),
            "folds with neighbours": sum(bool(report.levels[0].neighbours) for _, report in fits),
        }


*_ALL_ROWS, _SAMPLED = GPBOOST
_PROBLEMS = (*INPUTS, "6-D")
CHECKS: dict[str, Callable[[], Iterator[Record]]] = {
    **{problem: partial(growth, problem) for problem in _PROBLEMS},
    "ten_million": ten_million,
    "gpboost": partial(
        gpboost, [*((p, SIZES[0], _SAMPLED) for p in _PROBLEMS), ("front", SIZES[1], _SAMPLED)]
    ),
    "gpboost_all_rows": partial(gpboost, [("front", SIZES[0], name) for name in _ALL_ROWS]),
    "wind_farm": wind_farm,
}


def line(record: Record) -> str:
    rest = dict(record)
    problem, rows, model, seconds = map(rest.pop, ("problem", "rows", "model", "seconds"))
    error, coverage = (rest.pop(key, float("nan")) for key in ("rrms", "coverage"))
    target = TARGETS.get((problem, rows), "") if model == "ours" else ""
    notes = "; ".join(f"{k} {v if isinstance(v, str) else f'{v:.3g}'}" for k, v in rest.items())
    cells = (problem, f"{rows:,}", model, f"{error:.2g}", target, f"{coverage:.3f}")
    return "| " + " | ".join(map(str, (*cells, f"{seconds:.0f}", notes))) + " |"


def main(argv: Sequence[str] | None = None) -> None:
    done = records("large", __doc__, CHECKS, argv)
    print("| Problem | Cheap rows | Model | RRMS | Target | 95% coverage | Seconds | Also |")
    print("| --- " * 8 + "|", *map(line, done), sep="\n")
    plot_error_as_rows_grow([r for r in done if r["problem"] in _PROBLEMS and "rrms" in r])


if __name__ == "__main__":
    main()
