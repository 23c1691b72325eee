"""When two rows are the same design: their inputs agree as closely as files and float32 keep them.

A *lens* [D, K] turns scaled inputs into K numbers that differ by at most 1 between such rows.
"""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import cKDTree

from .._numerics.linalg import EPS

# Six significant digits, and float32, relative to a value; and six decimals.
SIX_DIGITS, _FLOAT32, _SIX_DECIMALS = 6e-6, 2e-7, 6e-7
# No table was rounded so coarsely that it blurs this share of an input's range.
_COARSEST = 1e-3
# More inputs than this are compared by as many random sums of them as `_SUMS`.
_MOST_COMPARED, _SUMS = 32, 8


def is_round_off(spread: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Say which columns are constant, but for what sets 0.1 + 0.2 apart from 0.3."""
    return spread <= 4 * EPS * np.abs(value)


def _as_typed(values: np.ndarray) -> np.ndarray:
    """Return 0.3 for the float32 nearest to it, and other numbers as they are."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return np.where(single == values, single.astype(str).astype(float), values)


def constant(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Say which inputs [D] have one value, from the least and greatest [T, D] of each level."""
    least, greatest = low.min(axis=0), high.max(axis=0)
    steady = is_round_off(np.minimum(high - low, _as_typed(high) - _as_typed(low)), greatest)
    return steady.all(axis=0) & (greatest - least <= SIX_DIGITS * np.abs(least) + _SIX_DECIMALS)


def precision(size: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Return how far [D] rounding can have moved inputs of that size and range."""
    errors = np.array([SIX_DIGITS * size, _FLOAT32 * size, np.full_like(size, _SIX_DECIMALS)])
    return np.max(errors * (errors <= _COARSEST * span), axis=0)


def lens_width(inputs: int) -> int:
    """Return K."""
    return inputs if inputs <= _MOST_COMPARED else _SUMS


def lens(tolerance: np.ndarray) -> np.ndarray:
    """Return the lens for inputs that may be off by `tolerance` [D]."""
    if len(tolerance) <= _MOST_COMPARED:
        return np.diag(1 / tolerance)
    weights = np.random.default_rng(0).standard_normal((len(tolerance), _SUMS))
    return weights / (tolerance @ np.abs(weights))


def closest(sites: np.ndarray) -> float:
    """Return how far the closest two of sites [N, K] are apart, or infinity if over 2."""
    distances = cKDTree(sites).query(sites, 2, p=np.inf, distance_upper_bound=2.0)[0]
    return float(distances[:, 1].min(initial=np.inf))


def matches(chunks: Iterable[np.ndarray], sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of all `chunks` that are at one of sites [M, K], and which one that is."""
    tree, start, found = cKDTree(sites), 0, [np.zeros((2, 0), int)]
    for chunk in chunks:
        nearest = tree.query(chunk, p=np.inf, distance_upper_bound=1.0)[1]
        rows = np.flatnonzero(nearest < len(sites))
        found.append(np.array([start + rows, nearest[rows]]))
        start += len(chunk)
    rows, nearest = np.hstack(found)
    return rows, nearest
