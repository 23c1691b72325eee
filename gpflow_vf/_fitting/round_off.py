"""Corrections to a fit whose noise has come down to round-off, as on exact and very smooth rows.

The noise floor is a share of the kernel's variance, which grows with the lengthscales. Each
direction of the covariance that is at the floor therefore rewards short lengthscales, for a reason
that is not in the data.
"""

from collections.abc import Callable

import numpy as np

from .._data.tables import Rows
from .._numerics.linalg import round_off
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
# Fewer settings of an input cannot check a longer lengthscale, so their gaps call for none.
_FEWEST_SETTINGS = 4
_FLATTEN_STEPS = 6  # more would raise the floor, and with it the error bars, too far


def corrected(
    search: Search,
    loss: ExactLoss,
    z: np.ndarray,
    rows: Rows,
    sample_of: Callable[[Rows], Sample],
    evaluations: int,
    may_flatten: bool,
) -> tuple[np.ndarray, bool]:
    """Correct the optimum z of `loss`, the loss on `rows`; also say whether they are like a grid.

    A grid's dense input puts most directions at the floor, and the lengthscale of a coarse input
    shrinks until its gaps are hardly predicted. The remedy is to descend again under a noise that
    does not move with the variance, and then to drop it. Other priors than ours are left alone.
    """

    def loss_with(rows: Rows, noise: float) -> ExactLoss:
        return search.loss(sample_of(rows._replace(noise=rows.noise + noise)))

    movable = len(search.lengthscales) and len(search.noise) and search.can_rescale
    if not (movable and search.has_default_priors):
        return z, False
    floor, noise = loss.value(z).floor, np.exp(z[search.noise]).item()
    if not noise < _NEAR_FLOOR * floor:
        return z, False

    def variance_between(along: np.ndarray) -> float:
        return loss_with(_with_probes(rows, along), _AT_FLOOR * floor).last_variance(z, _PROBES)

    settings = np.array([len(np.unique(column)) for column in rows.X.T])
    between, wide = variance_between(settings > 1), _MARGIN**2 * (floor + noise)
    if not between > wide:
        at_floor = may_flatten and noise <= _AT_FLOOR * floor
        return _flattened(search, loss, z, floor) if at_floor else z, False
    checkable = settings >= _FEWEST_SETTINGS
    if not (checkable.all() or variance_between(checkable) > wide):
        return z, False
    noisy = loss_with(rows, min(between / _MARGIN, _FAR_FROM_FLOOR * floor))
    z = search.polish(noisy, z, 1e-2 + 1e-4 * loss.count, evaluations).z.copy()
    z[search.noise] = np.log(noise + noisy.value(z).floor)
    return search.factorisable(loss, z), True


def _with_probes(rows: Rows, along: np.ndarray) -> Rows:
    """Append rows, whose outputs do not matter, moved towards other rows in the inputs `along`."""
    rng = np.random.default_rng(0)
    (a, b), share = rng.choice(rows.X, (2, _PROBES)), rng.random((_PROBES, 1))
    Y, noise = np.pad(rows.Y, [(0, _PROBES), (0, 0)]), np.pad(rows.noise, (0, _PROBES))
    return Rows(np.vstack([rows.X, a + along * share * (b - a)]), Y, noise)


def _flattened(search: Search, loss: ExactLoss, z: np.ndarray, floor: float) -> np.ndarray:
    """Return the point with the least leave-one-out error among z and longer lengthscales.

    That is z itself unless about one eigenvalue of K is at the floor.
    """
    left_out = loss.leave_one_out(z)
    if floor * left_out.precision.sum() < 0.5:
        return z
    tried = [(left_out.squares.mean(), z)]
    for _ in range(_FLATTEN_STEPS):
        z = z.copy()
        z[search.lengthscales] += SCAN_STEP
        z = search.profiled(loss, search.regressed(loss, search.profiled(loss, z)[1]))[1]
        tried.append((loss.leave_one_out(z).squares.mean(), z))
    return min(tried, key=lambda pair: pair[0])[1]


def limits_base_points(search: Search, loss: NystromLoss, z: np.ndarray, count: int) -> bool:
    """Say whether `count` base points explain the rows at z as well as their own jitter allows."""
    explained = loss.value(z).quadratic <= loss.count
    jitter = float(round_off(count)) * np.exp(z[search.variances]).sum()
    return bool(explained and loss.unexplained < _AT_FLOOR * jitter)
