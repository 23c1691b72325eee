"""The linear map from a field on one mesh to the field on the next, learnt from paired runs.

Over the runs, each fine node is a Gaussian process with a free constant and four parts: linear in
the few coarse nodes that vary most like it, linear in the whole coarse field, smooth in the inputs,
and white. The first two are the link. The others keep it from explaining what it should not.

The first part is an interpolation that needs no coordinates. It is what lets a prediction leave
the span of a handful of fine runs.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.linalg import null_space
from scipy.spatial import KDTree

from .modes import MOST_MODES, blocks, centre_of, leading

# Nodes are compared in this many leading directions of the runs, and a match may be up to twice
# as far as the best. Without either limit, a tree is no faster than comparing all pairs.
_DIRECTIONS, _SLACK = 12, 1.0


@dataclass(frozen=True)
class Link:
    """A sparse plus a low-rank matrix, from C coarse nodes to M fine ones.

    Attributes:
        sources, weights: [k, M], the coarse nodes that each fine node follows, and by how much.
        encoder, decoder: [R, C] and [R, M].
    """

    sources: Any
    weights: Any
    encoder: Any
    decoder: Any

    def __call__(self, U: Any) -> tf.Tensor:
        """Map fields [N, C] to [N, M]."""
        by_node = tf.transpose(U)  # whole rows are gathered much faster than columns
        total = tf.matmul(self.decoder, tf.matmul(self.encoder, by_node), transpose_a=True)
        for j in range(self.sources.shape[0]):
            total += self.weights[j][:, None] * tf.gather(by_node, self.sources[j])
        return tf.transpose(total)


@dataclass(frozen=True)
class Novelty:
    """How far coarse fields are from all combinations of those that a link was learnt from.

    The link's error grows with that distance. Its square is the posterior variance of a process
    that is linear in the whole coarse field, with a noise of `white`.

    Attributes:
        centre, known: [C] and [R, C], the runs' mean, and their modes, shrunk for that noise.
        usual: the mean distance of held-out runs.
    """

    centre: Any
    known: Any
    white: Any
    usual: Any = 1.0

    def __call__(self, U: Any, full: bool) -> tf.Tensor:
        """Return variances [N] or covariances [N, N] at fields [N, C], near 1 for usual ones.

        The variance is the distance and not its square, which swings more than errors do.
        """
        A = U - self.centre
        Z = tf.matmul(A, self.known, transpose_b=True)
        squares = tf.maximum(tf.reduce_sum(A**2, 1) - tf.reduce_sum(Z**2, 1), 0.0) + self.white
        if not full:
            return tf.sqrt(squares) / self.usual
        products = tf.matmul(A, A, transpose_b=True) - tf.matmul(Z, Z, transpose_b=True)
        roots = squares**0.25
        return tf.linalg.set_diag(products, squares) / roots / roots[:, None] / self.usual


class Setting(NamedTuple):
    """How many coarse nodes a fine one follows, and the other parts' variances beside theirs."""

    sources: int = 4
    whole: float = 1e-2
    smooth: float = 1e-4
    white: float = 1e-6


def _centred(Y: np.ndarray) -> np.ndarray:
    return Y - centre_of(Y)


@dataclass(frozen=True)
class Pairs:
    """The runs that a link is learnt from.

    Attributes:
        coarse, fine: [n, C] and [n, M].
        guessed: [n, C], the coarse fields as they would be predicted at new inputs.
        kernel: [n, n], a covariance of smooth functions of the inputs, with a trace of 1.
        same_mesh: whether the fields have one shape, so that a node may well follow itself.
    """

    coarse: np.ndarray
    fine: np.ndarray
    guessed: np.ndarray
    kernel: np.ndarray
    same_mesh: bool

    @functools.cached_property
    def by_node(self) -> np.ndarray:
        """The coarse fields less their mean, as [C, n]."""
        return np.ascontiguousarray(_centred(self.coarse).T)


class Regression:
    """The processes of all fine nodes, given the runs `rows`. It holds little of a mesh's size."""

    def __init__(self, pairs: Pairs, rows: np.ndarray) -> None:
        self.pairs, self.rows = pairs, rows
        A = _centred(pairs.coarse[rows])
        self.squares = np.einsum("nc,nc->c", A, A)
        self.values, self.vectors = leading(A @ A.T, MOST_MODES)
        # The whole coarse field's modes at the runs, scaled so that their kernel has a trace of 1.
        self.features = self.vectors * np.sqrt(self.values / self.values.sum())
        self.contrasts = null_space(np.ones((1, len(rows)))).T  # blind to the constant

    def encoder(self) -> np.ndarray:
        """Return the matrix [R, C] that takes a coarse field to its features."""
        mixing = self.vectors / np.sqrt(self.values * self.values.sum())
        return np.asarray(mixing.T @ _centred(self.pairs.coarse[self.rows]))

    def _profiles(self, Y: np.ndarray) -> np.ndarray:
        """Return points [M, d] that are close where nodes of Y [n, M] correlate, of either sign."""
        P = _centred(Y[self.rows]).T @ self.vectors[:, :_DIRECTIONS]
        norms = np.copysign(np.linalg.norm(P, axis=1, keepdims=True), P[:, :1])
        return np.asarray(P / np.where(norms == 0, 1.0, norms))

    def sources(self, nodes: np.ndarray, count: int) -> np.ndarray:
        """Return the coarse nodes [m, k] that vary most like each of the fine `nodes` [m]."""
        varying = np.flatnonzero(self.squares)
        count = min(count, len(varying))
        if count == 0:
            return np.zeros((len(nodes), 0), int)
        tree = KDTree(self._profiles(self.pairs.coarse)[varying], balanced_tree=False)
        profiles = self._profiles(self.pairs.fine[:, nodes])
        found = varying[tree.query(profiles, range(1, count + 1), eps=_SLACK)[1]]
        if not self.pairs.same_mesh:
            return found
        # Each node comes first among its own sources, and is not there twice.
        found = np.c_[nodes, found]
        repeats = np.c_[np.zeros(len(nodes), bool), found[:, 1:] == nodes[:, None]]
        return np.take_along_axis(found, np.argsort(repeats, axis=1, kind="stable"), 1)[:, :count]

    def _covariance(self, setting: Setting) -> np.ndarray:
        """Return that [n, n] of the parts that are not the link, at all runs."""
        kernel = self.pairs.kernel
        return setting.smooth * kernel + setting.white * np.eye(len(kernel)) / len(kernel)

    def _whitener(self, setting: Setting) -> np.ndarray:
        """Return W, with W^T W the precision of all parts but the first, the constant included."""
        K = self._covariance(setting)[np.ix_(self.rows, self.rows)]
        K = K + setting.whole * self.features @ self.features.T
        values, vectors = np.linalg.eigh(self.contrasts @ K @ self.contrasts.T)
        least = setting.white / len(self.pairs.kernel)
        return np.asarray((vectors / np.sqrt(np.maximum(values, least))).T @ self.contrasts)

    def solved(
        self, setting: Setting, nodes: np.ndarray, sources: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights [k, m] and decoder [R, m] of fine `nodes` with `sources` [m, k].

        Whitened by W, a node's values are y = B^T w + e, where B [k, n - 1] holds its sources and
        w and e are standard normal. So the mean of w is (B B^T + I)^-1 B y, and what that leaves
        of y gives the weights of the whole field's features.
        """
        W, n, k = self._whitener(setting), len(self.pairs.fine), sources.shape[1]
        of_all_runs = np.eye(n)[:, self.rows] @ W.T
        weights, decoder = np.empty((k, len(nodes))), np.empty((len(self.values), len(nodes)))
        for some in blocks(len(nodes), 4 * (n + k) * (1 + k)):
            # Each node's sources are scaled so that their kernel, too, has a trace of 1.
            size = np.sqrt(self.squares[sources[some]].sum(axis=1, keepdims=True))
            size[size == 0] = 1.0
            B = np.tensordot(self.pairs.by_node[sources[some]], of_all_runs, 1) / size[..., None]
            y = _centred(self.pairs.fine[np.ix_(self.rows, nodes[some])]).T @ W.T
            slopes = np.linalg.solve(B @ B.swapaxes(1, 2) + np.eye(k), B @ y[..., None])[..., 0]
            rest = y - np.einsum("mk,mkn->mn", slopes, B)
            weights[:, some] = (slopes / size).T
            decoder[:, some] = setting.whole * (W @ self.features).T @ rest.T
        return weights, decoder

    def link(self, setting: Setting) -> Link:
        """Return the posterior mean of the link to all fine nodes."""
        nodes = np.arange(self.pairs.fine.shape[1])
        sources = self.sources(nodes, setting.sources)
        weights, decoder = self.solved(setting, nodes, sources)
        return Link(sources.T.astype(np.int32, order="C"), weights, self.encoder(), decoder)

    def novelty(self, setting: Setting) -> Novelty:
        """Return the distance from these runs' coarse fields."""
        total = self.values.sum()
        white = setting.white * (total or 1.0) / len(self.pairs.fine)
        known = np.sqrt(total * self.values / (self.values + white))[:, None] * self.encoder()
        return Novelty(centre_of(self.pairs.coarse[self.rows]), known, np.float64(white))

    def smoother(self, setting: Setting, held: np.ndarray) -> np.ndarray:
        """Return the weights [h, n] that predict, at the runs `held`, what the link leaves."""
        W, K = self._whitener(setting._replace(whole=0.0)), self._covariance(setting)
        average = K[np.ix_(self.rows, self.rows)].mean(axis=0)
        return np.asarray(1 / len(self.rows) + (K[np.ix_(held, self.rows)] - average) @ W.T @ W)
