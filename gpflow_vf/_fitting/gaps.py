"""Doubt about what happens between the few settings of an input.

Rows at m settings cannot see any multiple of the polynomial that is zero at those. So whatever the
fit finds, that multiple stays as uncertain as it was before the rows.
"""

import math

import numpy as np

from .._prior.forms import FEW_SETTINGS
from .._prior.priors import Sizes


def gap_polynomials(X: np.ndarray, sizes: Sizes, variance: float) -> np.ndarray:
    """Return `DefaultKernel.gaps` for a level with inputs X [N, D] that may add `variance`."""
    gaps = np.zeros((X.shape[1], FEW_SETTINGS + 1))
    for d in np.flatnonzero(sizes.spans):
        radius = sizes.spans[d] / 2
        settings = X[np.unique(np.round(X[:, d] / radius, 6), return_index=True)[1], d]
        if (m := len(settings)) > FEW_SETTINGS:
            continue
        # Interpolation errs by that polynomial times an m-th derivative over m!. This is the size
        # of the derivative under a squared exponential whose lengthscale is half the range.
        derivative = np.sqrt(math.prod(range(1, 2 * m, 2))) / radius**m
        polynomial = np.poly(settings) * derivative / math.factorial(m)
        largest = np.abs(
            np.polyval(polynomial, sizes.middle[d] + radius * np.linspace(-1, 1))
        ).max()
        gaps[d, -m - 1 :] = polynomial / max(largest, 1.0)
    return gaps * np.sqrt(variance / max(np.count_nonzero(sizes.spans), 1))
