"""Our models as Trieste's, for Bayesian optimisation. Needs the `trieste` extra."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ._fitting.report import FitReport
from ._models.per_output import Model
from ._models.predictions import MeanAndVariance
from ._numerics.tracing import no_autograph

try:
    from trieste.data import Dataset
    from trieste.models import interfaces
    from trieste.models.gpflow import BatchReparametrizationSampler
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "gpflow_vf.trieste needs Trieste. In a clone of gpflow_vf, run: pip install '.[trieste]'"
    ) from error

from ._trieste import fantasies
from ._trieste.learning import Learner
from ._trieste.trajectories import Trajectories

__all__ = ["TopLevelModel", "TriesteModel"]


class TriesteModel(
    interfaces.TrainableProbabilisticModel,
    interfaces.SupportsPredictY,
    interfaces.SupportsCovarianceWithTopFidelity,
):
    """Wrap a model for Trieste's multi-fidelity rules, whose points have the level as last column.

    Predictions follow `update` and `optimize`, also in a `tf.function` that was traced before. They
    have first derivatives only, and no XLA. For all other rules, use `TopLevelModel`.

    Args:
        model: `update` and `optimize` change it in place. After changing it yourself, call
            `update`.
        seed: for `model.fit`.
        joint: for `model.fit`.
        search: for `model.fit`. Without it, a step of an optimisation is faster.
    """

    def __init__(
        self, model: Model, *, seed: int | None = 0, joint: bool = False, search: bool = True
    ) -> None:
        self._learner = Learner(model, seed, joint, search)
        self.model, self._surrogate = model, self._learner.surrogate

    @property
    def num_fidelities(self) -> int:
        """The number of levels."""
        return self.model.num_levels

    @no_autograph
    def predict(self, query_points: Any) -> MeanAndVariance:
        """Return the mean and variance [..., P] of the function at query_points [..., D + 1]."""
        return self._surrogate.moments(*self._split(query_points))

    @no_autograph
    def predict_y(self, query_points: Any) -> MeanAndVariance:
        """Like `predict`, with each level's observation noise."""
        return self._surrogate.moments(*self._split(query_points), noisy=True)

    @no_autograph
    def covariance_with_top_fidelity(self, query_points: Any) -> tf.Tensor:
        """Return the covariance [..., P] of each point [..., D + 1] with the top level there.

        A blackbox has given level 0 already, so that level's covariance is zero.
        """
        return self._surrogate.with_top(*self._split(query_points))

    @no_autograph
    def sample(self, query_points: Any, num_samples: int) -> tf.Tensor:
        """Return draws [..., S, N, P] at query_points [..., N, D + 1].

        Points of one level are drawn jointly, and different levels independently.
        """
        return self._surrogate.sample(*self._split(query_points), num_samples)

    def update(self, dataset: Dataset) -> None:
        """Add the rows of `dataset` that the model lacks, and keep the hyperparameters.

        `dataset` must hold all rows so far, in any order.
        """
        X, levels = self._split(dataset.query_points)
        self._learner.update(X, dataset.observations, levels.numpy(), range(self.num_fidelities))

    def optimize(self, dataset: Dataset) -> FitReport:
        """Call `update`, then fit the hyperparameters, starting from their last values.

        It is a whole `model.fit` the first time, and whenever a level has grown by half since.
        """
        self.update(dataset)
        return self._learner.fit()

    def best(self, output: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the inputs [D] and outputs [P] of the top level's row with the least `output`.

        Trieste's `try_get_optimal_point` compares the rows of all levels instead.
        """
        return self._learner.best(output)

    def log(self, dataset: Dataset | None = None) -> None:
        """Write nothing to TensorBoard: `optimize` returns the report."""

    def _split(self, query_points: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the inputs [..., D] and the levels [...]."""
        remedy = "the inputs, then the level. For points without one, use TopLevelModel"
        points = _points(query_points, self._surrogate.inputs + 1, remedy)

        def checked(column: np.ndarray) -> np.ndarray:
            unknown = np.setdiff1d(column, np.arange(self.num_fidelities))
            if len(unknown):
                raise ValueError(
                    "The last column of query_points is the level, a whole number from 0 to "
                    f"{self.num_fidelities - 1}; got {unknown[0]}."
                )
            return np.asarray(column, np.int32)

        levels = tf.numpy_function(checked, [tf.stop_gradient(points[..., -1])], tf.int32)
        return self._surrogate.checked(points[..., :-1]), tf.ensure_shape(levels, points.shape[:-1])


class TopLevelModel(
    interfaces.TrainableSupportsPredictJointHasReparamSampler,
    interfaces.SupportsPredictY,
    interfaces.SupportsGetObservationNoise,
    interfaces.SupportsGetKernel,
    interfaces.HasTrajectorySampler,
    interfaces.FastUpdateModel,
):
    """Wrap a model's top level for Trieste's single-fidelity rules, whose points have no level.

    It serves single-objective, batch, constrained and multi-objective rules. Trieste's dataset
    holds the top level's rows alone, and the lower levels' stay in the model. The arguments are
    those of `TriesteModel`.
    """

    def __init__(
        self, model: Model, *, seed: int | None = 0, joint: bool = False, search: bool = True
    ) -> None:
        self._learner = Learner(model, seed, joint, search)
        self.model, self._surrogate = model, self._learner.surrogate

    @no_autograph
    def predict(self, query_points: Any) -> MeanAndVariance:
        """Return the mean and variance [..., P] of the function at query_points [..., D]."""
        return self._surrogate.moments(self._inputs(query_points), self._surrogate.top)

    @no_autograph
    def predict_y(self, query_points: Any) -> MeanAndVariance:
        """Like `predict`, with the observation noise."""
        return self._surrogate.moments(self._inputs(query_points), self._surrogate.top, noisy=True)

    @no_autograph
    def predict_joint(self, query_points: Any) -> MeanAndVariance:
        """Return the mean [..., B, P] and covariance [..., P, B, B] at query_points [..., B, D]."""
        return self._surrogate.joint(self._inputs(query_points))

    @no_autograph
    def covariance_between_points(self, query_points_1: Any, query_points_2: Any) -> tf.Tensor:
        """Return the covariance [..., P, N, M] of points [..., N, D] with points [M, D]."""
        return self._surrogate.between(self._inputs(query_points_1), self._inputs(query_points_2))

    @no_autograph
    def sample(self, query_points: Any, num_samples: int) -> tf.Tensor:
        """Return joint draws [..., S, N, P] at query_points [..., N, D]."""
        return self._surrogate.sample(self._inputs(query_points), self._surrogate.top, num_samples)

    def reparam_sampler(self, num_samples: int) -> interfaces.ReparametrizationSampler:
        """Return a sampler of the Gaussian with the moments of `predict_joint`."""
        return BatchReparametrizationSampler(num_samples, self)

    def trajectory_sampler(self) -> interfaces.TrajectorySampler:
        """Return a sampler of Gaussian functions [N, B, D] -> [N, B, P], for Thompson sampling.

        Their means and variances are those of `predict`. Their covariances are resolved by 128
        points within the range of the rows, and so are approximate with many inputs.
        """
        return Trajectories(self, self._surrogate)

    @no_autograph
    def get_observation_noise(self) -> tf.Tensor:
        """Return the noise variance, [] for one output or else [P]; its median if it varies."""
        noise = self._surrogate.noise()
        return noise[0] if self._surrogate.outputs == 1 else noise

    def get_kernel(self) -> gpflow.kernels.Kernel:
        """Return `model.kernel`, which is on scaled inputs and outputs."""
        return self.model.kernel

    @no_autograph
    def conditional_predict_f(self, query_points: Any, additional_data: Dataset) -> MeanAndVariance:
        """Return the mean and variance [..., M, P] at query_points [M, D], given more rows.

        Those are [..., N, D] and [..., N, P]. They condition the Gaussian with the model's moments,
        and the model does not change.
        """
        return self._given(self.predict(query_points), query_points, additional_data)

    @no_autograph
    def conditional_predict_y(self, query_points: Any, additional_data: Dataset) -> MeanAndVariance:
        """Like `conditional_predict_f`, with the observation noise."""
        return self._given(self.predict_y(query_points), query_points, additional_data)

    @no_autograph
    def conditional_predict_joint(
        self, query_points: Any, additional_data: Dataset
    ) -> MeanAndVariance:
        """Like `conditional_predict_f`, with the covariance [..., P, M, M]."""
        return self._given(self.predict_joint(query_points), query_points, additional_data)

    @no_autograph
    def conditional_predict_f_sample(
        self, query_points: Any, additional_data: Dataset, num_samples: int
    ) -> tf.Tensor:
        """Return draws [..., S, M, P] from `conditional_predict_joint`."""
        moments = self.conditional_predict_joint(query_points, additional_data)
        return fantasies.normal_draws(*moments, num_samples)

    def update(self, dataset: Dataset) -> None:
        """Add to the top level the rows of `dataset` that it lacks, and keep the hyperparameters.

        `dataset` must hold all of that level's rows so far, in any order.
        """
        X, top = self._inputs(dataset.query_points), self._surrogate.top
        self._learner.update(X, dataset.observations, np.full(len(X), top), range(top, top + 1))

    def optimize(self, dataset: Dataset) -> FitReport:
        """Call `update`, then fit as `TriesteModel.optimize` does."""
        self.update(dataset)
        return self._learner.fit()

    def log(self, dataset: Dataset | None = None) -> None:
        """Write nothing to TensorBoard: `optimize` returns the report."""

    def _inputs(self, query_points: Any) -> tf.Tensor:
        remedy = "the inputs alone. For points with a level, use TriesteModel"
        return self._surrogate.checked(_points(query_points, self._surrogate.inputs, remedy))

    def _given(self, moments: MeanAndVariance, points: Any, rows: Dataset) -> MeanAndVariance:
        X, at = self._inputs(points), self._inputs(rows.query_points)
        return fantasies.conditioned(self._surrogate, moments, X, at, rows.observations)


def _points(query_points: Any, width: int, remedy: str) -> tf.Tensor:
    points = tf.cast(tf.convert_to_tensor(query_points, dtype_hint=tf.float64), tf.float64)
    if not points.shape.rank or points.shape[-1] not in (width, None):
        raise ValueError(
            f"query_points has the shape {points.shape}, but needs [..., {width}]: {remedy}."
        )
    return tf.ensure_shape(points, [*points.shape[:-1], width])
