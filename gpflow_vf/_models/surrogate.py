"""The GPflow model interface that every model of the package has."""

import abc
import functools
from typing import Any

import gpflow
import tensorflow as tf
from gpflow.posteriors import PrecomputeCacheType

from .._data import checks
from .._data.layout import stack_levels
from .._fitting.report import FitReport
from .._numerics.tracing import no_autograph
from .._posteriors.predictors import Predictor
from .posterior import Posterior
from .predictions import MeanAndVariance, Predictions


class Surrogate(Predictions, gpflow.models.GPModel, gpflow.models.InternalDataTrainingLossMixin):
    """A `gpflow.models.GPModel` over several fidelity levels, in the user's units."""

    @abc.abstractmethod
    def fit(
        self, seed: int | None = 0, *, joint: bool = False, progress: bool | None = None
    ) -> FitReport:
        """Estimate the hyperparameters, level by level, at the mode of their posterior.

        If the fit fails or is interrupted, the model is left as it was.

        Args:
            seed: the same seed gives the same model.
            joint: afterwards, refine all levels together on `training_loss`.
            progress: force the progress bar on or off; by default it shows on long work in a
                terminal or notebook.
        """

    @abc.abstractmethod
    def update(
        self, X: Any, Y: Any, fidelity: int | None = None, *, known_noise: Any = None
    ) -> None:
        """Add rows X [N, D], Y [N, P] or [N] to a level, by default the highest.

        Hyperparameters, scaling and base points stay, and cached factors are extended rather than
        computed again. `known_noise` [N] holds the rows' noise variances, if known.
        """

    @abc.abstractmethod
    def leave_one_out(self, *, all_levels: bool = False) -> MeanAndVariance:
        """Predict each top-level row from all the other rows, with the present hyperparameters.

        In a nested design those include the lower levels' rows at the same input. A new input has
        none, so unless a blackbox supplies them, the errors can be far too small.

        Args:
            all_levels: leave out every row at that input, of any level. This is not in closed
                form: it costs about one `update` per input.

        Returns:
            The mean [N, P] and the variance [N, P] of the observation, noise included.
        """

    @abc.abstractmethod
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return the log density [] of all levels' outputs, in the user's units."""

    @property
    @abc.abstractmethod
    def level_data(self) -> list[tuple[Any, Any]]:
        """A copy of the rows: one pair of arrays (X [N, D], Y [N, P]) per level."""

    @abc.abstractmethod
    def _predictor(self, prune: bool = True) -> Predictor:
        """Return the predictor for the present hyperparameters and data."""

    @abc.abstractmethod
    def _averaged(self, seed: int, num_draws: int, prune: bool) -> Predictor:
        """Return the mixture over draws of the top level's hyperparameters."""

    @abc.abstractmethod
    def _settings(self) -> list[Any]:
        """Return the variables that are state, and not for an optimiser to move."""

    @no_autograph
    def posterior(self, precompute_cache: PrecomputeCacheType | str | None = "tensor") -> Posterior:
        """Return a `Posterior` that caches the factors: as "tensor", "variable" or "nocache"."""
        return Posterior(self, self._predictor, precompute_cache)

    def averaged_posterior(self, seed: int = 0, num_draws: int = 32) -> Posterior:
        """Return a `Posterior` averaged over draws of the top level's hyperparameters.

        With few top-level rows its intervals are more honest than those of the fitted values
        alone. Fit first. A prediction costs `num_draws` plain ones.
        """
        num_draws = checks.positive_integer("num_draws", num_draws)
        return Posterior(self, functools.partial(self._averaged, seed, num_draws), "tensor")

    @property
    def data(self) -> tuple[tf.Tensor, tf.Tensor]:
        """All rows as X [N, D + 1], with the level as last column, and Y [N, P]."""
        X, Y = stack_levels(self.level_data)
        return tf.constant(X), tf.constant(Y)

    @property
    def trainable_variables(self) -> tuple[tf.Variable, ...]:
        """The variables for an optimiser, even after `set_trainable(model, True)`."""
        settings = {id(variable) for variable in self._settings()}
        return tuple(v for v in super().trainable_variables if id(v) not in settings)

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return `log_marginal_likelihood()`."""
        return self.log_marginal_likelihood()

    @no_autograph
    def log_prior_density(self) -> tf.Tensor:
        """Return the log prior [] of the trainable parameters."""
        # A hyperprior's parameter may be left with no prior that uses it, and GPflow's Scipy
        # optimiser refuses variables that the loss does not touch.
        touched = sum(0 * tf.reduce_sum(p) for p in self.trainable_parameters if p.prior is None)
        return super().log_prior_density() + touched
