"""Cheap levels that are nonlinearly related, or useless: python -m benchmarks.links"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpflow_vf.problems import PROBLEMS, perdikaris

from .datasets import NUM_SEEDS, NUM_TEST_POINTS, Case, Split, seeds
from .scores import ours, print_row

USELESS_ON = ("currin", "hartmann3", "park91a")


def square() -> Case:
    """low = sin(8 pi x) and high = (x - sqrt 2) low^2, with 50 and 15 nested rows."""
    splits = [
        Split(perdikaris.sample([50, 15], s, nested=True), *perdikaris.test_set(NUM_TEST_POINTS, s))
        for s in range(NUM_SEEDS)
    ]
    return Case("square", splits, pooled=False)


def noise(unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(len(unit))


def unrelated(unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.sin(unit @ rng.normal(0, 4, unit.shape[1]) + rng.uniform(0, 2 * np.pi))


def useless(name: str, cheap: Callable[..., np.ndarray]) -> Case:
    """A function's top level over `cheap`, which takes inputs on the unit cube."""
    (low, high), splits = PROBLEMS[name].bounds.T, []
    for seed, split in enumerate(seeds(PROBLEMS[name])):
        X = split.data[0][0]
        Y = cheap((X - low) / (high - low), np.random.default_rng(seed))
        splits.append(replace(split, data=[(X, Y), split.data[-1]]))
    return Case(name, splits, pooled=False)


def main(argv: Sequence[str] | None = None) -> None:
    argparse.ArgumentParser(prog="python -m benchmarks.links", description=__doc__).parse_args(argv)
    links = ("auto", "linear", "nonlinear")
    print_row("Link", *links, header=True)
    print_row("RRMS (coverage)", *(ours(square(), link=link) for link in links))
    print()
    print_row(
        "Function", "Top level alone", "Over noise", "Over an unrelated function", header=True
    )
    for name in USELESS_ON:
        alone = ours(useless(name, noise), top_alone=True)
        scores = (ours(useless(name, cheap)) for cheap in (noise, unrelated))
        print_row(name, alone, *(f"{s}, {s.rrms / alone.rrms:.2f}x" for s in scores))


if __name__ == "__main__":
    main()
