"""Corrections to a fit whose noise has come down to round-off, as on exact and very smooth rows.

The noise floor is a share of the kernel's variance, which grows with the lengthscales. Each
direction of the covariance that is at the floor therefore rewards short lengthscales, for a reason
that is not in the data.
"""

from collections.abc import Callable

import numpy as np

from .._linalg import round_off
from .._tables import Rows
from .conditional import Sample
from .nystrom_loss import NystromLoss
from .objective import ExactLoss
from .search import SCAN_STEP, Search

# Multiples of the floor: a noise that is at it, one that leaves the variance too little room to
# grow, and one that leaves enough.
_AT_FLOOR, _NEAR_FLOOR, _FAR_FROM_FLOOR = 1e1, 1e3, 1e5
# A fixed noise must be this many times the fit's, and this many times below the variance between
# the rows.
_MARGIN = 100.0
_PROBES = 20
_FLATTEN_STEPS = 6  # more would raise the floor, and with it the error bars, too far


def is_near(search: Search, loss: ExactLoss, z: np.ndarray) -> bool:
    """Say whether round-off may have set the optimum z. Other priors than ours are left alone."""
    movable = len(search.lengthscales) and len(search.noise) and search.can_rescale
    if not (movable and search.has_default_priors):
        return False
    return _noise(search, z) < _NEAR_FLOOR * loss.value(z).floor


def _noise(search: Search, z: np.ndarray) -> float:
    return np.exp(z[search.noise]).item()


def with_fixed_noise(
    search: Search, sample_of: Callable[[Rows], Sample], rows: Rows, z: np.ndarray, evaluations: int
) -> np.ndarray | None:
    """Descend again under a noise that does not move with the variance, and then drop it.

    This matters on grids, whose dense input puts most directions at the floor: the lengthscale of a
    coarse input shrinks until its gaps are hardly predicted. Return None if the variance between
    the rows is too small to hide such a noise.
    """

    def loss_with(rows: Rows, noise: float) -> ExactLoss:
        return search.loss(sample_of(rows._replace(noise=rows.noise + noise)))

    loss = loss_with(rows, 0.0)
    floor, noise = loss.value(z).floor, _noise(search, z)
    between = loss_with(_with_probes(rows), _AT_FLOOR * floor).last_variance(z, _PROBES)
    if not between > _MARGIN**2 * (floor + noise):
        return None
    noisy = loss_with(rows, min(between / _MARGIN, _FAR_FROM_FLOOR * floor))
    z = search.polish(noisy, z, 1e-2 + 1e-4 * loss.count, evaluations).z.copy()
    z[search.noise] = np.log(noise + noisy.value(z).floor)
    return search.factorisable(loss, z)


def _with_probes(rows: Rows) -> Rows:
    """Append rows, whose outputs do not matter, on the lines between random pairs of the rows."""
    rng = np.random.default_rng(0)
    (a, b), share = rng.choice(rows.X, (2, _PROBES)), rng.random((_PROBES, 1))
    Y, noise = np.pad(rows.Y, [(0, _PROBES), (0, 0)]), np.pad(rows.noise, (0, _PROBES))
    return Rows(np.vstack([rows.X, a + share * (b - a)]), Y, noise)


def flattened(search: Search, loss: ExactLoss, z: np.ndarray) -> np.ndarray:
    """Return the point with the least leave-one-out error among z and longer lengthscales.

    That is z itself unless the noise is at the floor, and so is about one eigenvalue of K.
    """
    floor = loss.value(z).floor
    if _noise(search, z) > _AT_FLOOR * floor or floor * loss.leave_one_out(z).precision.sum() < 0.5:
        return z
    tried = [z]
    for _ in range(_FLATTEN_STEPS):
        z = z.copy()
        z[search.lengthscales] += SCAN_STEP
        z = search.profiled(loss, search.regressed(loss, search.profiled(loss, z)[1]))[1]
        tried.append(z)
    return min(tried, key=lambda z: loss.leave_one_out(z).squares.mean())


def limits_base_points(search: Search, loss: NystromLoss, z: np.ndarray, count: int) -> bool:
    """Say whether `count` base points explain the rows at z as well as their own jitter allows."""
    explained = loss.value(z).quadratic <= loss.count
    jitter = float(round_off(count)) * np.exp(z[search.variances]).sum()
    return bool(explained and loss.unexplained < _AT_FLOOR * jitter)
