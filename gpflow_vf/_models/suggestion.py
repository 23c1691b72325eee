"""Where, and at which level, to run the solvers next.

Whatever its value, a run z with noise variance s lowers the top level's variance at x by
C(f(x), z)^2 / (C(z, z) + s). At an exact level, z is f_t(x). At a Nystrom level it is the part that
the base points see, with what they miss held fixed. A blackbox takes d_0 out of runs and targets,
which is exact for exact upper levels with shared noise and `nest=True`, and otherwise approximate.

A run among a level's n neighboured inputs settles their error on one nth of the domain. The runs of
a batch do not lower each other's gain in that.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._data import checks
from .._numerics.linalg import round_off
from .._posteriors.chain import Features
from .._posteriors.conditioning import Step
from .._posteriors.moments import linearised, link_inputs
from .._posteriors.nystrom import NystromBlock
from .._posteriors.refined import local_gain
from .._prior.process import Points
from . import encoded, factors
from .model import CoKriging
from .per_output import PerOutput

_MOST_REFERENCE_ROWS = 1000


class Suggestion(NamedTuple):
    """The runs to make, best first: inputs `X` [B, D] and levels `fidelities` [B].

    The columns of `X` are in the model's order, even if the candidates' were not. It holds objects
    if an input is of words.
    """

    X: np.ndarray
    fidelities: np.ndarray


@dataclass(frozen=True)
class _Values:
    """N values: those of `points`, or with `mixing` [M, N], combinations of its M values."""

    points: Points
    features: Features
    mixing: np.ndarray | None = None

    def row(self, i: int) -> "_Values":
        """Return value i alone."""
        one = slice(i, i + 1)
        if self.mixing is not None:
            return replace(self, mixing=self.mixing[:, one])
        weights = {j: self.points.weight(j)[one] for j in self.points.weights}
        lower = {j: u[one] for j, u in self.points.lower.items()}
        points = replace(self.points, X=self.points.X[one], weights=weights, lower=lower)
        return _Values(points, [None if F is None else F[:, one] for F in self.features])


class _Lookahead:
    """One model's covariances with the possible runs, kept up to date as runs are picked.

    A picked run is a last row of the Cholesky factor. Its value is not needed: a GP's variance
    does not depend on it.
    """

    def __init__(
        self, model: CoKriging, X: np.ndarray, levels: list[int], reference: np.ndarray
    ) -> None:
        self._chain = chain = factors.chain_of(model)
        plan, process = factors.plan_of(model), chain.process
        steps, data = plan.steps(), plan.dataset.levels
        X, reference = plan.dataset.scaling.inputs(X), plan.dataset.scaling.inputs(reference)
        # A blackbox gives level 0 at every point, so only the rest is uncertain.
        self._known = {0} if model._blackbox is not None else set()

        runs, noises = zip(*(self._run(X, t, steps) for t in levels), strict=True)
        self._runs, self._noise = runs, np.concatenate(noises)
        self._variance = np.concatenate([self._variances(run) for run in runs])
        # No nugget: it averages out of an integral, and would favour runs that are reference rows.
        target = replace(self._points(reference, len(data) - 1), nuggets=0)
        self._with_target = self._with_runs(self._located(target))
        near = self._points(X, len(data) - 1)
        self._local = np.concatenate([local_gain(process, near, t) for t in levels])
        unknown = (self._points(X, t).without(self._known) for t in levels)
        prior = np.concatenate([process.variance(points) for points in unknown])
        self._round_off = float(round_off(sum(len(block.L) for block in chain.blocks))) * prior
        self._repeats = np.concatenate(
            [plan.dataset.has(t, X) & bool(process.levels[t].shared) for t in levels]
        )
        self._last_rows: list[np.ndarray] = []

    def _points(self, X: np.ndarray, t: int) -> Points:
        return linearised(self._chain, link_inputs(self._chain, tf.constant(X), t), t)

    def _located(self, points: Points, mixing: np.ndarray | None = None) -> _Values:
        points = points.without(self._known)
        return _Values(points, self._chain.features(points), mixing)

    def _run(self, X: np.ndarray, t: int, steps: list[Step]) -> tuple[_Values, np.ndarray]:
        """Return what rows added to level t would observe, and their noise variances [N]."""
        chain, process = self._chain, self._chain.process
        level, points = process.levels[t], self._points(X, t)
        for i, (step, block) in enumerate(zip(steps, chain.blocks, strict=True)):
            if not isinstance(block, NystromBlock) or not (step.joint or step.level == t):
                continue
            # Such rows are seen through the base points, so they never lower what those miss.
            v = tf.split(chain.features(points)[i], 2)[0]
            mixing = tf.linalg.triangular_solve(block.L, v, adjoint=True).numpy()
            if step.joint:
                smooth = replace(points, nuggets=0)
                extra = process.variance(replace(points, nuggets=t)) - process.variance(smooth)
            else:
                extra = np.full(len(X), block.unexplained)
            return self._located(block.points, mixing), np.asarray(level.noise_variance + extra)
        return self._located(points), np.full(len(X), (1 - level.shared) * level.noise_variance)

    def _covariance(self, a: _Values, b: _Values, full: bool = True) -> np.ndarray:
        """Return the covariance of the points, before any mixing."""
        return self._chain.between(a.points, a.features, b.points, b.features, full).numpy()

    def _variances(self, a: _Values) -> np.ndarray:
        if a.mixing is None:
            return self._covariance(a, a, full=False)
        return np.sum(a.mixing * (self._covariance(a, a) @ a.mixing), axis=0)

    def _with_runs(self, a: _Values) -> np.ndarray:
        """Return the covariance of `a` with every possible run."""
        parts = []
        for run in self._runs:
            C = self._covariance(a, run)
            C = C if a.mixing is None else a.mixing.T @ C
            parts.append(C if run.mixing is None else C @ run.mixing)
        return np.hstack(parts)

    def gains(self) -> np.ndarray:
        """Return the fall in the target's mean scaled variance that each run would bring.

        It is -1 for a run that a deterministic level has made already, so that those come last.
        """
        news = self._variance > self._round_off
        variance = np.where(news, self._variance + self._noise, np.inf)
        gains = np.mean(self._with_target**2, axis=0) / variance + self._local
        return np.where(self._repeats, -1.0, gains)

    def pick(self, run: int) -> None:
        """Condition on one more run."""
        if self._repeats[run] or self._variance[run] <= self._round_off[run]:
            return
        which, row = divmod(run, len(self._variance) // len(self._runs))
        column = self._with_runs(self._runs[which].row(row))[0]
        column -= sum(last[run] * last for last in self._last_rows)
        sd = np.sqrt(self._variance[run] + self._noise[run])
        self._last_rows.append(column / sd)
        self._with_target -= np.outer(self._with_target[:, run] / sd, self._last_rows[-1])
        self._variance -= self._last_rows[-1] ** 2


def suggest(
    model: CoKriging | PerOutput,
    candidates: Any,
    costs: Any,
    batch_size: int = 1,
    *,
    reference: Any = None,
) -> Suggestion:
    """Pick the runs that most reduce the top level's integrated variance per unit cost.

    Runs are picked one after another, each given the earlier ones, with the hyperparameters as they
    are. No run is picked twice. Several outputs count alike, each relative to its own spread.

    Args:
        model: a fitted model. Its own parameters count, and links are linearised.
        candidates: inputs [N, D] to choose from, at any level.
        costs: of one run at each level [T]; `inf` rules a level out. A blackbox's level is never
            suggested.
        batch_size: how many runs to pick.
        reference: inputs [R, D] over which the variance is averaged; by default up to 1,000 of the
            candidates.
    """
    if not isinstance(model, CoKriging | PerOutput):
        raise TypeError(
            "suggest takes a gpflow_vf model first, other than one of fields; "
            f"got {type(model).__name__}."
        )
    columns = model._columns
    X = columns.table(candidates, "candidates")
    if reference is None:
        reference = X[np.random.default_rng(0).permutation(len(X))[:_MOST_REFERENCE_ROWS]]
    reference = columns.table(reference, "reference")
    X = X[np.sort(np.unique(X, axis=0, return_index=True)[1])]
    costs = checks.numbers(costs, "costs")
    if costs.shape != (model.num_levels,) or not np.all(costs > 0):
        raise ValueError(
            f"costs needs one positive number for each of the {model.num_levels} levels, lowest "
            f"first; got {costs.tolist()}."
        )
    levels = [t for t in range(model._blackbox is not None, len(costs)) if np.isfinite(costs[t])]
    if checks.positive_integer("batch_size", batch_size) > len(X) * len(levels):
        raise ValueError(
            f"batch_size is {batch_size}, but {len(X)} distinct candidates at {len(levels)} usable "
            "levels make fewer runs. Give more candidates or a smaller batch."
        )

    parts = [part for _, part in model._leaves()]
    lookaheads = [_Lookahead(part, X, levels, reference) for part in parts]
    spreads = [encoded.sizes_of(part)[-1].variance / part.num_latent_gps for part in parts]
    picked: list[int] = []
    for _ in range(batch_size):
        gains = sum(
            ahead.gains() / spread for ahead, spread in zip(lookaheads, spreads, strict=True)
        )
        score = gains / np.repeat(costs[levels], len(X))
        score[picked] = -np.inf
        picked.append(int(np.argmax(score)))
        for ahead in lookaheads:
            ahead.pick(picked[-1])
    which, rows = np.divmod(picked, len(X))
    return Suggestion(columns.written(np.array(X[rows])), np.array(levels)[which])
