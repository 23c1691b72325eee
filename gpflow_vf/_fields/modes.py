"""The principal components of a set of fields, and what they would miss of a new one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh

from .._data.checks import slices

MOST_MODES = 64
# Modes settle long before this many runs, and the cost of finding them is quadratic in the runs.
_RUNS_FOR_MODES = 1000
# This many held-out runs give each node's standard deviation to 7%.
_RUNS_HELD_OUT = 100
_VALUES_PER_BLOCK = 2**21
# An eigenvalue of a Gram matrix that is this far below the largest is round-off.
_RESOLVED = 1e-13


def blocks(nodes: int, values_per_node: int) -> Iterator[slice]:
    """Cover the nodes in slices that are small beside the data."""
    return slices(nodes, max(1, _VALUES_PER_BLOCK // max(values_per_node, 1)))


def evenly(rows: int, count: int) -> np.ndarray:
    """Return up to `count` row numbers from across a table."""
    return np.linspace(0, rows - 1, min(rows, count)).round().astype(int)


def centre_of(Y: np.ndarray) -> np.ndarray:
    """Return the mean [M] of Y [N, M], exactly so at a constant node."""
    return Y[0] + (Y - Y[0]).mean(axis=0)


def leading(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` eigenvalues [K] and vectors [N, K] of a Gram matrix, largest first."""
    n = len(gram)
    values, vectors = eigh(gram, subset_by_index=(max(n - max(count, 1), 0), n - 1))
    kept = np.flatnonzero(values > _RESOLVED * max(values[-1], 0.0))[::-1][:count]
    return values[kept], vectors[:, kept]


@dataclass(frozen=True)
class Components:
    """Fields Y [N, M] as `centre + coefficients @ modes`, plus a rest.

    Y is read a block of nodes at a time, as `Y[rows, nodes]`, and never copied whole.

    Attributes:
        rows: the runs that the modes come from, whose centred Gram matrix is `gram`.
        modes: [K, M], orthonormal, largest first.
        rests: [K + 1], the mean squared norm of what the first 0 to K modes leave of those runs.
    """

    Y: Any
    rows: np.ndarray
    gram: np.ndarray
    centre: np.ndarray
    modes: np.ndarray
    coefficients: np.ndarray
    rests: np.ndarray

    @staticmethod
    def of(Y: Any) -> "Components":
        """Decompose Y through its Gram matrix, for a fraction of the time and memory of an SVD."""
        (N, M), rows = Y.shape, evenly(Y.shape[0], _RUNS_FOR_MODES)
        centre, gram = np.empty(M), np.zeros((len(rows), len(rows)))
        for nodes in blocks(M, len(rows)):
            A = Y[rows, nodes]
            centre[nodes] = centre_of(A)
            A = A - centre[nodes]
            gram += A @ A.T
        values, vectors = leading(gram, MOST_MODES)
        modes, coefficients = np.empty((len(values), M)), np.zeros((N, len(values)))
        for nodes in blocks(M, N):
            A = Y[:, nodes] - centre[nodes]
            modes[:, nodes] = (vectors / np.sqrt(values)).T @ A[rows]
            coefficients += A @ modes[:, nodes].T
        rests = np.maximum(np.trace(gram) - np.cumsum(np.r_[0.0, values]), 0.0) / len(rows)
        return Components(Y, rows, gram, centre, modes, coefficients, rests)

    def missed(self, count: int, sites: np.ndarray | None = None) -> np.ndarray:
        """Return what `count` modes miss [H, M] of runs that had no part in finding them.

        Those of `rows` that share a number in `sites` are held out together, and count once.
        """
        n = len(self.rows)
        if sites is None or np.ptp(sites) == 0:
            sites = np.arange(n)
        _, first, site = np.unique(sites, return_index=True, return_inverse=True)
        folds = len(first) if len(first) <= _RUNS_HELD_OUT // 3 else 10
        weights: list[np.ndarray] = []  # each error as a combination of the centred runs
        for fold in range(folds):
            held = site % folds == fold
            if sum(map(len, weights)) >= _RUNS_HELD_OUT:
                break
            centred = np.eye(n) - ~held / np.sum(~held)
            own, others = centred[first[fold::folds]], centred[~held]
            products = others @ self.gram
            values, vectors = leading(products @ others.T, count)
            weights.append(own - (own @ products.T @ vectors / values) @ vectors.T @ others)
        W = np.vstack(weights)
        missed = np.empty((len(W), len(self.centre)))
        for nodes in blocks(len(self.centre), n):
            missed[:, nodes] = W @ (self.Y[self.rows, nodes] - self.centre[nodes])
        return missed


def patterns(errors: np.ndarray) -> np.ndarray:
    """Return fields [R, M] whose random combinations look like those errors [H, M].

    Each node has exactly the errors' mean square. Too many errors are mixed down to `MOST_MODES`
    fields, which keeps the correlations between nodes roughly.
    """
    if len(errors) <= MOST_MODES:
        return np.asarray(errors / np.sqrt(max(len(errors), 1)))
    mixed = np.random.default_rng(0).standard_normal((MOST_MODES, len(errors))) @ errors
    wanted, found = (np.einsum("hm,hm->m", E, E) for E in (errors, mixed))
    mixed *= np.sqrt(wanted / len(errors) / np.where(found > 0, found, 1.0))
    return np.asarray(mixed)
