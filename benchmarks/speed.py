"""Speed, scale and memory against their targets: python -m benchmarks.speed [CHECK ...]

Run it on an otherwise idle machine. Every measurement has a fresh process, so that it pays for its
own tracing, and every time is set beside a peer or a baseline from the same run.
"""

import argparse
import json
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import gpflow_vf as vf

from . import measurements as measure
from .peers import run_peer
from .speed_plot import plot_error_against_time

RESULTS = Path(__file__).resolve().parents[1] / "results" / "speed"
SEEDS = (0, 1, 2)
PEER_TIME_LIMIT = 180.0


class Row(NamedTuple):
    """A line of the table. `fit` holds (label, seconds, RRMS) for the plot."""

    work: str
    measured: str
    target: str = ""
    met: bool | None = None
    fit: tuple[str, float, float] | None = None


def fresh(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments, **options).result()


def ours(rows: int, **options: Any) -> measure.Fit:
    """The median over seeds of each figure of a fit of the 6-D problem, by default plain."""
    fits = [fresh(measure.six_d_fit, rows, seed, **options) for seed in SEEDS]
    return measure.Fit(*map(median, zip(*fits, strict=True)))


def theirs(
    name: str, problem: str, sizes: Sequence[int], seeds: Sequence[int] = SEEDS, **options: Any
) -> tuple[float, float, str]:
    """A peer's median seconds and RRMS, and those in words. One failure ends its runs."""
    seconds, errors = [], []
    for seed in seeds:
        data, X, Y = measure.case(problem, sizes, seed)
        result = run_peer(name, data, X, PEER_TIME_LIMIT, **options)
        if result.status != "ok":
            outcome = (
                f"over the limit of {PEER_TIME_LIMIT:.0f} s"
                if result.status == "timeout"
                else "crashed"
            )
            return result.seconds, float("nan"), f"{outcome} on seed {seed}"
        seconds.append(result.seconds)
        errors.append(vf.rrms(result.mean, Y))
    return median(seconds), median(errors), f"RRMS {median(errors):.2g} in {median(seconds):.1f} s"


def accuracy(work: str, fit: measure.Fit, target: float, label: str) -> Row:
    measured = f"RRMS {fit.rrms:.2g} in {fit.seconds:.1f} s"
    return Row(
        work, measured, f"RRMS <= {target}", fit.rrms <= target, (label, fit.seconds, fit.rrms)
    )


def faster(work: str, seconds: float, other: float, name: str, target: float) -> Row:
    measured = f"{other / seconds:.1f}x faster than {name} ({seconds:.3g} s to {other:.3g} s)"
    return Row(work, measured, f">= {target}x", other / seconds >= target)


def gradient() -> Iterator[Row]:
    yield faster("loss and gradient, 3,000 rows", *fresh(measure.loss_and_gradient), "GPR", 6)


def peer_1000(name: str) -> Row:
    seconds, error, words = theirs(name.lower(), "rotated_6d", [1000, 100])
    return Row(f"the same by {name}", words, fit=(f"{name}, 1,000", seconds, error))


def exact_1000() -> Iterator[Row]:
    work, fit = "rotated 6-D, 1,000 rows, default fit", ours(1000, search=True, rotated=True)
    smt, trieste = peer_1000("SMT"), peer_1000("Trieste")
    yield from (accuracy(work, fit, round(smt.fit[2], 3), "exact, 1,000"), smt, trieste)
    yield faster(work, fit.seconds, smt.fit[1], "SMT", 3)
    work, fit = "6-D, 1,000 rows, default fit", ours(1000, search=True)
    yield accuracy(work, fit, 0.042, "")._replace(fit=None)
    yield faster(work, fit.seconds, theirs("smt", "paper_6d", [1000, 100])[0], "SMT", 3)
    yield accuracy("6-D, 1,000 rows, exact", ours(1000), 0.042, "")._replace(fit=None)


def emukit() -> Iterator[Row]:
    """Apart from the other peers, as it takes minutes."""
    fit, peer = ours(1000, search=True, rotated=True), peer_1000("Emukit")
    work = "rotated 6-D, 1,000 rows, default fit"
    yield from (peer, faster(work, fit.seconds, peer.fit[1], "Emukit", 8))


def exact_5000() -> Iterator[Row]:
    work, fit = "6-D, 5,000 rows, exact", ours(5000)
    yield accuracy(work, fit, 0.004, "exact, 5,000")
    count = fit.seconds / fresh(measure.cholesky_seconds, 5000)
    yield Row(work, f"the time of {count:.0f} Cholesky factorisations", "<= 60", count <= 60)


def nystrom() -> Iterator[Row]:
    for rows, points, target in ((5000, 1000, 0.030), (5000, 2000, 0.012), (100_000, 3000, 0.004)):
        work = f"6-D, {rows:,} rows, {points:,} base points"
        yield accuracy(
            work, ours(rows, base_points=points), target, f"Nystrom, {rows:,} / {points:,}"
        )


def smfk() -> Iterator[Row]:
    seconds, error, words = theirs("smt", "paper_6d", [5000, 100], SEEDS[:1], num_inducing=1000)
    work = "6-D, 5,000 rows, SMT's SMFK with 1,000 inducing points, one seed"
    yield Row(work, words, fit=("SMT SMFK, 5,000 / 1,000", seconds, error))


def million() -> Iterator[Row]:
    work, fit = "6-D, 1,000,000 rows, 1,000 base points", ours(1_000_000, base_points=1000)
    ratio = fit.seconds / fresh(measure.dgemm_seconds, 1_000_000, 1000)
    measured = (
        f"RRMS {fit.rrms:.2g} in {fit.seconds:.1f} s, {ratio:.2f}x dgemm's time for 2 n m^2 flops"
    )
    yield Row(
        work,
        measured,
        "<= 2.5x",
        ratio <= 2.5,
        ("Nystrom, 1,000,000 / 1,000", fit.seconds, fit.rrms),
    )
    yield Row(work, f"peak memory {fit.gigabytes:.2f} GB", "<= 2 GB", fit.gigabytes <= 2)
    sizes = (250_000, 500_000, 1_000_000)
    costs = [
        seconds * 1e6 / n
        for n, seconds in zip(sizes, fresh(measure.pass_seconds, sizes), strict=True)
    ]
    measured = ", ".join(f"{cost:.0f}" for cost in costs) + " s per million rows"
    yield Row(
        "posterior at 250,000, 500,000 and 1,000,000 rows",
        measured,
        "linear: within 25%",
        costs[-1] <= 1.25 * costs[0],
    )


def blackbox() -> Iterator[Row]:
    yield accuracy(
        "6-D, blackbox, 1,000 rows", ours(1000, blackbox=True), 0.0003, "blackbox, 1,000"
    )
    fit = ours(1000, blackbox=True, extrapolate=True)
    yield accuracy("the same, extrapolating", fit, 0.0005, "")._replace(fit=None)


def prediction() -> Iterator[Row]:
    posterior, model, baseline = fresh(measure.one_point)
    yield faster("one point, cached posterior, 3,000 rows", posterior, baseline, "GPR", 50)
    yield faster("the same by model.predict_f", model, baseline, "GPR", 50)
    for name, sizes in (("currin", (50, 10)), ("rotated_6d", (1000, 100))):
        default, plain = fresh(measure.many_points, name, sizes)
        measured = (
            f"{default / plain:.1f}x the time of a plain fit's ({default:.3g} s to {plain:.3g} s)"
        )
        work = "10,000 points after a default fit of {:,} + {} rows".format(*sizes)
        yield Row(work, measured, "<= 3x", default <= 3 * plain)


def small() -> Iterator[Row]:
    """On currin, as Trieste crashes on some samples of forrester."""
    seconds = median(fresh(measure.small_fit, seed) for seed in SEEDS)
    yield faster(
        "a small fit, 50 + 10 rows",
        seconds,
        theirs("trieste", "currin", [50, 10])[0],
        "Trieste",
        1,
    )


def memory() -> Iterator[Row]:
    for kernel in ("SquaredExponential", "Matern52"):
        growth = fresh(measure.memory_growth, kernel)
        yield Row(
            f"30 small fits, {kernel}",
            f"{growth:+.1f} MB from the 10th to the 30th",
            "no steady growth: < 10 MB",
            growth < 10,
        )


CHECKS = {
    check.__name__: check
    for check in (
        gradient,
        exact_1000,
        emukit,
        exact_5000,
        nystrom,
        smfk,
        million,
        blackbox,
        prediction,
        small,
        memory,
    )
}


def stored_rows() -> list[Row]:
    paths = [RESULTS / f"{name}.json" for name in CHECKS]
    return [Row(*row) for path in paths if path.exists() for row in json.loads(path.read_text())]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"default: all of {', '.join(CHECKS)}")
    parser.add_argument("--report", action="store_true", help="only show the stored results")
    args = parser.parse_args(argv)
    for name in set(args.checks) - set(CHECKS):
        parser.error(f"there is no check {name!r}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for name in [] if args.report else args.checks or CHECKS:
        (RESULTS / f"{name}.json").write_text(json.dumps(list(CHECKS[name]())))
    print("| Work | Measured | Target | Met |\n| --- | --- | --- | --- |")
    for row in stored_rows():
        met = {True: "yes", False: "**no**", None: ""}[row.met]
        print(f"| {row.work} | {row.measured} | {row.target} | {met} |")
    plot_error_against_time([row.fit for row in stored_rows() if row.fit])


if __name__ == "__main__":
    main()
