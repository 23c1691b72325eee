"""Coverage of 95% intervals by the number of top-level rows: python -m benchmarks.intervals"""

import numpy as np

from gpflow_vf.problems import PROBLEMS

from .accuracy import fit_ours
from .datasets import FUNCTIONS, seeds

ROWS_PER_INPUT = (3, 10)  # benchmarks.accuracy has 5


def coverage(name: str, rows_per_input: int) -> str:
    """The share of test points held, over all seeds: averaged, and at the fitted values."""
    held: dict[str, list[np.ndarray]] = {"averaged": [], "fit": []}
    for seed, split in enumerate(seeds(PROBLEMS[name], rows_per_input, fewest=3)):
        for variant, result in fit_ours(split, seed).items():
            if result.status != "ok":
                return f"crashed on seed {seed}"
            held[variant].append(
                np.abs(result.mean - split.Y_test) < 1.96 * np.sqrt(result.variance)
            )
    return "{:.2f} ({:.2f})".format(*map(np.mean, held.values()))


def main() -> None:
    print("| Function |", " | ".join(f"{n} rows per input" for n in ROWS_PER_INPUT), "|")
    print("| --- " * (1 + len(ROWS_PER_INPUT)) + "|")
    for name in FUNCTIONS:
        print(f"| {name} |", " | ".join(coverage(name, n) for n in ROWS_PER_INPUT), "|", flush=True)


if __name__ == "__main__":
    main()
