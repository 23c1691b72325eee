"""Compare accuracy and interval coverage with the peers: python -m benchmarks.accuracy

The peers take long, so their scores are kept in benchmarks/recorded.json. `--peers` fits them
again; each of those fits is kept under results/accuracy/, so that a rerun resumes.
"""

import argparse
import hashlib
import json
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .datasets import CASE_NAMES, FUNCTIONS, Case, load_cases
from .peers import PEERS, Peer
from .result import Result
from .scores import Score, ours, print_row, score

RESULTS_FOLDER = Path(__file__).resolve().parents[1] / "results" / "accuracy"
# Per case, each peer's RRMS and coverage, and as "reference" the mean log density of a squared
# exponential MAP fit, averaged over its hyperparameters by HMC (commit 98fbed2).
RECORDED = Path(__file__).with_name("recorded.json")
TIME_LIMIT = 240.0


def variants(method: str, case: Case) -> tuple[str, ...]:
    """The ways a peer is run on a case. The table shows it at its best one."""
    # SMT interpolates by default; the others advise fixing the noise only for exact values.
    return ("noisy", "exact") if method == "smt" or case.name in FUNCTIONS else ("noisy",)


def result_path(method: str, variant: str, case: Case, index: int) -> Path:
    """Name a fit's file, with a digest of its data so that a changed case is fitted anew."""
    split = case.splits[index]
    arrays = [array for level in split.data for array in level] + [split.X_test]
    # Single precision hides last-digit differences between maths libraries.
    digest = hashlib.sha256(b"".join(array.astype(np.float32).tobytes() for array in arrays))
    return RESULTS_FOLDER / method / case.name / f"{index}-{variant}-{digest.hexdigest()[:8]}.npz"


def theirs(peer: Peer, variant: str, case: Case, time_limit: float) -> Score:
    results: list[Result] = []
    for index, split in enumerate(case.splits):
        path = result_path(peer.name, variant, case, index)
        if not path.exists():
            if case.pooled and any(result.status != "ok" for result in results):
                result = Result("skipped", message="A pooled error needs every fold.")
            else:
                result = peer.run(split.data, split.X_test, time_limit, noise=variant == "noisy")
            result.save(path)
            print(f"{path.relative_to(RESULTS_FOLDER)}: {result.status}", file=sys.stderr)
        results.append(Result.load(path))
    return score(case, results)


def record(name: str, cases: Sequence[Case], time_limit: float) -> None:
    """Fit a peer, and write down its scores."""
    recorded = json.loads(RECORDED.read_text())
    # One thread each lets several runs share a machine; times are compared elsewhere.
    with Peer(name, threads=1) as peer:
        for case in cases:
            best = min(theirs(peer, variant, case, time_limit) for variant in variants(name, case))
            recorded[case.name][name] = [float(f"{value:.3g}") for value in best[:2]]
    lines = (f" {json.dumps(case)}: {json.dumps(entry)}" for case, entry in recorded.items())
    RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def print_table(cases: Sequence[Case]) -> None:
    recorded, ratios, denser = json.loads(RECORDED.read_text()), [], []
    header = ("ours", "ours / best peer", "ours / top level alone", "log density (reference)")
    print_row("Case", "Rows", *PEERS, *header, header=True)
    for case in cases:
        peers, own = recorded[case.name], ours(case)
        ratios.append(own.rrms / min(peers[name][0] for name in PEERS if name in peers))
        denser.append(own.log_density >= peers["reference"])
        print_row(
            case.name,
            " + ".join(str(len(X)) for X, _ in case.splits[0].data),
            *(Score(*peers[name], np.nan) if name in peers else "-" for name in PEERS),
            own,
            f"{ratios[-1]:.2f}",
            f"{own.rrms / ours(case, top_alone=True).rrms:.2f}",
            f"{own.log_density:.2f} ({peers['reference']:.2f})",
        )
    mean = np.exp(np.mean(np.log(np.clip(ratios, 0.1, 10))))
    print(
        f"\nOf {len(cases)} cases, {np.sum(np.array(ratios) <= 1.05)} are within 5% of the best "
        f"peer, and {sum(denser)} have the reference's log density or more. The geometric mean "
        f"of the ratios, each clipped to [0.1, 10], is {mean:.2f}."
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=[], help="fit these again")
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=CASE_NAMES,
        default=CASE_NAMES,
        metavar="CASE",
        help=f"default: all of {', '.join(CASE_NAMES)}",
    )
    parser.add_argument(
        "--time-limit", type=float, default=TIME_LIMIT, help="seconds for each fit of a peer"
    )
    args = parser.parse_args(argv)
    cases = load_cases(args.cases)
    for name in args.peers:
        record(name, cases, args.time_limit)
    print_table(cases)


if __name__ == "__main__":
    main()
