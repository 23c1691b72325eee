"""The accuracy cases: public simulation data and standard functions.

The simulation data is not part of the repository. It is read from the folder that GPFLOW_VF_DATA
names, by default ../shared/data, where each data set has its source and licence beside it.
"""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from gpflow_vf.problems import PROBLEMS, Problem

Data = list[tuple[np.ndarray, np.ndarray]]  # (X [N, D], Y [N, 1]) per level, lowest first

DEFAULT_DATA_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
NUM_FOLDS = 5
NUM_SEEDS = 10
NUM_TEST_POINTS = 1000
HIGH_ROWS_PER_INPUT = 5
MIN_HIGH_ROWS = 6
LOW_ROWS_PER_HIGH_ROW = 5
WIND_FARM_LOW_ROWS = 500
GOKU_LOW_ROWS = 300
RAE2822_MAX_MACH = 0.758  # all three solvers have data up to here


@dataclass(frozen=True)
class Split:
    """The data of one fit, and test rows X_test [M, D], Y_test [M, 1] of the top level."""

    data: Data
    X_test: np.ndarray
    Y_test: np.ndarray


@dataclass(frozen=True)
class Case:
    """A row of the accuracy table. Its splits are folds if `pooled`, and seeds otherwise."""

    name: str
    splits: list[Split]
    pooled: bool


def folder_of(name: str) -> Path:
    folder = Path(os.environ.get("GPFLOW_VF_DATA", DEFAULT_DATA_FOLDER)) / name
    if not (folder / "level0.csv").exists():
        raise FileNotFoundError(f"no data in {folder}; set GPFLOW_VF_DATA to the data folder")
    return folder


def load(name: str, output: str = "y") -> Data:
    """Read every level of a data set, with one output column."""
    data = []
    for path in sorted(folder_of(name).glob("level[0-9].csv")):
        table = np.genfromtxt(path, delimiter=",", names=True)
        inputs = [table[column] for column in table.dtype.names if not column.startswith("y")]
        data.append((np.column_stack(inputs), table[output][:, None]))
    return data


def folds(data: Data) -> list[Split]:
    """Hold out the top level's rows by their index modulo the number of folds."""
    *lower, (X, Y) = data
    masks = [np.arange(len(X)) % NUM_FOLDS == fold for fold in range(NUM_FOLDS)]
    return [Split([*lower, (X[~held], Y[~held])], X[held], Y[held]) for held in masks]


def wind_farm() -> list[Split]:
    (X, Y), high = load("wind_farm")
    return folds([(X[:WIND_FARM_LOW_ROWS], Y[:WIND_FARM_LOW_ROWS]), high])


def porous_toughness() -> list[Split]:
    return folds(load("porous_toughness"))


def rae2822_mach(output: str) -> list[Split]:
    *lower, (X, Y) = load("rae2822_mach", output)
    covered = X[:, 0] <= RAE2822_MAX_MACH
    return folds([*lower, (X[covered], Y[covered])])


def goku_power(output: str) -> list[Split]:
    """Folds whose low level has the first rows and those nested with the training fold."""
    splits = []
    for split in folds(load("goku_power", output)):
        (X, Y), high = split.data
        keep = (X[:, None, :] == high[0]).all(axis=2).any(axis=1)
        keep[:GOKU_LOW_ROWS] = True
        splits.append(Split([(X[keep], Y[keep]), high], split.X_test, split.Y_test))
    return splits


def seeds(
    problem: Problem, rows_per_input: int = HIGH_ROWS_PER_INPUT, fewest: int = MIN_HIGH_ROWS
) -> list[Split]:
    """Non-nested samples whose sizes fall geometrically from the lowest level to the top."""
    high = max(fewest, rows_per_input * problem.num_inputs)
    sizes = [
        round(n) for n in np.geomspace(LOW_ROWS_PER_HIGH_ROW * high, high, len(problem.levels))
    ]
    return [
        Split(problem.sample(sizes, seed), *problem.test_set(NUM_TEST_POINTS, seed))
        for seed in range(NUM_SEEDS)
    ]


# The paper's toy problem repeats forrester, and its 6-D problem needs far larger samples.
FUNCTIONS = [name for name in PROBLEMS if not name.startswith("paper_")]
SIMULATIONS: dict[str, Callable[[], list[Split]]] = {
    "wind_farm": wind_farm,
    "porous_toughness": porous_toughness,
    **{f"rae2822_{y}": partial(rae2822_mach, f"y_{y}") for y in ("cl", "cd", "cm")},
    **{f"goku_{y}": partial(goku_power, f"y_{y}") for y in ("k20", "k63")},
}
CASE_NAMES = [*FUNCTIONS, *SIMULATIONS]


def load_cases(names: Sequence[str] = CASE_NAMES) -> list[Case]:
    """Build the named cases, skipping with a message those whose data is absent."""
    cases = []
    for name in names:
        if name not in SIMULATIONS:
            cases.append(Case(name, seeds(PROBLEMS[name]), pooled=False))
            continue
        try:
            cases.append(Case(name, SIMULATIONS[name](), pooled=True))
        except FileNotFoundError as error:
            print(f"Skipping {name}: {error}", file=sys.stderr)
    return cases
