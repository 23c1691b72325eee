"""Doubt about what happens between the few settings of an input.

Rows at m settings cannot see any multiple of the polynomial that is zero at those. So whatever the
fit finds, that multiple stays as uncertain as it was before the rows.
"""

import math

import numpy as np

from .._prior.forms import FEW_SETTINGS, DefaultKernel
from .._prior.priors import Sizes


def gap_polynomials(kernel: DefaultKernel, X: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Return `kernel.gaps` for a level whose rows have the inputs X [N, D]."""
    gaps = np.zeros((X.shape[1], FEW_SETTINGS + 1))
    A, middle = np.asarray(kernel.centred(X)), np.asarray(kernel.centred(sizes.middle))
    radii = sizes.spans / 2 / kernel.radius.numpy()
    for d in np.setdiff1d(np.flatnonzero(radii), list(sizes.categories)).astype(int):
        settings = A[np.unique(np.round(A[:, d] / radii[d], 6), return_index=True)[1], d]
        if (m := len(settings)) > FEW_SETTINGS:
            continue
        # Interpolation errs by that polynomial times an m-th derivative over m!. This is the size
        # of the derivative under a squared exponential whose lengthscale is half the range.
        derivative = np.sqrt(math.prod(range(1, 2 * m, 2))) / radii[d] ** m
        polynomial = np.poly(settings) * derivative / math.factorial(m)
        largest = np.abs(np.polyval(polynomial, middle[d] + radii[d] * np.linspace(-1, 1))).max()
        gaps[d, -m - 1 :] = polynomial / max(largest, 1.0)
    return gaps * np.sqrt(sizes.variance / max(np.count_nonzero(radii), 1))
