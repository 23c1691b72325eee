"""The worker's side of the exchange with the runner. It runs in a peer's environment.

Each line of standard input holds a fit's options as JSON. The worker reads case.npz from the folder
on its command line, writes prediction.npz there and replies with one line of JSON.
"""

import argparse
import json
import os
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path

import numpy as np

Data = list[tuple[np.ndarray, np.ndarray]]  # (X [N, D], Y [N, 1]) per level, lowest first
Predict = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # [M, D] -> mean, variance of y


def serve(fit: Callable[..., Predict]) -> None:
    """Answer requests with `fit(data, **options)` until standard input closes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the runner puts case.npz")
    folder = parser.parse_args().folder
    # Keep the real standard output for replies; whatever the peer prints goes to the log.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    print("{}", file=replies, flush=True)  # imports are done
    for line in sys.stdin:
        try:
            reply = {"seconds": _fit_and_predict(fit, folder, json.loads(line))}
        except Exception:
            reply = {"error": traceback.format_exc()}
        print(json.dumps(reply), file=replies, flush=True)


def _fit_and_predict(fit: Callable[..., Predict], folder: Path, options: dict) -> float:
    with np.load(folder / "case.npz") as case:
        data = [(case[f"X{level}"], case[f"Y{level}"]) for level in range(case["num_levels"])]
        X_test = case["X_test"]
    np.random.seed(0)  # a result must not depend on the fits before it
    start = time.perf_counter()
    predict = fit(data, **options)
    seconds = time.perf_counter() - start
    mean, variance = (np.reshape(values, (len(X_test), 1)) for values in predict(X_test))
    np.savez(folder / "prediction.npz", mean=mean, variance=variance)
    return seconds
