"""Refining all levels together on the model's whole training loss."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .._posteriors.conditioning import Step, log_likelihood
from .._prior.priors import Sizes
from .._prior.process import Process
from .coordinates import Coordinates
from .descent import minimise
from .search import linear_groups

_EVALUATIONS = 200


def refine(process: Process, steps: Sequence[Step], sizes: Sequence[Sizes]) -> bool:
    """Assign the parameters of `process` their joint optimum nearby; say whether it converged."""
    coordinates = Coordinates(process)
    pairs = zip(process.levels, sizes, strict=True)
    groups = [group for level, size in pairs for group in linear_groups(coordinates, level, size)]

    # Eager, since a graph would hold the data and could not be shared with any other model.
    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        position = tf.constant(z)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(position)
            candidate, log_prior = coordinates.decoder(position)
            value = -(log_likelihood(candidate, steps) + log_prior)
        slope = tape.gradient(value, position, unconnected_gradients="zero")
        return float(value), tf.convert_to_tensor(slope).numpy()

    count = process.output_dim * sum(len(s.index) for step in steps for s in step.streams)
    best = minimise(
        loss, coordinates.read(), groups, 1 + count / 10, 1e-3 + 1e-5 * count, _EVALUATIONS
    )
    coordinates.write(best.z)
    return best.converged
