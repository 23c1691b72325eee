"""Make a design nested by running the blackbox at the upper levels' inputs."""

import numpy as np

from .._blackbox import Blackbox, warn_of_gaps
from .._dataset import Dataset, row_keys
from .._tables import Rows


def missing_inputs(dataset: Dataset, X: np.ndarray) -> np.ndarray:
    """Return the distinct rows of X [N, D] that level 0 lacks."""
    keys = row_keys(dataset.scaling.inputs(X))
    first = np.sort(np.unique(keys, return_index=True)[1])
    return X[first[~np.isin(keys[first], dataset.levels[0].keys)]]


def with_low_rows(dataset: Dataset, X: np.ndarray, Y: np.ndarray) -> Dataset:
    """Add to level 0 the rows of X [N, D] at which the blackbox's values Y [N, P] are finite."""
    warn_of_gaps(Y, "At the upper levels' inputs, the blackbox", "Those rows stay unnested.")
    good = np.isfinite(Y).all(axis=1)
    return (
        dataset.appended(Rows(X[good], Y[good], np.zeros(good.sum())), 0) if good.any() else dataset
    )


def nested(dataset: Dataset, blackbox: Blackbox, X: np.ndarray) -> Dataset:
    """Add to level 0 the blackbox's values at those of the inputs X [N, D] that it lacks."""
    X = missing_inputs(dataset, X)
    return with_low_rows(dataset, X, blackbox.evaluate(X))
