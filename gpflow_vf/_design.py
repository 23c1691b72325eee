"""Where, and at which level, to run the solvers next."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from . import _checks
from ._linalg import round_off
from ._models.engine import CoKriging
from ._models.per_output import PerOutput
from ._posteriors.chain import Features
from ._posteriors.moments import covariance
from ._posteriors.predictors import require_linear
from ._process import Points

_MOST_REFERENCE_ROWS = 1000


class Suggestion(NamedTuple):
    """The runs to make, best first: inputs `X` [B, D] and levels `fidelities` [B]."""

    X: np.ndarray
    fidelities: np.ndarray


class _Lookahead:
    """One model's covariances with the possible runs, kept up to date as runs are picked.

    A picked run is a last row of the Cholesky factor. Its value is not needed: a GP's variance
    does not depend on it.
    """

    def __init__(
        self, model: CoKriging, X: np.ndarray, levels: list[int], reference: np.ndarray
    ) -> None:
        predictor = model._cached()
        self._chain = chain = predictor.chain
        require_linear(chain, "suggest")
        process, top = chain.process, model.num_levels - 1
        # A blackbox gives level 0 at every point, so only the rest is uncertain.
        known = {0} if model._blackbox is not None else set()

        def located(inputs: np.ndarray, t: int, nuggets: int) -> tuple[Points, Features]:
            points = process.points(tf.constant(predictor.scaling.inputs(inputs)), t).without(known)
            points = replace(points, nuggets=nuggets)
            return points, chain.features(points)

        self._runs = [located(X, t, t + 1) for t in levels]
        # No nugget: it averages out of an integral, and would favour runs that are reference rows.
        self._with_target = self._covariances(*located(reference, top, 0))
        self._variance = np.concatenate(
            [covariance(chain, *run, *run, False) for run in self._runs]
        )
        noise = [(1 - process.levels[t].shared) * process.levels[t].noise_variance for t in levels]
        self._noise = np.repeat(noise, len(X))
        prior = np.concatenate([process.variance(points) for points, _ in self._runs])
        self._round_off = float(round_off(sum(len(block.L) for block in chain.blocks))) * prior
        self._last_rows: list[np.ndarray] = []

    def _covariances(self, points: Points, features: Features) -> np.ndarray:
        return np.hstack(
            [covariance(self._chain, points, features, *run, True) for run in self._runs]
        )

    def gains(self) -> np.ndarray:
        """Return the fall in the target's mean scaled variance that each run would bring."""
        news = self._variance > self._round_off
        return (
            news
            * np.mean(self._with_target**2, axis=0)
            / np.where(news, self._variance + self._noise, 1)
        )

    def pick(self, run: int) -> None:
        """Condition on one more run."""
        if self._variance[run] <= self._round_off[run]:
            return
        which, row = divmod(run, len(self._variance) // len(self._runs))
        one = [None if F is None else F[:, row : row + 1] for F in self._runs[which][1]]
        points = self._runs[which][0]
        weights = {j: points.weight(j)[row : row + 1] for j in points.weights}
        column = self._covariances(
            replace(points, X=points.X[row : row + 1], weights=weights), one
        )[0]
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
        model: a fitted model with linear links.
        candidates: inputs [N, D] to choose from, at any level.
        costs: of one run at each level [T]; `inf` rules a level out. A blackbox's level is never
            suggested.
        batch_size: how many runs to pick.
        reference: inputs [R, D] over which the variance is averaged; by default up to 1,000 of the
            candidates.
    """
    if not isinstance(model, CoKriging | PerOutput):
        raise TypeError(f"suggest takes a gpflow_vf model first; got {type(model).__name__}.")
    columns = model._columns
    X = _checks.table(candidates, "candidates", columns.input_dim, columns.input_names)
    if reference is None:
        reference = X[np.random.default_rng(0).permutation(len(X))[:_MOST_REFERENCE_ROWS]]
    reference = _checks.table(reference, "reference", columns.input_dim, columns.input_names)
    costs = _checks.numbers(costs, "costs")
    if costs.shape != (model.num_levels,) or not np.all(costs > 0):
        raise ValueError(
            f"costs needs one positive number for each of the {model.num_levels} levels, lowest "
            f"first; got {costs.tolist()}."
        )
    levels = [t for t in range(model._blackbox is not None, len(costs)) if np.isfinite(costs[t])]
    if _checks.positive_integer("batch_size", batch_size) > len(X) * len(levels):
        raise ValueError(
            f"batch_size is {batch_size}, but {len(X)} candidates at {len(levels)} usable levels "
            "make fewer runs. Give more candidates or a smaller batch."
        )

    parts = model.models if isinstance(model, PerOutput) else [model]
    lookaheads = [_Lookahead(part, X, levels, reference) for part in parts]
    spreads = [part._sizes()[-1].variance for part in parts]
    picked: list[int] = []
    for _ in range(batch_size):
        gains = sum(
            ahead.gains() / spread for ahead, spread in zip(lookaheads, spreads, strict=True)
        )
        score = gains / np.repeat(costs[levels], len(X))
        score[picked] = -1
        picked.append(int(np.argmax(score)))
        for ahead in lookaheads:
            ahead.pick(picked[-1])
    which, rows = np.divmod(picked, len(X))
    return Suggestion(np.array(X[rows]), np.array(levels)[which])
