"""Draws of the top level as functions, from nothing but its posterior moments.

A trajectory is drawn jointly at some anchors, and interpolated by the posterior covariance. What
the anchors leave of the variance enters with one more normal weight. So means and variances are
the posterior's everywhere, for any kernel, link or blackbox, and covariances are too as far as the
anchors resolve the function.
"""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy.stats import qmc
from trieste.models.interfaces import TrajectoryFunctionClass, TrajectorySampler

from .._numerics.tracing import no_autograph
from .graphs import Snapshot
from .surrogate import Surrogate

_ANCHORS = 128
# Less than this share of a variance is mostly round-off.
_NEGLIGIBLE = 1e-9


def _anchors(snapshot: Snapshot) -> tf.Tensor:
    """Spread points [M, D] as each input's values are spread."""
    held = snapshot.model.data[0].numpy()[:, :-1]
    seed = int(tf.random.uniform([], 0, tf.int32.max, tf.int32))
    shares, columns = qmc.LatinHypercube(held.shape[1], seed=seed).random(_ANCHORS), []
    for d, values in enumerate(map(np.unique, held.T)):
        method: Any = "inverted_cdf" if d in snapshot.model.categories else "linear"
        columns.append(np.nanquantile(values, shares[:, d], method=method))
    return tf.constant(np.transpose(columns))


class Trajectory(TrajectoryFunctionClass):
    """Independent draws, one for each b, of the model as it was at the last `update`."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._surrogate = own = Surrogate(snapshot)
        shapes = [(_ANCHORS, own.inputs), (own.outputs, _ANCHORS, _ANCHORS)]
        self._anchors, self._whitening = (
            tf.Variable(tf.zeros(shape, tf.float64), trainable=False) for shape in shapes
        )
        self._seed = tf.Variable([0, 0], trainable=False)
        self.update(snapshot)

    def update(self, snapshot: Snapshot) -> None:
        """Draw anew from another snapshot."""
        self._surrogate.snapshot, anchors = snapshot, _anchors(snapshot)
        # The jitter that `joint` adds keeps round-off from being blown up.
        values, vectors = np.linalg.eigh(self._surrogate.joint(anchors)[1])
        values = np.maximum(values, 0) + _NEGLIGIBLE * values[:, -1:]
        self._anchors.assign(anchors)
        self._whitening.assign(vectors / np.sqrt(values)[:, None])
        self.resample()

    def resample(self) -> None:
        """Draw anew."""
        self._seed.assign(tf.random.uniform([2], 0, tf.int32.max, tf.int32))

    @no_autograph
    def __call__(self, x: Any) -> tf.Tensor:
        """Return the values [N, B, P] at x [N, B, D]."""
        own, x = self._surrogate, tf.cast(x, tf.float64)
        mean, variance = own.moments(x, own.top)
        C = own.between(x, self._anchors.read_value())
        features = tf.einsum("npbm,pmk->nbpk", C, self._whitening)
        left = tf.maximum(variance - tf.reduce_sum(features**2, -1), _NEGLIGIBLE * variance)
        features = tf.concat([features, tf.sqrt(left)[..., None]], -1)
        shape = [tf.shape(x)[1], own.outputs, _ANCHORS + 1]
        weights = tf.random.stateless_normal(shape, self._seed, dtype=tf.float64)
        return mean + tf.reduce_sum(features * weights, -1)


class Trajectories(TrajectorySampler):
    """Changes a trajectory in place, so that Trieste need not trace it again."""

    def __init__(self, model: Any, surrogate: Surrogate) -> None:
        super().__init__(model)
        self._surrogate = surrogate

    def get_trajectory(self) -> Trajectory:
        return Trajectory(self._surrogate.snapshot)

    def resample_trajectory(self, trajectory: Trajectory) -> Trajectory:
        trajectory.resample()
        return trajectory

    def update_trajectory(self, trajectory: Trajectory) -> Trajectory:
        trajectory.update(self._surrogate.snapshot)
        return trajectory
