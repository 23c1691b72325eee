"""Whether and how a Nystrom level uses its neighbours, as decided by held-out rows."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.stats import chi2, sem

from .._data.checks import slices
from .._numerics.linalg import EPS
from .._posteriors import residuals
from .._posteriors.approximation import Approximation
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Step, advance
from .._posteriors.neighbours import Distances, Sites, Tuning, kriged
from .._posteriors.streaming import Stream
from .._prior import roles
from .._prior.level import Level, sees_lower

# Inputs held out: enough to know a coverage to 1%, and at most a share that the rest can spare.
# A third of them tunes, and the others judge the result.
_HELD_OUT, _HELD_OUT_SHARE = 1500, 0.2
_FEWEST_HELD_OUT = 6
# The search starts from this grid of log2(length) and log10(nugget), and stays within the limits.
# Below that nugget, round-off would break the Cholesky factorisation.
_GRID = ((-2.0, -1.0, 0.0, 1.0), (-12.0, -9.0, -6.0, -3.0, 0.0))
_STEPS, _LOWEST, _HIGHEST = (0.5, 1.0, 1.0), (-4.0, -12.0, -3.0), (3.0, 2.0, 3.0)
_LEAST_GAIN = 0.02  # of the squared error, for a step; less is chance
# "auto" needs a gain of this many standard errors, which chance gives about once in a thousand.
_STANDARD_ERRORS = 3.0
_COVERAGE = 0.95
# Neighbours are trusted up to twice as far as all but the loneliest held-out rows were from theirs.
_MARGIN, _NOT_LONELY = 2.0, 0.99
_ROWS_PER_BATCH = 50  # their matrices stay in the cache


class Choice(NamedTuple):
    """A level's tuning, and the root mean square error of held-out rows without and with it."""

    tuning: Tuning
    errors: tuple[float, float] | None = None


@dataclass(frozen=True)
class _Trial:
    """N held-out sites with their K neighbours.

    Attributes:
        index: [N, 1 + K], each site and then its neighbours.
        values: [N, 1 + K, 2, P], the residuals there without and with the trend.
    """

    sites: Sites
    index: np.ndarray
    values: np.ndarray
    distances: Distances

    @staticmethod
    def of(
        chain: Chain, stream: Stream, sites: Sites, site: np.ndarray, rows: np.ndarray, count: int
    ) -> "_Trial":
        """Look around the stream's `rows`, which `chain` has not seen; `site` has each row's."""
        X = tf.gather(sites.cells.X, site[rows])
        near = sites.cells.nearest(X, count + 1)[:, 1:]
        index = np.c_[site[rows], near]
        needed, place = np.unique(index, return_inverse=True)
        there = np.isin(site, needed)
        some = replace(stream, index=stream.index[there])
        left = np.stack([residuals.residuals(chain, some, trend) for trend in (False, True)], 1)
        means = tf.math.unsorted_segment_mean(
            left, np.searchsorted(needed, site[there]), len(needed)
        )
        values = means.numpy()[place.reshape(index.shape)]
        return _Trial(sites, index, values, sites.distances(X, near))

    @functools.cached_property
    def reach(self) -> float:
        """The `Tuning.reach` that these sites bear out."""
        return _MARGIN * float(np.sqrt(np.quantile(self.distances.to[:, 0], _NOT_LONELY))) + 1e-100

    def errors(self, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors [N, 2, P] without and with the trend, and their variances [N, 2]."""
        n, noise = len(self.index), self.sites.noise(self.index, tuning)
        values = self.values[:, 1:].reshape(n, self.index.shape[1] - 1, -1)
        fits = [
            kriged(
                Distances(*(d[s] for d in self.distances)), tuning.length, values[s], noise[s, 1:]
            )
            for s in slices(n, _ROWS_PER_BATCH)
        ]
        mean, variance, share = map(np.concatenate, zip(*fits, strict=True))
        own, trust = self.values[:, 0], self.distances.trust(self.reach).numpy()[:, None, None]
        errors = trust * (own - mean.reshape(own.shape)) + (1 - trust) * own[:, 1:]
        return errors, variance.reshape(own.shape).mean(2) * (share + noise[:, 0].numpy())[:, None]


def _metrics(level: Level, spans: np.ndarray) -> list[np.ndarray]:
    """Return the factors [D] that put the inputs in lengthscales, if there are any, and in spans."""
    plain = 1 / np.where(spans > 0, spans, 1.0)
    found = [p.numpy() for p, _, _ in roles.lengthscales(level.kernel, spans)]
    whole = [1 / scales for scales in found if scales.shape == spans.shape]
    return [*whole[:1], plain]


def _descended(loss: Callable[[tuple], float], z: tuple, moving: int) -> tuple:
    """Step along the first `moving` coordinates of z for as long as that gains."""
    while True:
        moves = (sign * np.diag(_STEPS)[i] for i in range(moving) for sign in (-1, 1))
        best = min((tuple(np.clip(z + move, _LOWEST, _HIGHEST)) for move in moves), key=loss)
        if not loss(best) < (1 - _LEAST_GAIN) * loss(z):
            return z
        z = best


def _tuned(trials: Sequence[_Trial], start: Tuning, trends: Sequence[int]) -> tuple[int, Tuning]:
    """Return which trial has the best metric, and the tuning of least squared error there."""
    known = float(np.mean(trials[0].sites.known))

    def decoded(z: tuple) -> Tuning:
        """The last coordinate is log10 of how far known noise outweighs the nugget."""
        precision = 10 ** (z[1] + z[2]) / known if known else 0.0
        return start._replace(length=2 ** z[0], nugget=10 ** z[1], precision=precision)

    @functools.cache
    def losses(i: int, z: tuple) -> np.ndarray:
        squares = np.mean(trials[i].errors(decoded(z))[0] ** 2, axis=(0, 2))
        return np.nan_to_num(squares[list(trends)], nan=np.inf)

    z = min(itertools.product(*_GRID, [0.0]), key=lambda z: losses(0, z).min())
    i = min(range(len(trials)), key=lambda i: losses(i, z).min())
    z = _descended(lambda z: losses(i, z).min(), z, 3 if known else 2)
    return i, decoded(z)._replace(trend=float(trends[losses(i, z).argmin()]))


def _chosen(
    chain: Chain, stream: Stream, start: Tuning, metrics: list[np.ndarray], rng: np.random.Generator
) -> tuple[Choice, bool, tuple[Sites, np.ndarray] | None]:
    """Return the best tuning for the chain's last block, whether it clearly gains, and its sites."""
    count = residuals.usable_count(stream, start.count)
    found = [residuals.sites_of(stream, metric, count) for metric in metrics]
    site, inputs = found[0][1], len(found[0][0].repeats)
    held = rng.choice(inputs, min(_HELD_OUT, int(_HELD_OUT_SHARE * inputs)), replace=False)
    if len(held) < _FEWEST_HELD_OUT:
        return Choice(start), False, None
    out = np.isin(site, held)
    blind = residuals.without_rows(chain, stream, out)
    rows = rng.permutation(np.flatnonzero(out)[np.unique(site[out], return_index=True)[1]])
    tuning_rows, judging_rows = np.split(rows, [len(rows) // 3])

    # Without its trend, a level would lose what its link takes from the level below.
    trends = [1] if sees_lower(chain.process.levels[stream.data.level]) else [0, 1]
    trials = [_Trial.of(blind, stream, *pair, tuning_rows, count) for pair in found]
    i, tuning = _tuned(trials, start, trends)

    judge = _Trial.of(blind, stream, *found[i], judging_rows, count)
    errors, variances = (a[:, int(tuning.trend)] for a in judge.errors(tuning))
    gain = np.quantile(errors**2 / variances[:, None], _COVERAGE) / chi2.ppf(_COVERAGE, 1)
    tuning = tuning._replace(metric=metrics[i], gain=max(gain, EPS), reach=judge.reach)
    before, after = (np.mean(e**2, axis=1) for e in (judge.values[:, 0, 1], errors))
    clear = np.mean(before - after) > _STANDARD_ERRORS * sem(before - after)
    return Choice(tuning, (before.mean() ** 0.5, after.mean() ** 0.5)), bool(clear), found[i]


def conditioned(
    chain: Chain,
    steps: Sequence[Step],
    approximation: Approximation | None,
    spans: np.ndarray,
    search: bool,
    rng: np.random.Generator,
) -> tuple[Chain, Choice | None]:
    """Condition on one level's steps; if one is a Nystrom step, choose its neighbours too."""
    choice = None
    for step in steps:
        chain = advance(chain, step, prune=True)
        if step.base is None or approximation is None or not approximation.most_neighbours:
            continue
        automatic, (stream,) = approximation.neighbours == "auto", step.streams
        if automatic and not search:
            continue
        D, count = chain.process.input_dim, approximation.most_neighbours
        metrics = [m[:D] for m in _metrics(chain.process.levels[step.level], spans)]
        # A stream of its own, so that a fit that declines is the fit without neighbours.
        choice, clear, found = _chosen(
            chain, stream, Tuning(np.ones(D), count), metrics, rng.spawn(1)[0]
        )
        if automatic and not clear:
            choice = choice._replace(tuning=approximation.untuned(D))
        else:
            near = residuals.gathered(chain, stream, choice.tuning, count, found)
            chain = residuals.refined(chain, near)
    return chain, choice
