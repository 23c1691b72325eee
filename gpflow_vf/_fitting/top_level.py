"""The uncertainty of the top level's form and hyperparameters, as members of an ensemble."""

from collections.abc import Sequence

import numpy as np

from .._data.tables import Rows
from .._posteriors.chain import Chain
from .._prior.draws import MEMBERS
from . import averaging, search
from .candidates import Candidate, ranked, weighed, weights
from .likelihood import Likelihood, Sample
from .space import Space

_DRAWS, _PROBES = 80, 60


def _weighed(space: Space, sample: Sample, rng: np.random.Generator) -> list[Candidate]:
    loss = Likelihood(space, space.plain, sample, marginal=True)
    plain = Candidate.of(loss, search.from_many_starts(loss, space.read(), rng))
    return weighed(space, sample, plain)


def _again(space: Space, sample: Sample, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Move the candidates that have any weight to their optima on `sample`."""
    likely = [c for c, w in zip(candidates, weights(candidates), strict=True) if w * _DRAWS > 0.1]
    pairs = ((Likelihood(space, c.form, sample, marginal=True), c.optimum.z) for c in likely)
    return ranked(Candidate.of(loss, search.polish(loss, z)) for loss, z in pairs)


def members(
    space: Space,
    candidates: Sequence[Candidate],
    below: Chain,
    rows: Rows,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a few weighted `vector`s that predict as the posterior does.

    `candidates` spares weighing the forms again, if it is not empty.
    """
    sizes, D = space.sizes, rows.X.shape[1]
    X = sizes.middle + sizes.spans[:D] * rng.uniform(-0.5, 0.5, (_PROBES, D))
    for d, numbers in sizes.categories.items():
        X[:, d] = rng.choice(numbers, _PROBES)
    probes = Rows(X, np.zeros((_PROBES, rows.Y.shape[1])), np.zeros(_PROBES))
    joined = Rows(*map(np.concatenate, zip(rows, probes, strict=True)))
    probed = Sample.of(below, joined, len(below.process.levels) - 1)
    sample = probed[np.arange(len(rows.X))]
    candidates = _again(space, sample, candidates) if candidates else _weighed(space, sample, rng)
    draws = averaging.drawn(space, sample, candidates, _DRAWS, rng)
    kept, shares = averaging.thinned(draws, probed, MEMBERS)
    return np.array([draw.vector() for draw in kept]), shares


def draws(
    space: Space, below: Chain, rows: Rows, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` equally likely `vector`s, over the forms that `space` leaves open."""
    if not space.proper:
        raise ValueError(
            "Averaging needs a prior on every trainable parameter of the top level. Build the "
            "model with priors='default', or give those parameters priors, or fix them. A kernel "
            "or likelihood that is assigned after construction gets no default priors."
        )
    sample = Sample.of(below, rows, len(below.process.levels) - 1)
    candidates = _weighed(space, sample, rng)
    return np.array(
        [draw.vector() for draw in averaging.drawn(space, sample, candidates, count, rng)]
    )
