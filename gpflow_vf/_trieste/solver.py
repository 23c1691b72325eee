"""The blackbox with a slope, which Trieste's optimiser needs and few solvers offer."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._data.blackbox import FALLBACK, warn_of_gaps
from .._numerics.tracing import op_by_op
from .graphs import on_host

# A share of an input's range, or of its value if the model takes its logarithm: large enough for a
# solver with ten good digits.
_STEP = 1e-6


def low_values(model: Any, X: tf.Tensor) -> tf.Tensor:
    """Return the blackbox's values [N, P] at X [N, D], with a gradient by finite differences."""

    @op_by_op()
    def value(X: np.ndarray) -> np.ndarray:
        Y = model._blackbox.evaluate(X)
        warn_of_gaps(Y, "The blackbox", FALLBACK)
        return Y

    @op_by_op()
    def pull_back(upstream: np.ndarray, X: np.ndarray) -> np.ndarray:
        held = model.data[0].numpy()[:, :-1]
        lower, upper = np.nanmin(held, axis=0), np.nanmax(held, axis=0)
        logged = [d for _, leaf in model._leaves() for d in leaf._dataset.scaling.logs.chosen[0]]
        sizes = np.where(np.isin(np.arange(X.shape[1]), logged), np.fmax(X, lower), upper - lower)
        # Steps go inwards, since a solver may refuse what lies outside its box.
        steps = _STEP * sizes * np.where(X - lower < upper - X, 1, -1)
        varies = (upper > lower) & model._columns.present(0)
        moved = [d for d in np.flatnonzero(varies) if d not in model.categories]
        slope = np.zeros(X.shape)
        shifted = X + np.eye(X.shape[1])[moved, None] * steps
        Y = model._blackbox.evaluate(np.vstack([X, *shifted]))
        Y = Y.reshape(len(moved) + 1, *upstream.shape)
        rises = np.nan_to_num(Y[1:] - Y[0])  # a failed run has no say in the prediction
        slope[:, moved] = np.einsum("dnp,np->nd", rises, upstream) / steps[:, moved]
        return slope

    return on_host(value, pull_back, X)
