"""Predictions along one input, through the most central of the expensive runs."""

from typing import Literal, NamedTuple

import numpy as np

from .._numerics.tracing import op_by_op
from .subject import Subject

_POINTS, _MOST_CATEGORIES = 80, 20
_BEYOND = 1000.0  # the factor beyond the runs' results at which a logged slice is cut off


class Slice(NamedTuple):
    """The mean and the 95% interval [N, P] where the input `name` takes the values `x` [N]."""

    name: str
    scale: Literal["linear", "log", "categories"]
    x: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def along(subject: Subject, d: int) -> Slice:
    """Predict over the range of input d, or at its commonest categories."""
    name = subject.inputs[d]
    if d in subject.categories:
        words = subject.commonest(d, _MOST_CATEGORIES)
        curves = _curves(subject, d, np.array(list(words.values())))
        return Slice(name, "categories", np.array(list(words)), *curves)
    logged = d in subject.log_inputs
    x = (np.geomspace if logged else np.linspace)(*subject.bounds(d), _POINTS)
    return Slice(name, "log" if logged else "linear", x, *_curves(subject, d, x))


def _curves(subject: Subject, d: int, values: np.ndarray) -> np.ndarray:
    """Return the middle and the interval's ends [3, N, P] where input d takes `values` [N]."""
    inputs, Y = subject.levels[-1]
    X = np.tile(inputs[subject.central_row], (len(values), 1))
    X[:, d] = values
    with op_by_op():  # too few points to pay for a graph
        middle = subject.typical(X, range(len(subject.outputs)))
        curves = np.array([middle, *subject.posterior.predict_interval(X)])
    for p in subject.log_outputs:  # an unsure logarithm can run over hundreds of decades
        least, most = np.nanmin(Y[:, p]), np.nanmax(Y[:, p])
        curves[..., p] = curves[..., p].clip(least / _BEYOND, most * _BEYOND)
    return curves
