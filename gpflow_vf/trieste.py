"""Our models as Trieste's, for multi-fidelity Bayesian optimisation. Needs the `trieste` extra."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ._data import checks
from ._fitting.report import FitReport
from ._models.per_output import Model
from ._models.posterior import Posterior
from ._models.predictions import MeanAndVariance
from ._numerics.tracing import no_autograph, op_by_op

try:
    from trieste.data import Dataset
    from trieste.models.interfaces import (
        SupportsCovarianceWithTopFidelity,
        SupportsPredictY,
        TrainableProbabilisticModel,
    )
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "gpflow_vf.trieste needs Trieste. In a clone of gpflow_vf, run: pip install '.[trieste]'"
    ) from error

__all__ = ["TriesteModel"]

# Acquisition functions divide by the variance, which round-off can take to zero at a known input.
_LEAST_VARIANCE = 1e-30


class TriesteModel(
    TrainableProbabilisticModel, SupportsPredictY, SupportsCovarianceWithTopFidelity
):
    """Wrap a model of this package for Trieste, whose points have the level as last column.

    Predictions follow `update` and `optimize`, also in a `tf.function` that was traced before. To
    that end they call back into Python, so in a graph they have first derivatives only, and no XLA.

    Args:
        model: `update` and `optimize` change it in place. After changing it yourself, call
            `update`.
        seed: for `model.fit`.
        joint: for `model.fit`.
        search: for `model.fit`. Without it, a step of an optimisation is several times faster.
    """

    def __init__(
        self, model: Model, *, seed: int | None = 0, joint: bool = False, search: bool = True
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                "model must be a model of gpflow_vf, such as CoKrigingGPR(split_levels(X, Y)); "
                f"got {type(model).__name__}."
            )
        if model._blackbox is not None:
            raise ValueError(
                "A blackbox model runs level 0 at every point, which leaves Trieste no level to "
                "choose. Use CoKrigingGPR or NystromCoKriging."
            )
        self.model, self._seed, self._joint, self._search = model, seed, joint, search
        self._posterior = model.posterior()

    @property
    def num_fidelities(self) -> int:
        """The number of levels."""
        return self.model.num_levels

    @no_autograph
    def predict(self, query_points: Any) -> MeanAndVariance:
        """Return the mean and variance [..., P] of the function at query_points [..., D + 1]."""
        return self._moments(Posterior.predict_f, query_points)

    @no_autograph
    def predict_y(self, query_points: Any) -> MeanAndVariance:
        """Like `predict`, with each level's observation noise."""
        return self._moments(Posterior.predict_y, query_points)

    @no_autograph
    def covariance_with_top_fidelity(self, query_points: Any) -> tf.Tensor:
        """Return the covariance [..., P] of each point [..., D + 1] with the top level there."""
        return self._pointwise(Posterior.predict_level_covariance, query_points)

    @no_autograph
    def sample(self, query_points: Any, num_samples: int) -> tf.Tensor:
        """Return draws [..., S, N, P] at query_points [..., N, D + 1].

        Points of one level are drawn jointly, and different levels independently.
        """
        points = self._points(query_points)

        def draw(points: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
            posterior, X = self._posterior, points[..., :-1]
            return self._by_level(
                lambda t: posterior.predict_f_samples(
                    X, int(count), fidelity=t, seed=int(seed) + t
                ),
                points[..., None, :, -1:],
            )

        # The seed is drawn out here, so that a gradient sees the same draws.
        seed = tf.random.uniform([], maxval=2**30, dtype=tf.int32)
        *batch, rows, _ = points.shape
        shape = [*batch, tf.get_static_value(num_samples), rows, self.model.num_latent_gps]
        return tf.ensure_shape(_eagerly(draw, points, num_samples, seed), shape)

    def update(self, dataset: Dataset) -> None:
        """Add the rows of `dataset` that the model lacks, and keep the hyperparameters.

        `dataset` must hold all rows so far, in any order.
        """
        points = checks.table(self._points(dataset.query_points), "query_points")
        values = checks.table(dataset.observations, "observations", self.model.num_latent_gps)
        self._levels_in(points[:, -1])
        rows, held = np.hstack([points[:, :-1], values]), self.model.level_data
        additions = [_new_rows(rows[points[:, -1] == t], X, Y, t) for t, (X, Y) in enumerate(held)]
        for t, new in enumerate(additions):
            if len(new):
                X, Y = np.hsplit(new, [points.shape[1] - 1])
                self.model.update(X, Y, fidelity=t)
        self._posterior.update_cache()

    def optimize(self, dataset: Dataset) -> FitReport:
        """Call `update`, then fit the hyperparameters."""
        self.update(dataset)
        report = self.model.fit(self._seed, joint=self._joint, progress=False, search=self._search)
        self._posterior.update_cache()
        return report

    def log(self, dataset: Dataset | None = None) -> None:
        """Write nothing to TensorBoard: `optimize` returns the report."""

    def _points(self, query_points: Any) -> tf.Tensor:
        points = tf.cast(tf.convert_to_tensor(query_points, dtype_hint=tf.float64), tf.float64)
        width = self.model._columns.input_dim + 1
        if not points.shape.rank or points.shape[-1] not in (width, None):
            raise ValueError(
                f"query_points has the shape {points.shape}, but needs [..., {width}]: "
                "the inputs, then the level."
            )
        return points

    def _levels_in(self, column: Any) -> list[int]:
        levels = np.unique(column)
        unknown = np.setdiff1d(levels, np.arange(self.num_fidelities))
        if len(unknown):
            raise ValueError(
                "The last column of query_points is the level, a whole number from 0 to "
                f"{self.num_fidelities - 1}; got {unknown[0]}."
            )
        return [int(t) for t in levels]

    def _by_level(self, predict: Callable[[int], Any], column: tf.Tensor) -> tf.Tensor:
        """Take each row from `predict(t)`, where t is the row's level in `column`."""
        levels = self._levels_in(column) or [0]
        with op_by_op():
            return tf.add_n([tf.where(column == t, predict(t), 0) for t in levels])

    def _pointwise(self, method: Callable[..., Any], query_points: Any, *lead: int) -> tf.Tensor:
        """Return a posterior's `method` [*lead, ..., P] at each point's own level."""
        points, outputs = self._points(query_points), self.model.num_latent_gps

        def predict(rows: tf.Tensor) -> tf.Tensor:
            return self._by_level(
                lambda t: tf.stack(method(self._posterior, rows[:, :-1], fidelity=t)), rows[:, -1:]
            )

        result = _eagerly(predict, tf.reshape(points, [-1, tf.shape(points)[-1]]))
        result = tf.reshape(result, [*lead, *tf.unstack(tf.shape(points))[:-1], outputs])
        return tf.ensure_shape(result, [*lead, *points.shape[:-1], outputs])

    def _moments(self, method: Callable[..., Any], query_points: Any) -> MeanAndVariance:
        mean, variance = tf.unstack(self._pointwise(method, query_points, 2))
        return mean, tf.maximum(variance, _LEAST_VARIANCE)


def _eagerly(function: Callable[..., tf.Tensor], points: tf.Tensor, *settings: Any) -> tf.Tensor:
    """Call `function(points, *settings)` afresh whenever the graph runs, with its gradient.

    A traced call would hold the blocks that the model had at the time. The gradient of
    `tf.py_function` will not do either: it remembers only the latest call.
    """
    if tf.executing_eagerly():
        return function(points, *settings)

    def value(points: np.ndarray, *settings: Any) -> np.ndarray:
        return function(tf.constant(points), *settings).numpy()

    def slope(upstream: np.ndarray, points: np.ndarray, *settings: Any) -> np.ndarray:
        watched = tf.constant(points)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(watched)
            result = function(watched, *settings)
        return tape.gradient(result, watched, tf.constant(upstream)).numpy()

    @tf.custom_gradient
    def call(points: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            result = tf.numpy_function(slope, [upstream, points, *settings], tf.float64)
            return tf.ensure_shape(result, points.shape)

        return tf.numpy_function(value, [points, *settings], tf.float64), gradient

    return call(points)


def _new_rows(rows: np.ndarray, X: np.ndarray, Y: np.ndarray, level: int) -> np.ndarray:
    """Return those of rows [N, D + P] that are not among the held X [M, D], Y [M, P]."""
    unmatched, new = Counter(map(tuple, np.hstack([X, Y]).tolist())), []
    for i, row in enumerate(map(tuple, rows.tolist())):
        if unmatched[row]:
            unmatched[row] -= 1
        else:
            new.append(i)
    missing, D = list(unmatched.elements()), X.shape[1]
    if missing:
        raise ValueError(
            f"The dataset dropped or changed {len(missing)} of the model's rows at level {level}, "
            f"first the one with inputs {list(missing[0][:D])} and outputs {list(missing[0][D:])}. "
            "Rows can only be added: pass all data so far, or build a new model."
        )
    return rows[new]
