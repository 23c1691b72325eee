"""Print the cross-validated error of co-kriging on your data: one CSV file per level, lowest first.

    python examples/cross_validate.py coarse.csv fine.csv

The first row of each file names its columns, which are matched by name. Columns that start with "y"
are outputs, and the others inputs. Row i of the top level is held out in fold i modulo 5, the lower
levels stay whole, and the folds' predictions are pooled. If the lower levels have rows at the same
inputs, --all-levels holds those out too, which gives the error at inputs that are wholly new.
"""

import argparse
import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from spreadsheet import TableError, read_columns

NUM_FOLDS = 5
Z_95 = 1.959964

Data = list[tuple[np.ndarray, np.ndarray]]  # (X [N, D], Y [N, P]) per level, lowest first


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number from 1 up; got {text!r}")
    return int(text)


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="CSV", help="one file per level, lowest first")
    add("--output", action="append", metavar="NAME", help="an output column; repeat for more")
    add("--ignore", action="append", default=[], metavar="NAME", help="a column to leave out")
    add("--base-points", type=positive, metavar="M", help="use Nystrom with M base points")
    add("--low-rows", type=positive, metavar="N", help="use the lowest level's first N rows only")
    add("--per-output", action="store_true", help="give each output its own hyperparameters")
    add("--all-levels", action="store_true", help="hold out lower rows at the same inputs too")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of files without a byte-order mark (default: utf-8)")
    arguments = parser.parse_args(argv)
    if len(arguments.files) < 2:
        parser.error("give at least two files: a low level, then a high one")
    return arguments


def load(arguments: argparse.Namespace) -> tuple[Data, list[str], list[str]]:
    """Return the levels, the names of the inputs and those of the outputs."""
    paths = arguments.files
    tables = [
        read_columns(path, arguments.decimal, arguments.encoding, arguments.ignore)
        for path in paths
    ]
    top, names = tables[-1], list(tables[-1])
    for path, table in zip(paths, tables, strict=True):
        if odd := sorted(table.keys() ^ top.keys()):
            raise TableError(
                f"{path} and {paths[-1]} need the same columns, but only one has {odd}. "
                "Rename them, or leave them out with --ignore."
            )
    outputs = list(dict.fromkeys(arguments.output or [n for n in names if n.startswith("y")]))
    inputs = [name for name in names if name not in outputs]
    if unknown := [name for name in outputs if name not in names]:
        raise TableError(f"{paths[-1]} has no column {unknown[0]!r}; it has {names}.")
    if not (inputs and outputs):
        raise TableError(
            f"{paths[-1]} needs inputs and outputs, but has inputs {inputs} and outputs {outputs}. "
            "Name each output with --output."
        )
    if len(top[names[0]]) < NUM_FOLDS:
        raise TableError(f"{paths[-1]} needs at least {NUM_FOLDS} rows, one for each fold.")
    if constant := [name for name in outputs if np.ptp(top[name]) == 0]:
        raise TableError(f"{paths[-1]}: {constant[0]!r} is constant, so it has no relative error.")
    data = [
        (np.column_stack([t[n] for n in inputs]), np.column_stack([t[n] for n in outputs]))
        for t in tables
    ]
    data[0] = data[0][0][: arguments.low_rows], data[0][1][: arguments.low_rows]
    return data, inputs, outputs


def build_model(arguments: argparse.Namespace, data: Data) -> Any:
    """Return the model that the options ask for, not yet fitted."""
    import gpflow_vf as vf  # late, as TensorFlow takes seconds to load and the files may be wrong

    model_class = vf.NystromCoKriging if arguments.base_points else vf.CoKrigingGPR
    options = {"num_base_points": arguments.base_points} if arguments.base_points else {}
    if arguments.per_output:
        return vf.per_output(model_class, data, **options)
    return model_class(data, **options)


def among(X: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which rows [N] of X [N, D] are rows of `others` too."""
    known = set(map(tuple, others))
    return np.array([tuple(row) in known for row in X])


def held_out(
    build: Callable[[Data], Any], data: Data, all_levels: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance [N, P] of each top-level row, from a fit without its fold."""
    *lower, (X, Y) = data
    mean, variance = np.empty_like(Y), np.empty_like(Y)
    for fold in range(NUM_FOLDS):
        held = np.arange(len(X)) % NUM_FOLDS == fold
        kept = [~among(A, X[held]) if all_levels else slice(None) for A, _ in lower]
        rest = [(A[rows], B[rows]) for (A, B), rows in zip(lower, kept, strict=True)]
        model = build([*rest, (X[~held], Y[~held])])
        model.fit(seed=0)
        mean[held], variance[held] = model.predict_y(X[held])
    return mean, variance


def main(argv: list[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    try:
        data, inputs, outputs = load(arguments)
    except TableError as error:
        sys.exit(str(error))
    print(f"Inputs: {', '.join(inputs)}")
    print(f"Rows per level: {', '.join(str(len(X)) for X, _ in data)}", flush=True)

    import gpflow_vf as vf

    build = functools.partial(build_model, arguments)
    X, Y = data[-1]
    results = [held_out(build, data, arguments.all_levels), held_out(build, data[-1:])]
    width = max(map(len, ["output", *outputs]))
    print(f"\n{'':{width}}{'co-kriging':>22}{'top level alone':>22}")
    print(f"{'output':{width}}" + f"{'RRMS':>12}{'in 95%':>10}" * 2)
    for p, name in enumerate(outputs):
        row = f"{name:{width}}"
        for mean, variance in results:
            inside = np.abs(mean - Y)[:, p] <= Z_95 * np.sqrt(variance[:, p])
            row += f"{vf.rrms(mean[:, p], Y[:, p]):#12.3g}{inside.mean():10.0%}"
        print(row)
    print("\nRRMS: the error relative to the output's spread; 0 is perfect, 1 is the mean's.")
    print("in 95%: the share of held-out rows inside the 95% interval.")
    if not arguments.all_levels and any(among(X, lower).any() for lower, _ in data[:-1]):
        print(
            "Lower rows at the held-out inputs stayed in. New inputs have none: see --all-levels."
        )


if __name__ == "__main__":
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    main()
