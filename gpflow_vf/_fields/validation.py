"""Choose a link's setting, and measure its errors, on runs that it was not learnt from.

A fold finds each node's sources anew: among thousands of nodes some match any few runs by chance.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from .link import Link, Novelty, Pairs, Regression, Setting

_FOLDS = 8
_NODES_FOR_SETTING = 300
_CHOICES: dict[str, tuple[Any, ...]] = {
    "white": (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0),
    "smooth": (0.0, 1e-6, 1e-4, 1e-2, 1.0, 1e2),
    "sources": (0, 1, 2, 4, 8, 16),
    "whole": (0.0, 1e-4, 1e-2, 1.0, 1e2),
}


class _Fold:
    """The runs `held`, and the regression on all others."""

    def __init__(self, pairs: Pairs, held: np.ndarray, nodes: np.ndarray) -> None:
        self.pairs, self.held, self.nodes = pairs, held, nodes
        self.regression = Regression(pairs, np.setdiff1d(np.arange(len(pairs.fine)), held))
        self.sources = self.regression.sources(nodes, max(_CHOICES["sources"]))
        # All that the trials read of the coarse fields, so that their cost is not the mesh's.
        encoder = self.regression.encoder()
        self.read = [
            (U[:, self.sources], U @ encoder.T) for U in (pairs.coarse, pairs.guessed[held])
        ]
        self.fine = pairs.fine[:, nodes]

    def errors(self, setting: Setting) -> np.ndarray:
        """Return the squared error [2] at `nodes`, from true and from guessed coarse fields."""
        regression, k = self.regression, setting.sources
        weights, decoder = regression.solved(setting, self.nodes, self.sources[:, :k])
        true, guessed = (
            np.einsum("nmk,km->nm", local[..., :k], weights) + whole @ decoder
            for local, whole in self.read
        )
        smooth = regression.smoother(setting, self.held) @ (self.fine - true)[regression.rows]
        missing = self.fine[self.held] - smooth
        return np.array([np.sum((missing - mapped) ** 2) for mapped in (true[self.held], guessed)])

    def surprises(self, setting: Setting) -> np.ndarray:
        """Return what the smooth part cannot foresee [h, C] of the held runs' coarse fields."""
        U, regression = self.pairs.by_node.T, self.regression
        return np.asarray(
            U[self.held] - regression.smoother(setting, self.held) @ U[regression.rows]
        )


def learnt(pairs: Pairs) -> tuple[Link, Novelty, np.ndarray]:
    """Return the link, its novelty, and how much each run moves its own prediction [n, M]."""
    runs, varying = np.arange(len(pairs.fine)), np.flatnonzero(np.ptp(pairs.fine, axis=0))
    # Evenly spaced numbers could all fall on one edge of a grid.
    nodes = np.random.default_rng(0).permutation(varying)[:_NODES_FOR_SETTING]
    folds = [_Fold(pairs, runs[i::_FOLDS], nodes) for i in range(min(_FOLDS, len(runs)))]

    @functools.cache
    def loss(setting: Setting) -> float:
        # The product gives as much say to predictions with a coarse run as to those without.
        return float(np.prod(np.sqrt(sum(fold.errors(setting) for fold in folds))))

    best, before = Setting(), None
    while best != before:
        before = best
        for name, values in _CHOICES.items():
            best = min([best, *(best._replace(**{name: value}) for value in values)], key=loss)

    regression, shifts, distances = Regression(pairs, runs), np.empty_like(pairs.fine), []
    link = regression.link(best)
    for fold in folds:
        U = fold.surprises(best)
        shifts[fold.held] = link(U) - fold.regression.link(best)(U)
        distances.append(fold.regression.novelty(best)(pairs.coarse[fold.held], False))
    return link, replace(regression.novelty(best), usual=np.concatenate(distances).mean()), shifts
