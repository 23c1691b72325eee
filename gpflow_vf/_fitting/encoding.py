"""Which columns to take by their logarithm, and which outputs can share their hyperparameters.

A `Pilot` per level, on a few rows, compares the encodings by their likelihood, with the Jacobian
for outputs. For an input, the density of the design itself counts too.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.logarithms import Logs, extremes
from .._data.tables import Rows
from .._prior import roles
from .._prior.forms import MOST_INPUTS_FOR_PARTS
from .._prior.likeness import Likeness, features, owners
from .._prior.priors import Sizes
from .pilot import Estimate, Pilot
from .wrong_rows import far_out

MOST_GROUPS = 8
_ROWS, _FEWEST_ROWS = 120, 4  # of a level; with fewer, it and those above have no say
_DECADE = 10.0
_LOWEST = 6  # of values even from zero, so many lie within twice the least once in 32 times
# Nats by which a logarithm must beat the plain value.
_EVIDENCE_FOR_LOGS = 3.0
_TRUST_IN_DESIGN = 0.5  # few designs are quite even


class _Trial(NamedTuple):
    """The pilots' estimates for some outputs, one per level."""

    estimates: list[Estimate]
    loss: float


def _spans_decades(values: np.ndarray, even_from_zero: bool) -> bool:
    """Say whether positive values do. Those that are `even_from_zero` count only if asked."""
    values = np.sort(values[np.isfinite(values)])
    if len(values) < _FEWEST_ROWS or values[-1] < _DECADE * values[0]:
        return False
    clear_of_zero = 2 * values[0] > values[:_LOWEST][-1]
    # This holds for values that are even in their logarithm over a decade or more.
    spread = np.quantile(values, 0.9) >= _DECADE**0.4 * np.median(values)
    return bool(even_from_zero or clear_of_zero or spread)


class _Sample:
    """A few rows of each level, in the user's units; first those that the level above has too."""

    def __init__(self, dataset: Dataset, sizes: Sequence[Sizes], rng: np.random.Generator) -> None:
        self.dataset, self._sizes = dataset, sizes
        self.rows: list[Rows] = []
        above = np.zeros(0, np.uint64)
        for data, size in reversed(list(zip(dataset.levels, sizes, strict=True))):
            index = rng.permutation(np.setdiff1d(data.informative, far_out(data, size.variance)))
            index = index[np.argsort(~np.isin(data.keys[index], above), kind="stable")][:_ROWS]
            above = data.keys[index]
            self.rows.insert(0, data.table[index])
        self.rows = list(itertools.takewhile(lambda rows: len(rows.X) >= _FEWEST_ROWS, self.rows))

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """How much each output [P] counts: those that say much the same share one vote."""
        Y = self.outputs(range(self.dataset.columns.output_dim), ())[0][0]
        squared_correlations = np.sum(Y * (Y @ Y.T @ Y), axis=0) / len(Y) ** 2
        return 1 / np.maximum(squared_correlations, 1.0)

    def spanning(self, part: int, even_from_zero: bool = False) -> list[int]:
        """Return the inputs (part 0) or outputs (1) that are positive, and span decades."""
        positive = extremes(self.dataset.tables, part)[0].min(axis=0) > 0
        levels = [rows[part] for rows in self.rows]
        values = max(levels, key=len) if part else np.vstack(levels)  # outputs' units may differ
        return [
            c
            for c in np.flatnonzero(positive).tolist()
            if _spans_decades(values[:, c], even_from_zero)
        ]

    def pilots(self, logged: Sequence[int]) -> tuple[list[tuple[Pilot, np.ndarray]], float]:
        """Return each level's pilot and features, and the loss of the design itself.

        A design fills its box evenly, in the units that its maker thought in.
        """
        logs, categories = Logs.of(self.dataset.first_tables, logged, ()), self._sizes[0].categories
        inputs = [logs.of_inputs(rows.X) for rows in self.rows]
        stacked = np.vstack(inputs)
        span = np.nan_to_num(np.fmax.reduce(stacked) - np.fmin.reduce(stacked))
        span[list(categories)], span[span == 0] = 1.0, 1.0
        jacobian = np.nansum(stacked[:, list(logged)])
        design = jacobian + np.isfinite(stacked).sum(axis=0) @ np.log(span)

        likeness, pilots = Likeness(categories) if categories else None, []
        for X, sizes in zip(inputs, self._sizes, strict=False):
            varies = sizes.spans[: len(span)] > 0
            typical = np.where(varies, roles.typical_lengthscales(1.0 * varies) * span, np.inf)
            F = np.asarray(features(likeness, np.nan_to_num(X)))
            pilots.append((Pilot(F, owners(likeness, len(span)), typical), F))
        return pilots, _TRUST_IN_DESIGN * design

    def outputs(self, columns: Sequence[int], logged: Sequence[int]) -> tuple[list, float]:
        """Return those outputs of each level, standardised, and what that takes from their loss."""
        logs = Logs.of(self.dataset.tables, (), logged)
        levels, jacobian = [], 0.0
        for rows in self.rows:
            Y = logs.of_outputs(rows.Y)[:, columns]
            sd = np.nan_to_num(np.nanstd(Y, axis=0))
            sd[sd == 0] = 1.0
            levels.append(np.nan_to_num((Y - np.nanmean(Y, axis=0)) / sd))
            jacobian += np.nansum(Y[:, np.isin(columns, logged)]) + np.isfinite(Y).sum(0) @ np.log(
                sd
            )
        return levels, jacobian


def _climbed(
    pilots: Sequence[tuple[Pilot, np.ndarray]],
    levels: Sequence[np.ndarray],
    near: _Trial | None = None,
    refit: bool = True,
) -> tuple[_Trial, np.ndarray]:
    """Fit the outputs `levels` in turn, or take them at `near`; also return each column's loss."""
    low, losses = [np.zeros_like(Y) for Y in levels], 0.0
    estimates: list[Estimate] = []
    for t, ((pilot, _), Y) in enumerate(zip(pilots, levels, strict=True)):
        at = near and near.estimates[t]
        at = pilot.fitted(Y, low[t], at) if refit or at is None else at
        own, alpha = pilot.solved(at, Y - at.rho * low[t])
        for s in range(t + 1, len(levels)):
            low[s] = at.rho * low[s] + pilot.mean(at, alpha, pilots[s][1])
        estimates, losses = [*estimates, at], losses + own
    return _Trial(estimates, sum(at.loss for at in estimates)), np.asarray(losses)


def logarithms(
    dataset: Dataset,
    sizes: Sequence[Sizes],
    inputs: Sequence[int] | None,
    outputs: Sequence[int] | None,
    rng: np.random.Generator,
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the inputs and outputs to take by their logarithm; those given as None are weighed."""
    sample, columns = _Sample(dataset, sizes, rng), dataset.columns

    def open_inputs(even_from_zero: bool) -> list[int]:
        found = sample.spanning(0, even_from_zero) if inputs is None and sample.rows else []
        found = [d for d in found if d not in columns.categories]
        return found if len(found) <= MOST_INPUTS_FOR_PARTS else []

    open_outputs = sample.spanning(1) if outputs is None and sample.rows else []
    x, y = set(inputs or ()), set(outputs or ())
    if not (open_inputs(bool(y)) or open_outputs):
        return tuple(sorted(x)), tuple(sorted(y))
    # Neighbouring outputs are weighed together where there are many.
    batches = np.array_split(np.arange(columns.output_dim), min(columns.output_dim, MOST_GROUPS))
    trials: list[_Trial | None] = [None] * len(batches)

    def loss(x: set[int], y: set[int], among: Sequence[int]) -> tuple[float, list]:
        (pilots, design), total, found = sample.pilots(sorted(x)), 0.0, list(trials)
        for b in among:
            levels, jacobian = sample.outputs(batches[b], sorted(y))
            found[b] = trial = _climbed(pilots, levels, trials[b])[0]
            total += (trial.loss + jacobian) * sample.weights[batches[b]].mean()
        return total + design + _EVIDENCE_FOR_LOGS * (len(x) + sample.weights[list(y)].sum()), found

    def better(choices: Sequence[tuple[set[int], set[int]]], among: Sequence[int]) -> tuple:
        tried = [loss(*choice, among) for choice in choices]
        best = int(np.argmin([value for value, _ in tried]))
        trials[:] = tried[best][1]
        return choices[best]

    def weigh_outputs(y: set[int]) -> set[int]:
        for b, batch in enumerate(batches):
            if some := set(batch.tolist()) & set(open_outputs):
                y = better([(x, y - some), (x, y | some)], [b])[1]
        return y

    # An input that is on the wrong scale would hide the right one for the others, and the outputs.
    x = start = x | {d for d in open_inputs(False) if sample.pilots([d])[1] < sample.pilots([])[1]}
    y = weigh_outputs(y)
    for d in open_inputs(bool(y)):  # an output's logarithm hints at a power law in any input
        x = better([(x, y), (x ^ {d}, y)], range(len(batches)))[0]
    return tuple(sorted(x)), tuple(sorted(y if x == start else weigh_outputs(y)))


def groups(dataset: Dataset, sizes: Sequence[Sizes], rng: np.random.Generator) -> list[np.ndarray]:
    """Return the outputs in groups that behave alike.

    The pilots are fitted to all outputs together, and to a few alone. Each output takes the fit
    that suits it best, among those that gain more than their parameters cost.
    """
    sample, P = _Sample(dataset, sizes, rng), dataset.columns.output_dim
    if not sample.rows:
        return [np.arange(P)]
    pilots = sample.pilots(dataset.scaling.logs.chosen[0])[0]
    levels = [dataset.scaling.rows(rows, t).Y for t, rows in enumerate(sample.rows)]
    shared, losses = _climbed(pilots, levels)
    seeds = np.argsort(losses)[np.unique(np.linspace(0, P - 1, MOST_GROUPS).round()).astype(int)]
    trials = [shared, *(_climbed(pilots, [Y[:, [p]] for Y in levels], shared)[0] for p in seeds)]
    table = np.array([_climbed(pilots, levels, trial, refit=False)[1] for trial in trials])
    # Rho, variance and noise cost as in Schwarz's criterion.
    costs = np.array([sum(at.surprise for at in trial.estimates) for trial in trials])
    costs += 1.5 * sum(np.log(len(Y)) for Y in levels)

    def total(chosen: Sequence[int]) -> float:
        return sample.weights @ table[list(chosen)].min(axis=0) + costs[list(chosen)].sum()

    sizes_of_sets = range(1, min(len(trials), MOST_GROUPS) + 1)
    sets = (s for n in sizes_of_sets for s in itertools.combinations(range(len(trials)), n))
    nearest = table[list(min(sets, key=total))].argmin(axis=0)
    return sorted((np.flatnonzero(nearest == g) for g in np.unique(nearest)), key=min)
