"""Make a design nested by running the blackbox at the upper levels' inputs."""

import numpy as np

from .blackbox import Blackbox, warn_of_gaps
from .checks import warn
from .dataset import Dataset, row_keys
from .tables import Rows

# A blackbox is not level 0 if it is off by this share of that level's spread, beyond the noise.
_MISMATCH = 0.3
_NOISE_ALLOWANCE = 5.0  # standard deviations


def new_low_rows(dataset: Dataset, blackbox: Blackbox, X: np.ndarray) -> Rows:
    """Run the blackbox at the distinct inputs X [N, D] that level 0 lacks; keep what succeeds."""
    X = np.where(dataset.columns.present(0), X, np.nan)
    scaled = np.nan_to_num(dataset.scaling.inputs(X))
    first = np.sort(np.unique(row_keys(scaled), return_index=True)[1])
    X = X[first[~dataset.has(0, scaled[first])]]
    Y = blackbox.evaluate(X)
    Y = np.where(np.isnan(dataset.scaling.logs.of_outputs(Y)), np.nan, Y)
    warn_of_gaps(Y, "At the upper levels' inputs, the blackbox", "Those rows stay unnested.")
    good = np.isfinite(Y).all(axis=1)
    return Rows(X[good], Y[good], np.zeros(good.sum()))


def nested(dataset: Dataset, blackbox: Blackbox, X: np.ndarray) -> Dataset:
    """Add to level 0 the blackbox's values at those of the inputs X [N, D] that it lacks."""
    rows = new_low_rows(dataset, blackbox, X)
    return dataset.appended(rows, 0) if len(rows.X) else dataset


def warn_of_mismatch(
    dataset: Dataset, Y: np.ndarray, noise_variance: float, discounted: np.ndarray
) -> None:
    """Warn if the blackbox's scaled values Y [N, P] at the top inputs contradict level 0."""
    low, top = dataset.levels[0], dataset.levels[-1]
    _, in_low, in_top = np.intersect1d(low.keys, top.keys, return_indices=True)
    stored = low[in_low]
    noise = np.sqrt(noise_variance + stored.noise)[:, None]
    allowed = _MISMATCH * low.evenly(1000).Y.std(axis=0) + _NOISE_ALLOWANCE * noise
    off = np.any(np.abs(Y[in_top] - stored.Y) > allowed, axis=1)
    off &= ~np.isin(in_low, np.r_[discounted, low.failed])
    if off.any():
        warn(
            f"The blackbox is far from level 0's own value at {off.sum()} of the {len(off)} "
            "top-level inputs that level 0 has too, so these errors do not describe predictions. "
            "Check that it is the same solver, with the same units and order of columns.",
            RuntimeWarning,
        )
