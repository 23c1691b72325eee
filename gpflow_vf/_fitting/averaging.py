"""Draws of a level's form and hyperparameters from their posterior."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._prior.draws import vector
from . import search
from .candidates import Candidate, weights
from .likelihood import Likelihood, Sample
from .newton import inverse_root
from .space import Space

_WIDENING = 1.3  # of the Gaussian at the mode, whose tails are too light
_WARM_UP, _STEPS_PER_DRAW = 4, 2
_MOST_SHRINKS = 20


class Draw(NamedTuple):
    """A form, by its loss, with its hyperparameters."""

    loss: Likelihood
    z: np.ndarray
    constant: np.ndarray | None

    def vector(self) -> np.ndarray:
        """Return the draw as a level's `vector`."""
        loss, z = search.released(self.loss, self.z)
        solved = loss.solved(z)
        constant = self.constant if loss is self.loss else solved.constant
        level = loss.space.snapshot(loss.form, loss.in_effect(z), constant)
        level.noise_variance += np.nan_to_num(solved.value.floor)
        return np.asarray(vector(level))


def _chain(
    loss: Likelihood, candidate: Candidate, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield z by elliptical slice sampling (Murray, Adams and MacKay, 2010).

    The ellipses are those of the Gaussian at the mode, so where that fits, steps are independent.
    """
    root = np.zeros((len(loss.active), loss.active.sum()))
    root[loss.active] = _WIDENING * inverse_root(candidate.optimum.curvature)

    def log_ratio(u: np.ndarray) -> float:
        solved = loss.solved(candidate.optimum.z + root @ u)
        return float(solved.tilt - solved.value.loss + u @ u / 2)

    u = np.zeros(root.shape[1])
    present = log_ratio(u)
    while True:
        other, threshold = rng.standard_normal(len(u)), present - rng.exponential()
        angle = rng.uniform(0, 2 * np.pi)
        low, high = angle - 2 * np.pi, angle
        for _ in range(_MOST_SHRINKS):
            trial = u * np.cos(angle) + other * np.sin(angle)
            if (value := log_ratio(trial)) > threshold:
                u, present = trial, value
                break
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        yield candidate.optimum.z + root @ u


def drawn(
    space: Space,
    sample: Sample,
    candidates: Sequence[Candidate],
    count: int,
    rng: np.random.Generator,
) -> list[Draw]:
    """Return `count` draws, shared among the candidates by their weights."""
    edges = np.round(count * np.cumsum(weights(candidates))).astype(int)
    draws = []
    for candidate, share in zip(candidates, np.diff(edges, prepend=0), strict=True):
        if not share:
            continue
        loss = Likelihood(space, candidate.form, sample, marginal=True)
        chain = _chain(loss, candidate, rng)
        for i in range(share):
            z = [next(chain) for _ in range(_STEPS_PER_DRAW if i else _WARM_UP)][-1]
            _, _, _, constant, _, precisions, _ = loss.solved(z)
            if constant is not None:
                constant = constant + rng.standard_normal(len(constant)) / np.sqrt(precisions[0])
            draws.append(Draw(loss, z, constant))
    return draws


def thinned(draws: Sequence[Draw], probed: Sample, count: int) -> tuple[list[Draw], np.ndarray]:
    """Return up to `count` draws, with falling weights, that predict as all of them do.

    `probed` has the draws' rows and then the inputs at which means and variances are matched.
    """
    space, rows = draws[0].loss.space, len(draws[0].loss.sample)
    losses = {f: Likelihood(space, f, probed, True) for f in {d.loss.form for d in draws}}
    predicted = [losses[d.loss.form].held_out(d.z, d.constant, rows) for d in draws]
    columns = slice(None, None, 1 + probed.mu.shape[1] // 8)
    means = np.array([p.errors[:, columns] for p in predicted])
    means -= means.mean(axis=0)
    squares = means**2 + np.array([p.variances[:, None] for p in predicted])
    variance, noise = squares.mean(axis=0), np.exp([d.z[space.noise] for d in draws])
    parts = [
        3 * means / np.sqrt(variance),
        squares / variance,
        noise[:, None] / variance[None, :, :1],
    ]
    A = np.hstack([part.reshape(len(draws), -1) for part in parts])
    A = np.nan_to_num(np.c_[A, np.full(len(A), 100 * np.sqrt(A.shape[1]))]).T  # weights sum to 1

    chosen: list[int] = []
    target = A.mean(axis=1)
    for _ in range(min(count, len(draws))):
        others = [i for i in range(len(draws)) if i not in chosen]
        chosen.append(min(others, key=lambda i: nnls(A[:, [*chosen, i]], target)[1]))
    shares = nnls(A[:, chosen], target)[0]
    order = np.argsort(-shares)[: np.count_nonzero(shares)]
    return [draws[chosen[i]] for i in order], shares[order] / shares.sum()
