"""GPBoost's two-level autoregressive model, with a Vecchia approximation."""

import numpy as np
from gpboost import GPModel
from worker_loop import Data, Predict, serve

# As many as gpflow_vf uses; GPBoost's default of 40 is less accurate.
PREDICTION_NEIGHBOURS = 100


def fit(data: Data, approximation: str = "vecchia", fit_rows: int | None = None) -> Predict:
    """With `fit_rows`, only that many cheap rows set the parameters; all of them predict."""

    def model_of(levels: Data) -> tuple[GPModel, np.ndarray]:
        coords = np.vstack([np.c_[X, np.full(len(X), t)] for t, (X, _) in enumerate(levels)])
        model = GPModel(
            gp_coords=coords,
            cov_function="ar1_mf_matern_ard",
            cov_fct_shape=2.5,
            gp_approx=approximation,
        )
        return model, np.vstack([Y for _, Y in levels])[:, 0]

    (X, Y), high = data
    model, y = model_of([(X[:fit_rows], Y[:fit_rows]), high])
    model.fit(y)
    parameters = np.ravel(model.get_cov_pars())
    if fit_rows is not None:
        model, y = model_of(data)
    model.set_prediction_data(num_neighbors_pred=PREDICTION_NEIGHBOURS)

    def predict(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coords = np.c_[X, np.ones(len(X))]
        result = model.predict(y=y, gp_coords_pred=coords, cov_pars=parameters, predict_var=True)
        return result["mu"], result["var"]

    return predict


if __name__ == "__main__":
    serve(fit)
