"""Print the cross-validated error of co-kriging on your data: one CSV file per level, lowest first.

    python examples/cross_validate.py coarse.csv fine.csv

The files are read as by `gpflow-vf fit`, but the model is fitted anew for each fold. Columns that
start with "y" are outputs, and the others inputs. Row i of the top level is held out in fold i
modulo 5, the lower levels stay whole, and the folds' predictions are pooled. If the lower levels
have rows at the same inputs, --all-levels holds those out too, which gives the error at inputs that
are wholly new.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpflow_vf as vf
from gpflow_vf._cli.arguments import whole
from gpflow_vf._cli.messages import InputError, say
from gpflow_vf._cli.reading.levels import read_levels
from gpflow_vf._cli.reading.runs import Roles, interpret
from gpflow_vf._cli.reading.tables import Hints, Reader
from gpflow_vf._cli.startup import load_tensorflow_quietly

NUM_FOLDS = 5

Data = list[tuple[pd.DataFrame, np.ndarray]]  # (X [N, D], Y [N, P]) per level, lowest first


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="CSV", help="one file per level, lowest first")
    add("--output", action="append", metavar="NAME", help="an output column; repeat for more")
    add("--ignore", action="append", default=[], metavar="NAME", help="a column to leave out")
    add("--keep", action="append", default=[], metavar="NAME", help="an input, not a run's label")
    add("--base-points", type=whole(1), metavar="M", help="use Nystrom with M base points")
    add("--low-rows", type=whole(1), metavar="N", help="use the lowest level's first N rows only")
    add("--per-output", action="store_true", help="give each output its own hyperparameters")
    add("--all-levels", action="store_true", help="hold out lower rows at the same inputs too")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of files without a byte-order mark (default: detected)")
    arguments = parser.parse_args(argv)
    if len(arguments.files) < 2:
        parser.error("give at least two files: a low level, then a high one")
    return arguments


def load(arguments: argparse.Namespace) -> tuple[Data, list[str], list[str]]:
    """Return the levels, the names of the inputs and those of the outputs."""
    with Reader(Hints(decimal=arguments.decimal, encoding=arguments.encoding)) as reader:
        levels = read_levels(reader, arguments.files, None, None)
    roles = Roles(arguments.output or (), arguments.ignore, arguments.keep)
    runs, top = interpret(levels, roles, reader.notes), arguments.files[-1]
    Y = runs.data[-1][1]
    if len(Y) < NUM_FOLDS:
        raise InputError(f"{top} needs at least {NUM_FOLDS} rows, one for each fold.")
    if constant := [name for name in Y if Y[name].nunique() == 1]:
        raise InputError(f"{top}: {constant[0]!r} is constant, so it has no relative error.")
    for note in reader.notes:
        say(note)
    data = [(X, Y.to_numpy()) for X, Y in runs.data]
    data[0] = data[0][0].iloc[: arguments.low_rows], data[0][1][: arguments.low_rows]
    return data, runs.inputs, runs.outputs


def build_model(arguments: argparse.Namespace, data: Data) -> Any:
    """Return the model that the options ask for, not yet fitted."""
    model_class = vf.NystromCoKriging if arguments.base_points else vf.CoKrigingGPR
    options = {"num_base_points": arguments.base_points} if arguments.base_points else {}
    if arguments.per_output:
        return vf.per_output(model_class, data, **options)
    return model_class(data, **options)


def among(X: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Return which rows [N] of X are rows of `others` too, in the inputs that both have."""
    both = [name for name in X if name in others]
    return pd.MultiIndex.from_frame(X[both]).isin(pd.MultiIndex.from_frame(others[both]))


def held_out(build: Callable[[Data], Any], data: Data, all_levels: bool = False) -> np.ndarray:
    """Return each top-level row's mean and 95% interval [3, N, P], from a fit without its fold."""
    *lower, (X, Y) = data
    results = np.full((3, *Y.shape), np.nan)
    for fold in range(NUM_FOLDS):
        held = np.arange(len(X)) % NUM_FOLDS == fold
        kept = [~among(A, X[held]) if all_levels else slice(None) for A, _ in lower]
        rest = [(A[rows], B[rows]) for (A, B), rows in zip(lower, kept, strict=True)]
        model = build([*rest, (X[~held], Y[~held])])
        model.fit(seed=0)
        # A word that only this fold has cannot be predicted, so its rows go unscored.
        for d, known in model.categories.items():
            held &= X.iloc[:, d].isin(known).to_numpy()
        if held.any():
            results[:, held] = model.predict_mean(X[held]), *model.predict_interval(X[held])
    return results


def main(argv: list[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    try:
        data, inputs, outputs = load(arguments)
    except InputError as error:
        sys.exit(str(error))
    print(f"Inputs: {', '.join(inputs)}")
    print(f"Rows per level: {', '.join(str(len(X)) for X, _ in data)}", flush=True)

    load_tensorflow_quietly()
    build = functools.partial(build_model, arguments)
    X, Y = data[-1]
    results = [held_out(build, data, arguments.all_levels), held_out(build, data[-1:])]
    predicted = np.isfinite(results[0][0] + results[1][0])
    scored = predicted & np.isfinite(Y)
    if unscored := np.sum(~predicted.all(axis=1)):
        say(f"{unscored} rows are not scored: each has a word that no other fold has.")
    width = max(map(len, ["output", *outputs]))
    print(f"\n{'':{width}}{'co-kriging':>22}{'top level alone':>22}")
    print(f"{'output':{width}}" + f"{'RRMS':>12}{'in 95%':>10}" * 2)
    for p, name in enumerate(outputs):
        row = f"{name:{width}}"
        y = Y[scored[:, p], p]
        for result in results:
            mean, lower, upper = result[:, scored[:, p], p]
            row += f"{vf.rrms(mean, y):#12.3g}{np.mean((lower <= y) & (y <= upper)):10.0%}"
        print(row)
    print("\nRRMS: the error relative to the output's spread; 0 is perfect, 1 is the mean's.")
    print("in 95%: the share of held-out rows inside the 95% interval.")
    if not arguments.all_levels and any(among(X, lower).any() for lower, _ in data[:-1]):
        print(
            "Lower rows at the held-out inputs stayed in. New inputs have none: see --all-levels."
        )


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    main()
