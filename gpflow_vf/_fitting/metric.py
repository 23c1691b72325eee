"""What has too many parameters for Newton's method: how alike categories are, and which of many
inputs matter. A pilot estimates both, and the level's own fit takes them as they are."""

import numpy as np

from .._prior import roles
from .._prior.forms import DefaultKernel
from .._prior.likeness import Likeness, features, owners
from .._prior.priors import Sizes
from .likelihood import Sample
from .pilot import Estimate, Pilot
from .space import MOST_LENGTHSCALES

ROWS = 500
# The level's fit takes the positions as certain. With fewer rows than this for each category, they
# would follow chance, and its intervals would be far too narrow.
_ROWS_PER_CATEGORY = 5
_ROUNDS, _REFERENCE_ROWS = 3, 12
_KEPT_APART = 0.05  # the share of a category's position that stays its own


def _positions(
    likeness: Likeness, pilot: Pilot, at: Estimate, X: np.ndarray, R: np.ndarray
) -> np.ndarray:
    """Move categories as far apart as the function is expected to differ between them.

    That is a step of expectation maximisation. The expectation includes the posterior's variance,
    so categories that the rows say little about stay where they were.
    """
    positions, plain = likeness.positions.numpy(), likeness.evenly_apart()
    reference = X[:: -(-len(X) // _REFERENCE_ROWS)]
    for d in np.unique(likeness.columns):
        own = np.flatnonzero(likeness.columns == d)
        if len(own) < 3 or np.ptp(X[:, d]) == 0:
            continue
        varied = np.repeat(reference[:, None], len(own), axis=1)
        varied[..., d] = likeness.numbers[own]
        centring, even = np.eye(len(own)) - 1 / len(own), plain[np.ix_(own, own)] ** 2
        G = (
            centring
            @ pilot.second_moments(at, R, np.asarray(features(likeness, varied)))
            @ centring
        )
        if G.trace() > 0:
            G *= (1 - _KEPT_APART) * np.trace(centring @ even) / G.trace()
            values, vectors = np.linalg.eigh(G + _KEPT_APART * even)
            positions[np.ix_(own, own)] = vectors * np.sqrt(np.maximum(values, 0.0))
    return positions


def has_metric(kernel: DefaultKernel) -> bool:
    """Say whether `learn` has anything to do."""
    return kernel.likeness is not None or kernel.centre.shape[0] > MOST_LENGTHSCALES


def learn(kernel: DefaultKernel, below: object, sample: Sample, sizes: Sizes) -> None:
    """Assign the kernel's positions, and the ratios of its lengthscales if those are tied.

    The start is the plain one, or that of the kernel `below` if the rows prefer it.
    """
    likeness, (X, Y, _), low = kernel.likeness, sample.rows, sample.mu
    typical, tied = roles.typical_lengthscales(sizes.spans), len(sizes.spans) > MOST_LENGTHSCALES
    starts = [(typical, likeness and likeness.evenly_apart())]
    if isinstance(below, DefaultKernel):
        scales = roles.of_typical_size(below.lengthscales.numpy(), sizes.spans) if tied else typical
        starts.append((scales, below.likeness and below.likeness.positions.numpy()))

    def fitted(scales: np.ndarray, positions: object, near: Estimate | None = None) -> tuple:
        if likeness is not None:
            likeness.positions.assign(positions)
        pilot = Pilot(np.asarray(features(likeness, X)), owners(likeness, len(scales)), scales)
        return pilot, pilot.fitted(Y, low, near), scales, positions

    pilot, at, scales, positions = min((fitted(*s) for s in starts), key=lambda f: f[1].loss)
    if likeness is not None:
        likeness.positions.assign(positions)
        enough = len(X) >= min(_ROWS_PER_CATEGORY * len(likeness.numbers), ROWS)
        for _ in range(_ROUNDS * enough):
            positions = _positions(likeness, pilot, at, X, Y - at.rho * low)
            pilot, at, *_ = fitted(scales, positions, at)
    if tied:
        kernel.lengthscales.assign(pilot.lengthscales(at.z))
