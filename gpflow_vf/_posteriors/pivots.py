"""Partial Cholesky factorisations, whose pivots make good base points."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from .._numerics.linalg import EPS, round_off, solve_rows

_PROPOSALS_PER_ROUND = 100
_FEWEST_ROUNDS = 10  # by errors, which go stale within a round


class PartialFactor:
    """The first columns F of a Cholesky factor. It grows in rounds, so that BLAS does the work.

    Attributes:
        variance: what the pivots so far leave of the matrix's diagonal, [N].
        negligible: the round-off in that.
    """

    def __init__(
        self, rows_of: Callable[[np.ndarray], np.ndarray], variance: np.ndarray, count: int
    ) -> None:
        """`rows_of` gives the matrix's rows [B, N] at B indices; `count` are to be chosen."""
        self._rows_of, self.variance = rows_of, variance
        self.negligible = float(round_off(len(variance))) * variance
        self._F = np.zeros((len(variance), count), order="F")
        self._chosen = np.zeros(0, int)

    @property
    def room(self) -> int:
        """How many more pivots are wanted; none once the matrix's rank is spent."""
        wanted = self._F.shape[1] - len(self._chosen)
        return wanted if np.any(self.variance > self.negligible) else 0

    def propose(
        self, weights: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw B indices, with repeats; return them and their rows [B, N] given the pivots."""
        weights = np.where(self.variance > self.negligible, weights, 0.0)
        proposed = rng.choice(len(weights), _PROPOSALS_PER_ROUND, p=weights / weights.sum())
        C, F = self._rows_of(proposed), self._F[:, : len(self._chosen)]
        if F.size:
            C -= blas.dgemm(1.0, F, F[proposed], trans_b=True).T
        self.variance[proposed] = C[np.arange(len(proposed)), proposed]
        return proposed, C

    def add(self, pivots: np.ndarray, C: np.ndarray, L: np.ndarray) -> np.ndarray:
        """Take A pivots with their rows C [A, N] and factor L [A, A]; return F's new columns."""
        done = len(self._chosen)
        self._F[:, done : done + len(pivots)] = new = solve_rows(L, C)
        self._chosen = np.r_[self._chosen, pivots]
        self.variance -= np.sum(new**2, axis=1)
        self.variance[self._chosen] = 0.0
        return new

    def completed(self, rng: np.random.Generator) -> np.ndarray:
        """Return the pivots. Past the rank any rows will do; they matter if lengthscales shrink."""
        spare = rng.permutation(np.setdiff1d(np.arange(len(self._F)), self._chosen))
        return np.r_[self._chosen, spare][: self._F.shape[1]]


def by_variance(factor: PartialFactor, rng: np.random.Generator) -> np.ndarray:
    """Draw pivots with probability proportional to the variance that earlier ones leave.

    This is randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, 2022); each round's
    proposals are thinned by rejection.
    """
    while room := factor.room:
        proposed, C = factor.propose(factor.variance, rng)
        H = C[:, proposed]
        accepted: list[int] = []
        L = np.zeros_like(H)
        thresholds = np.maximum(rng.random(len(H)) * H.diagonal(), factor.negligible[proposed])
        for i in range(len(H)):
            if H[i, i] > thresholds[i] and len(accepted) < room:
                accepted.append(i)
                L[i:, i] = H[i:, i] / np.sqrt(H[i, i])
                H[i:, i:] -= np.outer(L[i:, i], L[i:, i])
        if accepted:
            factor.add(proposed[accepted], C[accepted], L[np.ix_(accepted, accepted)])
    return factor.completed(rng)


def by_errors(
    factor: PartialFactor, R: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Choose the pivots where a GP on the earlier ones predicts R [N, P], of noise [N], worst.

    Proposals are weighted by variance times squared error, as the error alone would crowd them
    around outliers and jumps. Up to half of each round is taken, worst first.
    """
    R, most = R.copy(), min(_PROPOSALS_PER_ROUND // 2, 1 + factor.room // _FEWEST_ROUNDS)
    while room := factor.room:
        proposed, C = factor.propose(factor.variance * _squares(R), rng)
        H, errors = C[:, proposed], R[proposed]
        accepted: list[int] = []
        L, least = np.zeros_like(H), factor.negligible[proposed]
        while len(accepted) < min(room, most) and np.any(live := H.diagonal() > least):
            i = int(np.argmax(live * _squares(errors)))
            accepted.append(i)
            least[proposed == proposed[i]] = np.inf  # under noise, its repeats keep some variance
            H[i, i] += noise[proposed[i]]
            L[:, i] = H[i] / np.sqrt(H[i, i])
            errors -= np.outer(L[:, i], errors[i] / L[i, i])
            H -= np.outer(L[:, i], L[:, i])
        if accepted:
            pivots, L = proposed[accepted], L[np.ix_(accepted, accepted)]
            R -= factor.add(pivots, C[accepted], L) @ solve_rows(L, R[pivots]).T
    return factor.completed(rng)


def _squares(errors: np.ndarray) -> np.ndarray:
    return np.sum(errors**2, axis=1) + EPS**2  # positive, even for constant outputs
