"""Measures of accuracy."""

from typing import Any

import numpy as np

from . import checks


def rrms(predicted: Any, true: Any) -> float:
    """Return the relative root mean square error: 0 is perfect, 1 is no better than the mean.

    Both arguments are [N, P] or [N]. Several columns give the root mean square of their errors,
    each relative to its own spread.
    """
    if isinstance(predicted, tuple) and len(predicted) == 2 and np.ndim(predicted[0]) == 2:
        raise ValueError("predicted is a pair of mean and variance; pass the mean alone.")
    names = checks.column_names(true)
    true = checks.table(true, "true")
    predicted = checks.table(predicted, "predicted", names=names if true.shape[1] > 1 else None)
    if predicted.shape != true.shape:
        raise ValueError(f"predicted has the shape {predicted.shape}, but true has {true.shape}.")
    constant = np.flatnonzero(np.ptp(true, axis=0) == 0)
    if len(constant):
        raise ValueError(
            f"Column {constant[0]} of true is constant, so a relative error is undefined. "
            "Use an absolute error."
        )
    return float(np.sqrt(np.mean(np.mean((predicted - true) ** 2, axis=0) / true.var(axis=0))))
