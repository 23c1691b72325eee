"""SMT's recursive co-kriging: MFK, MFKPLS for many inputs, or SMFK with a sparse lowest level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from smt.applications.mfk import MFK
from smt.applications.mfkpls import MFKPLS
from smt.applications.smfk import SMFK
from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
from smt.surrogate_models import MixIntKernelType
from worker_loop import Data, Predict, serve

# SMT holds all pairwise differences per input in memory.
PREDICTION_ROWS = 1000
MANY_INPUTS = 50
SPARSE_NUGGET = 1e-7  # as in SMT's example; SMFK's factorisation fails at the default


def mixed(data: Data, categories: list[int]) -> tuple[Data, dict, Any]:
    """Return the data, options and decoding for inputs with that many categories each, or 0."""
    counts = np.array(categories)

    def decode(X: np.ndarray) -> np.ndarray:
        return np.where(counts > 0, np.round(X), X)

    variables = [
        CategoricalVariable(list(map(str, range(n)))) if n else FloatVariable(0, 1)
        for n in categories
    ]
    options = {
        "design_space": DesignSpace(variables),
        "categorical_kernel": MixIntKernelType.CONT_RELAX,
    }
    return [(decode(X), Y) for X, Y in data], options, decode


def fit(
    data: Data, noise: bool = True, num_inducing: int | None = None, categories: Sequence[int] = ()
) -> Predict:
    options = {
        "corr": "squar_exp",
        "theta0": [1.0] * data[0][0].shape[1],
        "eval_noise": noise,
        "n_start": 1,  # the fewest: theta0 and one random start
        "print_global": False,
    }
    decode = np.asarray
    if any(categories):
        data, more, decode = mixed(data, list(categories))
        options |= more | {"theta0": [1.0] * sum(n or 1 for n in categories)}
    if len(categories) > MANY_INPUTS:
        model = MFKPLS(**options | {"n_comp": 3, "theta0": [1.0] * 3})
    elif num_inducing is None:
        model = MFK(**options)
    else:
        model = SMFK(n_inducing=num_inducing, nugget=SPARSE_NUGGET, **options)
    for level, (X, Y) in enumerate(data[:-1]):
        model.set_training_values(X, Y, name=level)
    model.set_training_values(*data[-1])
    model.train()

    def predict(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chunks = np.split(decode(X), range(PREDICTION_ROWS, len(X), PREDICTION_ROWS))
        mean = np.vstack([model.predict_values(chunk) for chunk in chunks])
        variance = np.vstack([model.predict_variances(chunk) for chunk in chunks])
        if num_inducing is None:
            # Unlike SMFK, MFK leaves out the noise, which it stores relative to sigma2.
            variance += model.optimal_par[-1]["sigma2"] * model.optimal_noise_all[-1]
        return mean, variance

    return predict


if __name__ == "__main__":
    serve(fit)
