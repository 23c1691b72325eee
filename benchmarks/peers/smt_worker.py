"""SMT's recursive co-kriging: MFK, or SMFK with a sparse lowest level."""

import numpy as np
from smt.applications.mfk import MFK
from smt.applications.smfk import SMFK
from worker_loop import Data, Predict, serve

# SMT holds all pairwise differences per input in memory.
PREDICTION_ROWS = 1000
SPARSE_NUGGET = 1e-7  # as in SMT's example; SMFK's factorisation fails at the default


def fit(data: Data, noise: bool = True, num_inducing: int | None = None) -> Predict:
    options = {
        "corr": "squar_exp",
        "theta0": [1.0] * data[0][0].shape[1],
        "eval_noise": noise,
        "n_start": 1,  # the fewest: theta0 and one random start
        "print_global": False,
    }
    if num_inducing is None:
        model = MFK(**options)
    else:
        model = SMFK(n_inducing=num_inducing, nugget=SPARSE_NUGGET, **options)
    for level, (X, Y) in enumerate(data[:-1]):
        model.set_training_values(X, Y, name=level)
    model.set_training_values(*data[-1])
    model.train()

    def predict(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chunks = np.split(X, range(PREDICTION_ROWS, len(X), PREDICTION_ROWS))
        mean = np.vstack([model.predict_values(chunk) for chunk in chunks])
        variance = np.vstack([model.predict_variances(chunk) for chunk in chunks])
        if num_inducing is None:
            # Unlike SMFK, MFK leaves out the noise, which it stores relative to sigma2.
            variance += model.optimal_par[-1]["sigma2"] * model.optimal_noise_all[-1]
        return mean, variance

    return predict


if __name__ == "__main__":
    serve(fit)
