"""Coverage of 95% intervals by the number of top-level rows: python -m benchmarks.intervals"""

import argparse
from collections.abc import Sequence

from gpflow_vf.problems import PROBLEMS

from .datasets import FUNCTIONS, Case, seeds
from .scores import ours, print_row

ROWS_PER_INPUT = (3, 10)  # benchmarks.accuracy has 5


def main(argv: Sequence[str] | None = None) -> None:
    argparse.ArgumentParser(prog="python -m benchmarks.intervals", description=__doc__).parse_args(
        argv
    )
    print_row("Function", *(f"{n} rows per input" for n in ROWS_PER_INPUT), header=True)
    for name in FUNCTIONS:
        cases = (Case(name, seeds(PROBLEMS[name], n, fewest=3), False) for n in ROWS_PER_INPUT)
        print_row(name, *(f"{ours(case).coverage:.2f}" for case in cases))


if __name__ == "__main__":
    main()
