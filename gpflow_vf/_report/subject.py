"""What the report and the command need to know of a model, whichever kind it is."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from .._data.wording import listed
from .._models import common, factors, state
from .._models.per_output import Model
from .._models.posterior import Posterior

_MOST_WORDS = 12
_NEXT_TO_NOTHING = 1e-6  # an interval of this probability is the median
# An input with so few values, each met several times, has settings rather than a range.
_FEW_SETTINGS, _RUNS_PER_SETTING = 20, 3


class Origins(NamedTuple):
    """For each level: what it is called, where its rows are, and their `numbers` there."""

    labels: Sequence[str]
    places: Sequence[str]
    numbers: Sequence[np.ndarray] | None = None

    def row(self, t: int, row: int) -> str:
        """Name one row of level t."""
        return self.rows(t, np.array([row]), 1)

    def rows(self, t: int, rows: np.ndarray, most: int) -> str:
        """Name some rows of level t, and count those beyond the first few."""
        numbers = rows if self.numbers is None else self.numbers[t][rows]
        text = f"{self.places[t]}, row{'s' * (len(rows) > 1)} {listed(numbers, most)}"
        return text + (" (counting from 0)" if self.numbers is None else "")


class Subject:
    """A model's columns and rows. Inputs are numbers here, even where the user's are words.

    Attributes:
        inputs, outputs: their names, which are made up if the model has none.
        given_names: the inputs' own names, or else their count.
        numeric: the inputs that are not categories.
        log_inputs, log_outputs: those that the model takes by their logarithm.
        levels: the rows (X [N, D], Y [N, P]) of each level; NaN is what a row lacks.
    """

    def __init__(self, model: Model, origins: Origins | None = None) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                "This takes a CoKrigingGPR, NystromCoKriging, BlackboxCoKriging or per_output "
                f"model; got {type(model).__name__}. For a posterior, pass posterior.model. For a "
                "field, fit one of those to the quantities that you draw from it."
            )
        columns, self.model, self.leaves = model._columns, model, model._leaves()
        self.inputs = _names(columns.input_names, "x", columns.input_dim)
        self.outputs = _names(columns.output_names, "y", columns.output_dim)
        self.given_names = columns.input_names or columns.input_dim
        self.categories = model.categories
        self.numeric = [d for d in range(columns.input_dim) if d not in self.categories]
        logs = [(outputs, leaf._dataset.scaling.logs.chosen) for outputs, leaf in self.leaves]
        self.log_inputs = sorted({d for _, (inputs, _) in logs for d in inputs})
        self.log_outputs = sorted(outputs[p] for outputs, (_, own) in logs for p in own)
        self.levels = [(X, Y) for X, Y, _ in common.rows_of(model)]
        labels = [f"level {t}" for t in range(model.num_levels)]
        self.origins = origins or Origins(labels, labels)

    @functools.cached_property
    def posterior(self) -> Posterior:
        """Predicts without running any blackbox, as the pictures take thousands of points."""
        posterior = self.model.posterior()
        posterior._blackbox = None
        return posterior

    @functools.cached_property
    def discounted(self) -> list[np.ndarray]:
        """For each level, the mask [N, P] of the results that the fit left out as wrong."""
        masks = [np.zeros(Y.shape, bool) for _, Y in self.levels]
        for outputs, leaf in self.leaves:
            for mask, rows in zip(masks, state.discounted_rows(leaf), strict=True):
                mask[np.ix_(rows, np.array(outputs))] = True
        return [mask & np.isfinite(Y) for mask, (_, Y) in zip(masks, self.levels, strict=True)]

    @functools.cached_property
    def central_row(self) -> int:
        """The top-level row whose inputs are nearest the middle of their ranks."""
        X, Y = self.levels[-1]
        ranks = pd.DataFrame(X[:, self.numeric]).rank(pct=True).to_numpy()
        unsound = (np.isnan(Y) | self.discounted[-1]).sum(axis=1)
        return int(np.lexsort([np.sum((ranks - 0.5) ** 2, axis=1), unsound])[0])

    def values(self, d: int) -> np.ndarray:
        """Return an input's values in the runs that gave a result, at the levels that have it."""
        values = np.concatenate([X[:, d] for X, _ in self.levels])
        return values[self._gave_results & ~np.isnan(values)]

    @functools.cached_property
    def _gave_results(self) -> np.ndarray:
        return np.concatenate([np.isfinite(Y).any(axis=1) for _, Y in self.levels])

    def typical(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        """Predict some outputs [N, K]: the mean, or the median of one taken by its logarithm.

        The mean of such an output grows without bound with its uncertainty.
        """
        outputs = list(outputs)
        values, logged = np.empty((len(X), len(outputs))), np.isin(outputs, self.log_outputs)
        if not logged.all():
            values[:] = np.asarray(self.posterior.predict_mean(X))[:, outputs]
        if logged.any():
            medians = np.asarray(self.posterior.predict_interval(X, _NEXT_TO_NOTHING)[0])
            values[:, logged] = medians[:, outputs][:, logged]
        return values

    def bounds(self, d: int) -> tuple[float, float]:
        """Return an input's least and greatest value."""
        values = self.values(d)
        return float(values.min()), float(values.max())

    def varies(self, d: int) -> bool:
        """Say whether an input has more than one value."""
        return bool(np.ptp(self.values(d)) > 0)

    def commonest(self, d: int, most: int) -> dict[str, float]:
        """Return the commonest categories of an input, in their order: each word and its number."""
        found, kept = self.model._columns.categories[d], pd.Series(self.values(d)).value_counts()
        pairs = zip(found.labels, found.numbers, strict=True)
        return {word or "(empty)": number for word, number in pairs if number in kept.index[:most]}

    def spread(self, count: int, copies: int = 1) -> list[np.ndarray]:
        """Return independent designs [count, D], in which each input is spread as in the rows."""
        D = len(self.inputs)
        shares = qmc.Sobol(copies * D, seed=0).random(count).reshape(count, copies, D)
        return list(self._quantiles(shares).swapaxes(0, 1))

    def like_the_runs(self, count: int) -> np.ndarray:
        """Return designs [count, D] like `spread`'s, whose inputs also go together as in the rows.

        That is a Gaussian copula. It gets D uncorrelated rows more, as few rows agree by chance.
        """
        X, D = pd.DataFrame(np.vstack([X for X, _ in self.levels])), len(self.inputs)
        scores = np.nan_to_num(ndtri(X.rank() / (X.count() + 1)))
        C = scores.T @ scores + D * np.eye(D)
        root = np.linalg.cholesky(C) / np.sqrt(C.diagonal())[:, None]
        return self._quantiles(ndtr(ndtri(qmc.Sobol(D, seed=0).random(count)) @ root.T))

    def _quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Return the inputs [..., D] below which those shares of each input's values lie."""
        X = np.empty_like(shares)
        for d in range(len(self.inputs)):
            values = self.values(d)
            few = len(np.unique(values)) <= min(_FEW_SETTINGS, len(values) / _RUNS_PER_SETTING)
            if d in self.categories or (few and not (values % 1).any()):
                X[..., d] = np.quantile(values, shares[..., d], method="inverted_cdf")
            else:
                X[..., d] = np.quantile(values, shares[..., d])
                X[..., d] = X[..., d] if (values % 1).any() else X[..., d].round()
        return X

    def describe_input(self, d: int) -> str:
        """Say what values an input has, and how the model takes it."""
        if d in self.categories:
            words = list(self.commonest(d, _MOST_WORDS))
            more = len(np.unique(self.values(d))) - len(words)
            text = "categories: " + ", ".join(words) + (f" and {more} more" if more else "")
        else:
            lower, upper = self.bounds(d)
            text = f"{lower:.6g} to {upper:.6g}" if upper > lower else f"always {lower:.6g}"
        text += "; taken by its logarithm" if d in self.log_inputs else ""
        lacking = [str(t) for t, (X, _) in enumerate(self.levels) if np.isnan(X[0, d])]
        return text + (f"; missing at level {', '.join(lacking)}" if lacking else "")

    def describe_level(self, t: int) -> str:
        """Say where a level's rows are from, and how they are used."""
        text = f"Level {t}: {len(self.levels[t][0]):,} runs"
        text += "" if self.origins.numbers is None else f" from {self.origins.labels[t]}"
        if factors.plan_of(self.leaves[0].model).approximated[t]:
            text += ", seen through base points"
        if t == 0 and self.model._blackbox is not None:
            text += ", and the blackbox, which the Sobol indices and slices do not run"
        return text + "."


def _names(given: Sequence[str] | None, letter: str, count: int) -> list[str]:
    return list(given or ([letter] if count == 1 else [f"{letter}{i}" for i in range(count)]))
