"""Trieste's MultifidelityAutoregressive.

The levels are built as its `build_multifidelity_autoregressive_models` does, which offers no choice
of kernel.
"""

import gpflow
import numpy as np
import tensorflow as tf
from trieste.data import Dataset, add_fidelity_column
from trieste.models.gpflow import GaussianProcessRegression, MultifidelityAutoregressive, build_gpr
from trieste.models.gpflow.builders import KERNEL_LENGTHSCALE
from worker_loop import Data, Predict, serve

FIXED_NOISE = 1e-6  # the default of Trieste's builder


def build_level(X: np.ndarray, Y: np.ndarray, noise: bool) -> GaussianProcessRegression:
    lengthscales = np.full(X.shape[1], KERNEL_LENGTHSCALE * np.sqrt(X.shape[1]))
    gpr = build_gpr(
        Dataset(tf.constant(X), tf.constant(Y)),
        kernel=gpflow.kernels.SquaredExponential(lengthscales=lengthscales),
        likelihood_variance=None if noise else FIXED_NOISE,
        trainable_likelihood=noise,
    )
    return GaussianProcessRegression(gpr)


def fit(data: Data, noise: bool = True) -> Predict:
    tf.random.set_seed(0)
    inputs = [add_fidelity_column(tf.constant(X), level) for level, (X, _) in enumerate(data)]
    dataset = Dataset(tf.concat(inputs, axis=0), tf.concat([Y for _, Y in data], axis=0))
    model = MultifidelityAutoregressive([build_level(X, Y, noise) for X, Y in data])
    model.update(dataset)
    model.optimize(dataset)
    return lambda X: model.predict_y(add_fidelity_column(tf.constant(X), len(data) - 1))


if __name__ == "__main__":
    serve(fit)
