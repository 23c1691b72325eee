"""Compare accuracy and interval coverage with the peers: python -m benchmarks.accuracy

Every fit is kept under results/accuracy/, so a rerun resumes. After changing a method, pass
`--redo METHOD`. The table shows all stored results, whichever methods were run.
"""

import argparse
import hashlib
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import gpflow_vf as vf

from .accuracy_table import Results, markdown_table
from .datasets import CASE_NAMES, FUNCTIONS, Case, Split, load_cases
from .peers import PEERS, Peer
from .result import Result

RESULTS_FOLDER = Path(__file__).resolve().parents[1] / "results" / "accuracy"
TIME_LIMIT = 240.0
METHODS = (*PEERS, "ours")
OUR_VARIANTS = ("fit", "averaged")


def variants(method: str, case: Case) -> tuple[str, ...]:
    """The ways a method is run on a case. The table shows each peer at its best one."""
    if method == "ours":
        return OUR_VARIANTS
    # SMT interpolates by default; the others advise fixing the noise only for exact values.
    if method == "smt" or case.name in FUNCTIONS:
        return ("noisy", "exact")
    return ("noisy",)


def result_path(method: str, variant: str, case: Case, index: int) -> Path:
    """Name a fit's file, with a digest of its data so that a changed case is fitted anew."""
    split = case.splits[index]
    arrays = [array for level in split.data for array in level] + [split.X_test]
    # Single precision hides last-digit differences between maths libraries.
    digest = hashlib.sha256(b"".join(array.astype(np.float32).tobytes() for array in arrays))
    return RESULTS_FOLDER / method / case.name / f"{index}-{variant}-{digest.hexdigest()[:8]}.npz"


def fit_ours(split: Split, seed: int) -> dict[str, Result]:
    """Predict from one fit twice: at its hyperparameters, and averaged over them."""
    results = {}
    try:
        start = time.perf_counter()
        model = vf.CoKrigingGPR(split.data)
        model.fit(seed=seed)
        seconds = time.perf_counter() - start
        results["fit"] = Result.from_prediction(seconds, *model.predict_y(split.X_test))

        start = time.perf_counter()
        posterior = model.averaged_posterior(seed=seed)
        seconds += time.perf_counter() - start
        results["averaged"] = Result.from_prediction(seconds, *posterior.predict_y(split.X_test))
    except Exception:
        crash = Result("crash", message=traceback.format_exc())
        return {variant: results.get(variant, crash) for variant in OUR_VARIANTS}
    return results


def run_ours(cases: Sequence[Case]) -> None:
    for case in cases:
        for index, split in enumerate(case.splits):
            paths = {v: result_path("ours", v, case, index) for v in OUR_VARIANTS}
            if not all(path.exists() for path in paths.values()):
                for variant, result in fit_ours(split, seed=index).items():
                    _store(result, paths[variant])


def run_theirs(name: str, cases: Sequence[Case], time_limit: float) -> None:
    # One thread each lets several runs share a machine; times are compared elsewhere.
    with Peer(name, threads=1) as peer:
        for case in cases:
            for variant in variants(name, case):
                run_variant(peer, variant, case, time_limit)


def run_variant(peer: Peer, variant: str, case: Case, time_limit: float) -> None:
    failed = False
    for index, split in enumerate(case.splits):
        path = result_path(peer.name, variant, case, index)
        if not path.exists():
            if failed and case.pooled:
                result = Result("skipped", message="A pooled error needs every fold.")
            else:
                result = peer.run(split.data, split.X_test, time_limit, noise=variant == "noisy")
            _store(result, path)
        failed = failed or Result.load(path).status != "ok"


def _store(result: Result, path: Path) -> None:
    result.save(path)
    outcome = f"{result.seconds:.1f} s" if result.status == "ok" else result.message
    print(f"{path.relative_to(RESULTS_FOLDER)}: {result.status}, {outcome}", file=sys.stderr)


def forget(method: str, cases: Sequence[Case]) -> None:
    for case in cases:
        for path in (RESULTS_FOLDER / method / case.name).glob("*.npz"):
            path.unlink()


def stored_results(case: Case) -> Results:
    """Load the results of the variants that have been run on all of a case's splits."""
    results = {}
    for method in METHODS:
        for variant in variants(method, case):
            paths = [result_path(method, variant, case, i) for i in range(len(case.splits))]
            if all(path.exists() for path in paths):
                results[method, variant] = [Result.load(path) for path in paths]
    return results


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument(
        "--methods",
        nargs="*",
        choices=METHODS,
        default=METHODS,
        help="methods to run (default: all); name none to print the table only",
    )
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=CASE_NAMES,
        default=CASE_NAMES,
        metavar="CASE",
        help=f"default: all of {', '.join(CASE_NAMES)}",
    )
    parser.add_argument(
        "--redo",
        action="append",
        choices=METHODS,
        default=[],
        help="discard this method's results on the chosen cases and run it again",
    )
    parser.add_argument(
        "--time-limit", type=float, default=TIME_LIMIT, help="seconds for each fit of a peer"
    )
    args = parser.parse_args(argv)

    cases = load_cases(args.cases)
    for method in args.redo:
        forget(method, cases)
    for method in dict.fromkeys([*args.methods, *args.redo]):
        if method == "ours":
            run_ours(cases)
        else:
            run_theirs(method, cases, args.time_limit)
    print(markdown_table([(case, stored_results(case)) for case in cases]))


if __name__ == "__main__":
    main()
