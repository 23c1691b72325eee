"""Run every benchmark but the paper's experiments: python -m benchmarks"""

import argparse
from collections.abc import Sequence

from . import accuracy, design, fields, intervals, large, links, speed, tables


def main(arguments: Sequence[str] | None = None) -> None:
    argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__).parse_args(arguments)
    for benchmark in (speed, large, accuracy, tables, intervals, links, design, fields):
        benchmark.main([])


if __name__ == "__main__":
    main()
