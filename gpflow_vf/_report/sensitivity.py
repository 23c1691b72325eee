"""Which inputs matter: Sobol indices of the model's mean, or of an output's logarithm."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import sobol_indices

from .subject import Subject

# The estimate takes a sample's size times D + 2 predictions.
_PREDICTIONS, _LARGEST_SAMPLE, _SMALLEST_SAMPLE = 20_000, 2048, 32
_TIED = 0.8  # a rank correlation at which two inputs hardly vary apart
_ROWS_FOR_TIES = 1000


class Sensitivity(NamedTuple):
    """Shares [K, D] of the variance of K outputs: of each input `alone`, and in `total`."""

    alone: np.ndarray
    total: np.ndarray
    samples: int


def sensitivity(subject: Subject, outputs: list[int]) -> Sensitivity:
    """Estimate the indices, with each input varied as in the runs but apart from the others."""
    D = len(subject.inputs)
    samples = 2 ** int(np.log2(np.clip(_PREDICTIONS / (D + 2), _SMALLEST_SAMPLE, _LARGEST_SAMPLE)))
    if D == 1:  # nothing to estimate, and SciPy fails on one input with one output
        everything = np.full((len(outputs), 1), float(subject.varies(0)))
        return Sensitivity(everything, everything, samples)
    A, B = subject.spread(samples, copies=2)

    def f(X: np.ndarray) -> np.ndarray:
        values, logged = subject.typical(X, outputs).T, np.isin(outputs, subject.log_outputs)
        values[logged] = np.log(values[logged].clip(1e-300, 1e300))
        return values

    f_A, f_B = f(A), f(B)
    f_AB = [f(np.where(np.arange(D) == d, B, A)) if subject.varies(d) else f_A for d in range(D)]
    with np.errstate(invalid="ignore", divide="ignore"):  # of a constant output
        result = sobol_indices(func={"f_A": f_A, "f_B": f_B, "f_AB": np.array(f_AB)}, n=samples)
    alone, total = (
        np.nan_to_num(np.reshape(indices, (len(outputs), D))).clip(0, 1)
        for indices in (result.first_order, result.total_order)
    )
    return Sensitivity(np.minimum(alone, total), total, samples)


def tied_inputs(subject: Subject) -> tuple[str, str] | None:
    """Return the two inputs that most vary together in the runs, if any do."""
    X = pd.DataFrame(np.vstack([X for X, _ in subject.levels])[:, subject.numeric])
    ranks = X.iloc[:: len(X) // _ROWS_FOR_TIES + 1].astype(float).rank()
    ties = np.triu(np.nan_to_num(ranks.corr(min_periods=10).abs().to_numpy()), 1)
    if ties.max(initial=0) < _TIED:
        return None
    first, second = (subject.numeric[i] for i in divmod(int(ties.argmax()), len(ties)))
    return subject.inputs[first], subject.inputs[second]
