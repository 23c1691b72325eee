"""Emukit's linear multi-fidelity model, built as in its multi-fidelity tutorial."""

import GPy
import numpy as np
from emukit.model_wrappers.gpy_model_wrappers import GPyMultiOutputWrapper
from emukit.multi_fidelity.convert_lists_to_array import convert_xy_lists_to_arrays
from emukit.multi_fidelity.kernels import LinearMultiFidelityKernel
from emukit.multi_fidelity.models import GPyLinearMultiFidelityModel
from worker_loop import Data, Predict, serve

# GPy starts at lengthscale 1 and noise 1, from where one run often explains all data as noise.
# These are Trieste's start values.
START_LENGTHSCALE = 0.2  # times the diagonal of the unit cube
START_NOISE = 0.01


def fit(data: Data, noise: bool = True) -> Predict:
    num_levels, num_inputs = len(data), data[0][0].shape[1]
    X, Y = convert_xy_lists_to_arrays([X for X, _ in data], [Y for _, Y in data])
    lengthscale = START_LENGTHSCALE * np.sqrt(num_inputs)
    kernels = [GPy.kern.RBF(num_inputs, lengthscale=lengthscale, ARD=True) for _ in data]
    gp = GPyLinearMultiFidelityModel(X, Y, LinearMultiFidelityKernel(kernels), num_levels)
    for likelihood in gp.mixed_noise.likelihoods_list:
        if noise:
            likelihood.variance = START_NOISE
        else:
            likelihood.fix(0)
    model = GPyMultiOutputWrapper(gp, num_levels, n_optimization_restarts=1)
    model.optimize()
    return lambda X: model.predict(np.column_stack([X, np.full(len(X), num_levels - 1)]))


if __name__ == "__main__":
    serve(fit)
