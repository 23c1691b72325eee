"""Speed, scale and memory against their targets: python -m benchmarks.speed [CHECK ...]

Run it on an otherwise idle machine. Every measurement has a fresh process, so that it pays for its
own tracing, and every time is set beside a peer or a baseline from the same run.
"""

import argparse
import json
import multiprocessing
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import gpflow_vf as vf

from . import measurements as measure
from .peers import run_peer

RESULTS = Path(__file__).resolve().parents[1] / "results"
SEEDS = (0, 1, 2)
PEER_TIME_LIMIT = 180.0


class Row(NamedTuple):
    """A line of the table."""

    work: str
    measured: str
    target: str = ""
    met: bool | None = None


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


def accuracy(work: str, fit: measure.Fit, target: float) -> Row:
    measured = f"RRMS {fit.rrms:.3g} in {fit.seconds:.1f} s"
    return Row(work, measured, f"RRMS <= {target}", fit.rrms <= target)


def faster(work: str, seconds: float, other: float, name: str, target: float) -> Row:
    measured = f"{other / seconds:.1f}x faster than {name} ({seconds:.3g} s to {other:.3g} s)"
    return Row(work, measured, f">= {target}x", other / seconds >= target)


def gradient() -> Iterator[Row]:
    yield faster("loss and gradient, 3,000 rows", *fresh(measure.loss_and_gradient), "GPR", 6)


def beside(name: str, target: float, fit: measure.Fit) -> Iterator[Row]:
    seconds, error, words = theirs(name.lower(), "rotated_6d", [1000, 100])
    work = f"the same by {name}"
    yield Row(work, words, "no better than ours", not error < fit.rrms)
    yield faster(work, fit.seconds, seconds, name, target)


def exact_1000() -> Iterator[Row]:
    fit = ours(1000, search=True, rotated=True)
    yield Row("rotated 6-D, 1,000 rows, default fit", f"RRMS {fit.rrms:.3g} in {fit.seconds:.1f} s")
    yield from (*beside("SMT", 3, fit), *beside("Trieste", 1, fit))
    work, fit = "6-D, 1,000 rows, default fit", ours(1000, search=True)
    yield accuracy(work, fit, 0.042)
    yield faster(work, fit.seconds, theirs("smt", "paper_6d", [1000, 100])[0], "SMT", 3)
    yield accuracy("6-D, 1,000 rows, exact", ours(1000), 0.042)


def emukit() -> Iterator[Row]:
    """Apart from the other peers, as it takes minutes."""
    return beside("Emukit", 8, ours(1000, search=True, rotated=True))


def exact_5000() -> Iterator[Row]:
    work, fit = "6-D, 5,000 rows, exact", ours(5000)
    yield accuracy(work, fit, 0.004)
    count = fit.seconds / fresh(measure.cholesky_seconds, 5000)
    yield Row(work, f"the time of {count:.0f} Cholesky factorisations", "<= 60", count <= 60)


def nystrom() -> Iterator[Row]:
    for rows, points, target in ((5000, 1000, 0.030), (5000, 2000, 0.012), (100_000, 3000, 0.004)):
        work = f"6-D, {rows:,} rows, {points:,} base points"
        yield accuracy(work, ours(rows, base_points=points), target)


def smfk() -> Iterator[Row]:
    words = theirs("smt", "paper_6d", [5000, 100], SEEDS[:1], num_inducing=1000)[2]
    yield Row("6-D, 5,000 rows, SMT's SMFK with 1,000 inducing points, one seed", words)


def linear() -> Iterator[Row]:
    """benchmarks.large has the time and memory of whole fits of this size."""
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
    yield accuracy("6-D, blackbox, 1,000 rows", ours(1000, blackbox=True), 0.0003)
    yield accuracy("the same, extrapolating", ours(1000, blackbox=True, extrapolate=True), 0.0005)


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
        linear,
        blackbox,
        prediction,
        small,
        memory,
    )
}


def records(
    benchmark: str,
    description: str | None,
    checks: Mapping[str, Callable[[], Iterable[Any]]],
    argv: Sequence[str] | None,
) -> list[Any]:
    """Run the checks that the command line names; return what they and earlier runs recorded."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{benchmark}", description=description)
    parser.add_argument("checks", nargs="*", help=f"default: all of {', '.join(checks)}")
    parser.add_argument("--report", action="store_true", help="only show the stored results")
    args = parser.parse_args(argv)
    for name in set(args.checks) - set(checks):
        parser.error(f"there is no check {name!r}")
    (RESULTS / benchmark).mkdir(parents=True, exist_ok=True)
    paths = {name: RESULTS / benchmark / f"{name}.json" for name in checks}
    for name in [] if args.report else args.checks or checks:
        done = []
        try:
            for record in checks[name]():
                done.append(record)
                paths[name].write_text(json.dumps(done))
        except FileNotFoundError as error:
            print(f"Skipping {name}: {error}", file=sys.stderr)
    return [record for p in paths.values() if p.exists() for record in json.loads(p.read_text())]


def main(argv: Sequence[str] | None = None) -> None:
    rows = [Row(*row) for row in records("speed", __doc__, CHECKS, argv)]
    print("| Work | Measured | Target | Met |\n| --- | --- | --- | --- |")
    for row in rows:
        met = {True: "yes", False: "**no**", None: ""}[row.met]
        print(f"| {row.work} | {row.measured} | {row.target} | {met} |")


if __name__ == "__main__":
    main()
