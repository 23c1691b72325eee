"""More methods and attributes of every model."""

import functools
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.posteriors import PrecomputeCacheType
from scipy.special import ndtri

from .._data import checks
from .._data.layout import stacked
from .._data.nesting import warn_of_mismatch
from .._data.tables import Rows
from .._fitting.report import FitReport
from .._numerics.tracing import no_autograph
from .._posteriors.leave_one_out import left_out
from .._posteriors.predictors import in_users_units, joined
from . import factors, state
from .encoded import dataset_of
from .posterior import Posterior
from .predictions import MeanAndVariance
from .training import Request


def fit(
    self: Any,
    seed: int | None = 0,
    *,
    joint: bool = False,
    progress: bool | None = None,
    search: bool = True,
    discount: bool | None = None,
) -> FitReport:
    """Choose each level's form and estimate its hyperparameters, lowest level first.

    It also chooses logarithms, and fits unlike outputs apart. Predictions then come from those
    fits, averaged over the top level's forms and hyperparameters, until you change a parameter.
    If the fit fails or is interrupted, the model is left as it was.

    Args:
        seed: the same seed gives the same model.
        joint: afterwards, refine all levels together on `training_loss`.
        progress: force the progress bar on or off; by default it shows on long work in a
            terminal or notebook.
        search: False gives the paper's single MAP fit, with its plain intervals.
        discount: whether to leave out rows that are plain wrong; by default as `search`.
    """
    search = checks.flag("search", search)
    discount = search if discount is None else checks.flag("discount", discount)
    return self._fit(Request(seed, joint, progress, search, discount))


@no_autograph
def posterior(
    self: Any, precompute_cache: PrecomputeCacheType | str | None = "tensor"
) -> Posterior:
    """Return a `Posterior` that caches the factors: as "tensor", "variable" or "nocache"."""
    # A bound method would be pickled by its function's name, which is not the attribute's.
    return Posterior(self, functools.partial(type(self)._predictor, self), precompute_cache)


def averaged_posterior(self: Any, seed: int = 0, num_draws: int = 32) -> Posterior:
    """Return a `Posterior` averaged over fresh draws of the top level's hyperparameters.

    A default `fit` averages already, and the draws then span the forms that it weighed. This is for
    more draws than its own, or for a model that was trained in another way.
    """
    num_draws = checks.positive_integer("num_draws", num_draws)
    return Posterior(self, functools.partial(type(self)._averaged, self, seed, num_draws), "tensor")


def data(self: Any) -> tuple[tf.Tensor, tf.Tensor]:
    """All rows as X [N, D + 1], with the level as last column, and Y [N, P]."""
    X, Y = stacked(rows_of(self))
    return tf.constant(X), tf.constant(Y)


def level_data(self: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """A copy of the rows: one pair of arrays (X [N, D], Y [N, P]) per level.

    X holds objects if an input is of words, and NaN for an input that the level lacks.
    """
    return [(self._columns.written(X), Y) for X, Y, _ in rows_of(self)]


def rows_of(model: Any) -> list[Rows]:
    """Return each level's rows, with numbers for words."""
    if not hasattr(model, "models"):
        return [table[:] for table in model._dataset.tables]
    levels = zip(*map(rows_of, model.models), strict=True)
    return [each[0]._replace(Y=np.hstack([rows.Y for rows in each])) for each in levels]


def categories(self: Any) -> dict[int, tuple[Any, ...]]:
    """The categories of each input that has any, by its index.

    In a tensor or an array of numbers, a word is its place among those, and a code is itself.
    """
    return {d: found.values for d, found in self._columns.categories.items()}


def noise_variances(self: Any) -> np.ndarray:
    """A copy of the noise variance [T, P] of each level and output, in the user's units.

    For an output that is taken by its logarithm, it is that of the logarithm.
    """
    variances = np.empty((self.num_levels, self.num_latent_gps))
    for columns, part in self._leaves():
        noise = np.array([level.noise_variance.numpy() for level in part.levels])
        variances[:, columns] = noise[:, None] * part._dataset.scaling.scale**2
    return variances


def leave_one_out(self: Any, *, all_levels: bool = False) -> MeanAndVariance:
    """Predict each top-level row from all the other rows, with the present hyperparameters.

    In a nested design those include the lower levels' rows at the same input. A new input has
    none, so unless a blackbox supplies them, the errors can be far too small.

    Args:
        all_levels: leave out every row at that input, of any level. Under a Nystrom top level,
            a blackbox or `link="nonlinear"`, this can cost an `update` per input.

    Returns:
        The mean [N, P] and the variance [N, P] of the observation, noise included.
    """
    mean, variance, _, _ = left_out_with_interval(self, checks.flag("all_levels", all_levels))
    return mean, variance


def left_out_with_interval(model: Any, all_levels: bool) -> list[tf.Tensor]:
    """Return `leave_one_out`, and the ends [N, P] of 95% intervals that suit its moments."""
    leaves, results = model._leaves(), []
    X = leaves[0].model._dataset.levels[-1].table[:].X
    y_low = None if model._blackbox is None else model._blackbox(tf.constant(X)).numpy()
    for columns, part in leaves:
        scaling, y = part._dataset.scaling, None
        if y_low is not None:
            y = scaling.outputs(y_low[:, columns], 0)
            noise = float(part.levels[0].noise_variance.numpy())
            warn_of_mismatch(part._dataset, y, noise, state.discounted_rows(part)[0])
            y = tf.constant(y)
        mean, variance = left_out(factors.cached(part).gp, factors.plan_of(part), y, all_levels)
        ends = [scaling.to_outputs(mean + z * np.sqrt(variance), -1) for z in ndtri([0.025, 0.975])]
        results.append([*in_users_units(scaling, -1, tf.constant(mean), variance.T, True), *ends])
    return [
        joined(each, [columns for columns, _ in leaves], 1) for each in zip(*results, strict=True)
    ]


def trainable_variables(self: Any) -> tuple[tf.Variable, ...]:
    """The variables for an optimiser, even after `set_trainable(model, True)`."""
    settings = {id(variable) for variable in self._settings()}
    return tuple(v for v in self.variables if v.trainable and id(v) not in settings)


def maximum_log_likelihood_objective(self: Any) -> tf.Tensor:
    """Return `log_marginal_likelihood()`."""
    return self.log_marginal_likelihood()


@no_autograph
def log_prior_density(self: Any) -> tf.Tensor:
    """Return the log prior [] of the trainable parameters."""
    for model in getattr(self, "models", [self]):
        dataset_of(model)  # after a checkpoint, this brings rho's prior to the restored units
    # A hyperprior's parameter may be left with no prior that uses it, and GPflow's Scipy
    # optimiser refuses variables that the loss does not touch.
    touched = sum(0 * tf.reduce_sum(p) for p in self.trainable_parameters if p.prior is None)
    return gpflow.models.GPModel.log_prior_density(self) + touched
