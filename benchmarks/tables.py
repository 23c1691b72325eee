"""Public tables, as pandas reads them and with default arguments: python -m benchmarks.tables"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gpflow_vf as vf

from .datasets import NUM_FOLDS, folder_of
from .peers import Peer
from .scores import print_row

SPLITS = (0, 1, 2)
PEER_TIME_LIMIT = 60.0


class Case(NamedTuple):
    """A data set. A split trains on every `thinning`-th top-level row; None means five folds."""

    thinning: int | None
    target: float
    options: dict[str, Any]
    scored: str | None = None  # the one output that counts, and then by its logarithm


CASES = {
    "hoip_bandgap": Case(11, 0.075, {}),
    "hoip_binding": Case(13, 0.60, {"categorical": ["c1", "c2", "c3"]}),
    "hlsyn_2mm": Case(7, 0.52, {}, "y_latency"),
    "spector_mm": Case(41, 0.15, {}),
    "indentation": Case(None, 0.12, {}),
    "mech_mnist": Case(40, 0.14, {}),
}

Frames = list[tuple[pd.DataFrame, pd.DataFrame]]
# From training tables and test inputs to the mean and the ends of 95% intervals, [3, N, P].
Method = Callable[[Frames, pd.DataFrame], np.ndarray]


def read(name: str) -> Frames:
    frames = map(pd.read_csv, sorted(folder_of(name).glob("level[0-9].csv")))
    return [(frame.filter(regex="^(?!y)"), frame.filter(regex="^y")) for frame in frames]


def ours(data: Frames, X: pd.DataFrame, **options: Any) -> np.ndarray:
    model = vf.CoKrigingGPR(data, **options)
    model.fit(progress=False)
    return np.array([model.predict_mean(X), *model.predict_interval(X)])


def alone(data: Frames, X: pd.DataFrame, **options: Any) -> np.ndarray:
    """The top level alone. Rows without outputs tell it of the categories that it lacks."""
    X_top, Y_top = data[-1]
    return ours([(pd.concat([X_top, X]), Y_top.reindex([*X_top.index, *X.index]))], X, **options)


def smt(peer: Peer, case: Case, data: Frames, X: pd.DataFrame) -> np.ndarray:
    """SMT takes one output, no failed runs and categories by number, so those are prepared."""
    every = pd.concat([X, *(inputs for inputs, _ in data)], ignore_index=True)
    words = [*every.select_dtypes(exclude="number"), *case.options.get("categorical", ())]
    every[words] = every[words].apply(lambda cells: pd.factorize(cells, use_na_sentinel=False)[0])
    every = every.loc[:, every.nunique() > 1]
    counts = [int(every[name].nunique()) * (name in words) for name in every]
    X_test, *inputs = np.split(
        every.to_numpy(float), np.cumsum([len(X), *(len(Y) for _, Y in data)])
    )
    results = []
    for name in [case.scored] if case.scored else data[-1][1]:  # which is the first
        columns = [(np.log if case.scored else np.array)(Y[name].to_numpy()) for _, Y in data]
        rows = [
            (A[np.isfinite(y)], y[np.isfinite(y)]) for A, y in zip(inputs, columns, strict=False)
        ]
        result = peer.run(rows, X_test, PEER_TIME_LIMIT, categories=counts)
        if result.status != "ok":
            raise RuntimeError(result.status)
        results.append(
            result.mean[:, 0] + np.outer([0, -1.96, 1.96], np.abs(result.variance) ** 0.5)
        )
    return (np.exp if case.scored else np.array)(np.stack(results, axis=-1))


def score(data: Frames, case: Case, method: Method, splits: Sequence[int]) -> tuple[float, ...]:
    """Return the mean RRMS over splits and outputs, the coverage, and the CPU seconds a split."""
    *lower, (X, Y) = data
    index, results, started = np.arange(len(X)), [], time.process_time()
    for s in splits if case.thinning else range(NUM_FOLDS):
        seen = index % case.thinning == s if case.thinning else index % NUM_FOLDS != s
        train, test = [*lower, (X[seen], Y[seen])], ~seen & Y.notna().all(axis=1).to_numpy()
        columns = [Y.columns.get_loc(case.scored)] if case.scored else slice(None)
        result = np.concatenate(
            [Y[test].to_numpy()[None, :, columns], method(train, X[test])[..., columns]]
        )
        results.append(np.log(np.maximum(result, 1.0)) if case.scored else result)
    seconds = (time.process_time() - started) / len(results)
    results = results if case.thinning else [np.hstack(results)]
    errors = [np.mean((r[1] - r[0]) ** 2, axis=0) ** 0.5 / r[0].std(axis=0) for r in results]
    true, _, low, high = np.hstack(results)
    return float(np.mean(errors)), float(np.mean((low <= true) & (true <= high))), seconds


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tables", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--splits", type=int, nargs="+", default=SPLITS, help="default: 0 1 2")
    parser.add_argument("--only", choices=["ours", "alone", "smt"], nargs="+", help="default: all")
    options = parser.parse_args(argv)
    columns = options.only or ["ours", "alone", "smt"]
    warnings.simplefilter("ignore", UserWarning)
    print_row("Data", "Target", *columns, header=True)
    for name in options.names or CASES:
        case, cells = CASES[name], []
        with Peer("smt") as peer:
            methods: dict[str, Method] = {
                "ours": lambda data, X, case=case: ours(data, X, **case.options),
                "alone": lambda data, X, case=case: alone(data, X, **case.options),
                "smt": lambda data, X, case=case, peer=peer: smt(peer, case, data, X),
            }
            for column in columns:
                try:
                    error, coverage, seconds = score(
                        read(name), case, methods[column], options.splits
                    )
                    cells.append(
                        f"{error:.3f} ({coverage:.2f})" + f", {seconds:.0f} s" * (column == "ours")
                    )
                except (FileNotFoundError, RuntimeError) as reason:
                    cells.append(str(reason))
        print_row(name, case.target, *cells)


if __name__ == "__main__":
    main()
