"""Rerun the paper's experiments, print their tables and draw their plots.

Finished runs are kept, so the same command resumes. Delete them after changing the models.
Several processes can work at once, on the same experiments or on different ones.
"""

import argparse
import sys
from collections.abc import Sequence

from . import disk, optimisation, runs, six_d, toy

EXPERIMENTS = {"toy": toy, "six_d": six_d, "disk": disk, "optimisation": optimisation}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; default: all")
    parser.add_argument("--repeats", type=int, default=sys.maxsize, help="at most this many")
    runs.add_options(parser, "paper")
    options = parser.parse_args(arguments)
    for name in set(options.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiment {name!r}; choose from {', '.join(EXPERIMENTS)}")

    folder, images = runs.folders(options)
    work = {name: EXPERIMENTS[name].runs(options.quick) for name in options.names or EXPERIMENTS}
    work = {name: [r for r in part if r.repeat < options.repeats] for name, part in work.items()}
    if not options.report:
        runs.complete([run for part in work.values() for run in part], folder)
    for name, part in work.items():
        results = runs.load(part, folder)
        print(f"## {name}: {sum(map(len, results.values()))} of {len(part)} runs done\n")
        if any(results.values()):
            print(EXPERIMENTS[name].report(results, images), end="\n\n")


if __name__ == "__main__":
    main()
