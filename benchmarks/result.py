"""The outcome of one fit, and its file."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Result:
    """Predictions of the top level's y, or the reason why there are none.

    :param seconds: Time to build and fit the model, with tracing and without imports. After a
        time-out it is the limit.
    :param mean: [M, 1] if the status is "ok".
    :param variance: [M, 1] if the status is "ok"; includes observation noise.
    :param message: What went wrong.
    """

    status: Literal["ok", "timeout", "crash", "skipped"]
    seconds: float = float("nan")
    mean: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))
    variance: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))
    message: str = ""

    @classmethod
    def from_prediction(cls, seconds: float, mean: np.ndarray, variance: np.ndarray) -> "Result":
        if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
            return cls("crash", seconds, message="The predictions are not finite.")
        return cls("ok", seconds, np.asarray(mean), np.asarray(variance))

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")  # an interrupted run must not leave half a result
        with draft.open("wb") as file:
            np.savez(file, **asdict(self))
        draft.replace(path)

    @classmethod
    def load(cls, path: Path) -> "Result":
        with np.load(path) as file:
            return cls(
                **{key: value if value.ndim else value.item() for key, value in file.items()}
            )
