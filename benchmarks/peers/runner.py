"""Drive a peer's worker process: scale the data, enforce the time limit, report failures."""

import json
import os
import subprocess
import tempfile
from concurrent import futures
from pathlib import Path
from typing import Any

import numpy as np

from ..result import Result
from .environments import peer_python

IMPORT_TIME_LIMIT = 300.0
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
)


class Peer:
    """A context manager for many fits in one worker process, so that imports are paid once.

    :param name: "smt", "emukit" or "trieste".
    :param threads: Limit on the worker's threads; by default its libraries choose.
    """

    def __init__(self, name: str, threads: int | None = None) -> None:
        self.name = name
        self._threads = threads
        self._process: subprocess.Popen[str] | None = None

    def __enter__(self) -> "Peer":
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = Path(self._temporary.name)
        self._reader = futures.ThreadPoolExecutor(1)  # pipes have no portable timed read
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        self._reader.shutdown()
        self._temporary.cleanup()

    def run(
        self,
        data: list[tuple[np.ndarray, np.ndarray]],
        X_test: np.ndarray,
        time_limit: float,
        **options: Any,
    ) -> Result:
        """Fit and predict; see `run_peer`."""
        # Peers expect inputs on the unit cube and standardised outputs.
        inputs = np.vstack([X for X, _ in data])
        lower, width = inputs.min(axis=0), _nonzero(np.ptp(inputs, axis=0))
        codes = np.flatnonzero(options.get("categories", ()))
        lower[codes], width[codes] = 0.0, 1.0
        arrays = {"X_test": (X_test - lower) / width}
        for level, (X, Y) in enumerate(data):
            arrays[f"X{level}"] = (X - lower) / width
            arrays[f"Y{level}"] = (Y.reshape(len(X), 1) - Y.mean()) / _nonzero(Y.std())
        np.savez(self._folder / "case.npz", num_levels=len(data), **arrays)

        process = self._process or self._start()
        try:
            print(json.dumps(options), file=process.stdin, flush=True)
            reply = self._read_reply(time_limit)
        except futures.TimeoutError:
            self._stop()
            return Result("timeout", time_limit, message=f"No result within {time_limit:g} s.")
        except (EOFError, BrokenPipeError):
            return Result("crash", message=self._post_mortem())
        if "error" in reply:
            return Result("crash", message=reply["error"])

        Y_top = data[-1][1]
        scale = _nonzero(Y_top.std())
        with np.load(self._folder / "prediction.npz") as file:
            mean, variance = Y_top.mean() + scale * file["mean"], scale**2 * file["variance"]
        return Result.from_prediction(reply["seconds"], mean, variance)

    def _start(self) -> "subprocess.Popen[str]":
        script = Path(__file__).with_name(f"{self.name}_worker.py")
        limits = dict.fromkeys(THREAD_VARIABLES, str(self._threads)) if self._threads else {}
        with (self._folder / "log").open("w") as log:
            self._process = subprocess.Popen(
                [peer_python(self.name), script, self._folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env={**os.environ, **limits},
            )
        try:
            self._read_reply(IMPORT_TIME_LIMIT)
        except (EOFError, futures.TimeoutError):
            # A broken environment says nothing about the peer, so it is not a result.
            raise RuntimeError(f"{self.name} did not start. {self._post_mortem()}") from None
        return self._process

    def _read_reply(self, time_limit: float) -> dict[str, Any]:
        line = self._reader.submit(self._process.stdout.readline).result(time_limit)
        if not line:
            raise EOFError
        return json.loads(line)

    def _stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def _post_mortem(self) -> str:
        process = self._process
        self._stop()
        log = (self._folder / "log").read_text(errors="replace")
        return f"{log[-2000:]}\nThe worker ended with code {process.returncode}."


def run_peer(
    name: str,
    data: list[tuple[np.ndarray, np.ndarray]],
    X_test: np.ndarray,
    time_limit: float,
    **options: Any,
) -> Result:
    """Fit a peer in a fresh process with default thread settings, and predict the top level.

    :param name: "smt", "emukit" or "trieste".
    :param data: (X [N, D], Y [N, 1]) per level, lowest first, in the user's units.
    :param X_test: [M, D].
    :param time_limit: Seconds allowed for fitting and predicting, imports left out.
    :param options: `noise=False` fixes the noise near zero, where the default learns it. For SMT,
        `num_inducing=m` selects its sparse model SMFK, and `categories` lists how many
        each input has, or 0.
    """
    with Peer(name) as peer:
        return peer.run(data, X_test, time_limit, **options)


def _nonzero(scale: np.ndarray) -> np.ndarray:
    return np.where(scale > 0, scale, 1.0)
