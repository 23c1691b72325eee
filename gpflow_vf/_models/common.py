"""More methods and attributes of every model."""

import functools
from typing import Any

import gpflow
import tensorflow as tf
from gpflow.posteriors import PrecomputeCacheType

from .._data import checks
from .._data.layout import stack_levels
from .._numerics.tracing import no_autograph
from .posterior import Posterior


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
    X, Y = stack_levels(self.level_data)
    return tf.constant(X), tf.constant(Y)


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
    # A hyperprior's parameter may be left with no prior that uses it, and GPflow's Scipy
    # optimiser refuses variables that the loss does not touch.
    touched = sum(0 * tf.reduce_sum(p) for p in self.trainable_parameters if p.prior is None)
    return gpflow.models.GPModel.log_prior_density(self) + touched
