"""Whether and how a Nystrom level uses its neighbours, as decided by held-out rows.

Some choose the metric, length, nugget, slope share and what to krige. The others decide "auto", and
scale the variances to cover 95%. Rows at one input count as their average.
"""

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
from .._numerics.tracing import Traced
from .._posteriors import residuals
from .._posteriors.approximation import Approximation
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Step, advance
from .._posteriors.neighbours import Neighbourhood, Sites, Tuning
from .._posteriors.streaming import Stream
from .._prior import roles
from .._prior.level import Level, sees_lower
from .._prior.likeness import Likeness

# Inputs held out: enough to know a coverage to 1%, and at most a share that the rest can spare.
# A quarter of them tunes, and the others judge the result.
_HELD_OUT, _HELD_OUT_SHARE, _FEWEST_HELD_OUT = 1600, 0.2, 8
# The search runs over log2(length), log10(nugget), -log2(1 - stretch) and, with known noise, log10
# of how far that outweighs the nugget. Below the lowest nugget, round-off breaks the factorisation.
_GRID = ((-2.0, -1.0, 0.0, 1.0), (-12.0, -6.0, -2.0), (0.0,), (0.0,))
_STEPS = (0.5, 1.5, 1.0, 1.0)
_LOWEST, _HIGHEST = (-4.0, -12.0, 0.0, -3.0), (3.0, 2.0, 6.0, 3.0)
_LEAST_GAIN = 0.02  # of the squared error, for a step; less is chance
# "auto" needs a gain of this many standard errors, which chance gives about once in a thousand.
_STANDARD_ERRORS = 3.0
_COVERAGE = 0.95
# Neighbours are trusted up to twice as far as all but the loneliest held-out rows were from theirs.
_MARGIN, _NOT_LONELY = 2.0, 0.99
_ROWS_PER_BATCH = 25  # their matrices stay in the cache

Found = tuple[Sites, np.ndarray]  # the sites under one metric, and the site of each row


class Choice(NamedTuple):
    """A level's tuning, and the root mean square error of held-out rows without and with it."""

    tuning: Tuning
    errors: tuple[float, float] | None = None


@dataclass(frozen=True)
class _Trial:
    """N held-out sites with their K neighbours. What has two entries is without and with the trend.

    Attributes:
        X, known, repeats: [N, K + 1, ...], of the neighbours and last of the site itself.
        own: [2, N, P], the residuals to be predicted. The second are the base points' errors.
    """

    X: tf.Tensor
    known: tf.Tensor
    repeats: tf.Tensor
    own: np.ndarray
    around: list[Neighbourhood]

    @staticmethod
    def of(chain: Chain, stream: Stream, found: Found, rows: np.ndarray, count: int) -> "_Trial":
        """Look around the stream's `rows`, which `chain` has not seen."""
        sites, site = found
        X = tf.gather(sites.cells.X, site[rows])
        index = np.c_[sites.cells.nearest(X, count + 1)[:, :-1], site[rows]]
        needed, there = np.unique(index), np.isin(site, index)
        some, values = replace(stream, index=stream.index[there]), []
        for trend in (False, True):
            left = residuals.residuals(chain, some, trend)
            means = tf.math.unsorted_segment_mean(
                left, needed.searchsorted(site[there]), len(needed)
            )
            values.append(means.numpy()[needed.searchsorted(index)])
        around = [sites.around(X, index[:, :-1], tf.constant(v[:, :-1])) for v in values]
        known, repeats = sites.noise_at(index)
        inputs = tf.gather(sites.cells.X, index)
        return _Trial(inputs, known, repeats, np.array([v[:, -1] for v in values]), around)

    @functools.cached_property
    def reach(self) -> float:
        """The `Tuning.reach` that these sites bear out."""
        return _MARGIN * float(np.sqrt(np.quantile(self.around[0].gap(), _NOT_LONELY))) + EPS

    @property
    def on_grid(self) -> bool:
        """Whether most sites have their nearest neighbour's very value of an input that varies."""
        X = np.asarray(self.X)
        same = (X[:, -1] == X[:, -2]) & (np.ptp(X, axis=(0, 1)) > 0)
        return bool(same.any(axis=1).mean() > 0.5)

    def errors(self, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors [N, P], and the variances [N] that the neighbours expect of them."""
        own, around = self.own[int(tuning.trend)], self.around[int(tuning.trend)]
        noise = tuning.noise(self.known, self.repeats).numpy()
        kriged = Traced(Neighbourhood.kriged)
        numbers = Tuning(*(tf.constant(value, tf.float64) for value in tuning))
        fits = [
            kriged(Neighbourhood(*(np.asarray(a)[s] for a in around)), numbers, noise[s, :-1])
            for s in slices(len(own), _ROWS_PER_BATCH)
        ]
        mean, variance, share = map(np.concatenate, zip(*fits, strict=True))
        trust = around.trust(self.reach).numpy()[:, None]
        return trust * (own - mean) + (1 - trust) * self.own[1], variance * (share + noise[:, -1])


def _metrics(level: Level, spans: np.ndarray) -> list[np.ndarray]:
    """Return the factors that put the inputs in lengthscales, if there are any, and in spans.

    Both take categories to be a unit apart, so codes that are closer are first spread out.
    """
    gaps = np.ones_like(spans)
    for part in level.kernel.submodules:
        for d in np.unique(part.columns) if isinstance(part, Likeness) else ():
            gaps[d] = np.diff(part.numbers[part.columns == d]).min(initial=1.0)
    found = [p.numpy() for p, _, _ in roles.lengthscales(level.kernel, spans)]
    whole = [1 / scales for scales in found if scales.shape == spans.shape]
    return [metric / gaps for metric in (*whole[:1], 1 / np.where(spans > 0, spans, 1.0))]


def _descended(loss: Callable[[tuple], float], z: tuple, moving: int) -> tuple:
    """Step along the first `moving` coordinates of z for as long as that gains."""
    start, share = None, 1 - _LEAST_GAIN
    while z != start:
        start = z
        for step in (sign * np.diag(_STEPS)[i] for i in range(moving) for sign in (1, -1)):
            while loss(to := tuple(np.clip(z + step, _LOWEST, _HIGHEST))) < share * loss(z):
                z = to
    return z


def _tuned(trials: Sequence[_Trial], start: Tuning) -> tuple[float, int, Tuning]:
    """Return the least squared error for the trend of `start`, with its trial and its tuning."""
    known = float(np.mean(trials[0].known))

    def decoded(z: tuple) -> Tuning:
        precision = 10 ** (z[1] + z[3]) / known if known else 0.0
        length, nugget, stretch = 2 ** z[0], 10 ** z[1], 1 - 2 ** -z[2]
        return start._replace(length=length, nugget=nugget, stretch=stretch, precision=precision)

    @functools.cache
    def loss(i: int, z: tuple) -> float:
        return float(np.nan_to_num(np.mean(trials[i].errors(decoded(z))[0] ** 2), nan=np.inf))

    z = min(itertools.product(*_GRID), key=lambda z: loss(0, z))
    i = min(range(len(trials)), key=lambda i: loss(i, z))
    z = _descended(functools.partial(loss, i), z, 4 if known else 3)
    return loss(i, z), i, decoded(z)


def _gain(errors: np.ndarray, variances: np.ndarray) -> float:
    """Return the factor on variances [N] with which intervals cover errors [N, P].

    They must do so among the widest quarter too, or the many easy rows would hide a front.
    """
    ratios = (errors**2 / variances[:, None])[np.argsort(-variances)]
    needed = max(np.quantile(part, _COVERAGE) for part in (ratios, ratios[: len(ratios) // 4]))
    return max(float(needed / chi2.ppf(_COVERAGE, 1)), EPS)


def _chosen(
    chain: Chain, stream: Stream, start: Tuning, metrics: list[np.ndarray], rng: np.random.Generator
) -> tuple[Choice, bool, Found | None]:
    """Return the best tuning for the last block, whether it clearly gains, and its sites."""
    keys = stream.data.keys[stream.index]
    first = np.unique(keys, return_index=True)[1]
    count = min(start.count, len(first) - 1)
    held = rng.choice(first, min(_HELD_OUT, int(_HELD_OUT_SHARE * len(first))), replace=False)
    if len(held) < _FEWEST_HELD_OUT:
        return Choice(start), False, None
    blind = residuals.without_rows(chain, stream, np.isin(keys, keys[held]))
    tuning_rows, judging_rows = np.split(held, [len(held) // 4])
    del keys, first

    last: dict[int, Found] = {}

    def found(i: int) -> Found:
        if i not in last:
            last.clear()  # first, as each is as large as the table
            last[i] = residuals.sites_of(stream, metrics[i], start.count)
        return last[i]

    trials = [_Trial.of(blind, stream, found(i), tuning_rows, count) for i in range(len(metrics))]
    # Without its trend, a level would lose what its link takes from the level below. On a grid it
    # could lose the slope across the lines, which held-out rows on those lines would not show.
    needs_trend = sees_lower(chain.process.levels[stream.data.level]) or trials[0].on_grid
    trends = [1.0] if needs_trend else [1.0, 0.0]
    tuned = (_tuned(trials, start._replace(trend=trend)) for trend in trends)
    _, i, tuning = min(tuned, key=lambda result: result[0])

    judge = _Trial.of(blind, stream, found(i), judging_rows, count)
    errors, variances = judge.errors(tuning)
    tuning = tuning._replace(metric=metrics[i], gain=_gain(errors, variances), reach=judge.reach)
    before, after = (np.mean(e**2, axis=1) for e in (judge.own[1], errors))
    clear = np.mean(before - after) > _STANDARD_ERRORS * sem(before - after)
    return Choice(tuning, (before.mean() ** 0.5, after.mean() ** 0.5)), bool(clear), found(i)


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
        # Random numbers of its own, so that a fit that declines is the fit without neighbours.
        choice, clear, found = _chosen(
            chain, stream, Tuning(np.ones(D), count), metrics, rng.spawn(1)[0]
        )
        if automatic and not clear:
            choice = choice._replace(tuning=approximation.untuned(D))
        else:
            near = residuals.gathered(chain, stream, choice.tuning, count, found)
            chain = residuals.refined(chain, near)
    return chain, choice
