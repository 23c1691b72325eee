"""Models that between them have every feature that saving and export must carry."""

import functools

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow_probability as tfp
from gpflow import kernels

import gpflow_vf as vf

from .fields import cases as fields
from .toy import X_TEST, high, low, sample, two_high, two_low

tfd = tfp.distributions


def exact():
    """Three levels, frames, rho(x), known noise, composite kernels, priors and fixed flags."""
    data = sample((low, lambda X: 1.5 * low(X), high), (30, 16, 10))
    bounded = tfp.bijectors.Sigmoid(np.float64(0.1), np.float64(5.0))
    periodic = kernels.Periodic(kernels.RBF(active_dims=[0]), period=2.0)
    periodic.period = gpflow.Parameter(2.0, transform=bounded)
    periodic.period.prior, periodic.period.prior_on = tfd.Normal(0.0, 1.0), "unconstrained"
    model = vf.CoKrigingGPR(
        [(pd.DataFrame(X, columns=["angle", "Δp"]), Y) for X, Y in data],
        kernels=[kernels.Matern52(), periodic * kernels.RBF() + kernels.White(1e-4), None],
        mean_functions=[gpflow.functions.Zero(), None, gpflow.functions.Linear(np.zeros((2, 1)))],
        rho=[1.5, gpflow.functions.Linear([[0.1], [-0.1]], [1.3])],
        known_noise=[None, None, np.linspace(1e-4, 1e-3, 10)],
        priors={"variance": tfd.Gamma(2.0, 2.0)},
    )
    gpflow.set_trainable([model.rho[0], model.kernels[0].lengthscales], False)
    return model


def nonlinear():
    """A nonlinear link, no scaling, no priors, and updates."""
    data = sample((low, lambda X: low(X) ** 2), (30, 12))
    model = vf.CoKrigingGPR(
        data, link="nonlinear", normalize=False, priors=None, noise="independent"
    )
    X = X_TEST[:4] / 2
    model.update(X[:2], low(X[:2]), fidelity=0)
    model.update(X[2:], low(X[2:]) ** 2, known_noise=[0.01, 0.02])
    return model


def nystrom():
    """Given base points, and two named outputs."""
    data = [(X, pd.DataFrame(Y, columns=["lift", "drag"])) for X, Y in sample((two_low, two_high))]
    return vf.NystromCoKriging(data, base_points=[X_TEST[:15] + 0.05, None], chunk_size=16)


def joint():
    """Theorem 1."""
    return vf.NystromCoKriging(sample(), 20, method="joint", base_points="covariance")


def blackbox():
    """A blackbox on a Nystrom level, nested, and updated."""
    model = vf.BlackboxCoKriging(sample(), low, num_base_points=20)
    model.update(X_TEST[:2] / 2, high(X_TEST[:2] / 2))
    return model


def per_output():
    """Blackbox models of two columns."""
    model = vf.per_output(vf.BlackboxCoKriging, sample((two_low, two_high)), two_low, nest=False)
    model.models[1].rho[0].assign(-0.5)
    return model


def searched():
    """A default fit, with a discounted row, an added part and link, gaps and draws."""
    (X, y), (X_high, _) = sample(sizes=(50, 18))
    X_high[:, 1] = np.round(2 * X_high[:, 1]) / 2
    noise = np.random.default_rng(0).normal(0, 0.01, 68)
    y[5] = -999
    model = vf.CoKrigingGPR([(X, y + noise[:50]), (X_high, low(X_high) ** 2 + noise[50:])])
    with pytest.warns(UserWarning, match="level 0: row 5"):
        assert model.fit().levels[1].link in ("varying", "nonlinear")
    return model


def neighbours():
    """A Nystrom level with neighbours."""
    return vf.NystromCoKriging(sample(sizes=(150, 12)), 10, num_neighbours=6)


def words():
    """Words, codes, an input that level 0 lacks, and logarithms that were asked for."""
    data = []
    for X, y in sample():
        rows = np.arange(len(X))
        frame = pd.DataFrame({"a": X[:, 0], "size": 10 ** (2 * X[:, 1]), "mesh": 10 * (rows % 2)})
        frame.insert(1, "metal", np.array(["iron", "", "zinc"])[rows % 3])
        data.append((frame, np.exp(y / 4 + rows % 3 / 10)))
    data[0] = data[0][0].drop(columns="mesh"), data[0][1]
    model = vf.CoKrigingGPR(data, categorical="mesh", log_inputs="size", log_outputs=0)
    model.kernel.likeness.positions.assign_add(0.05 * np.tri(5))
    return model


def groups():
    """A default fit of outputs that are unlike, and that failed in different runs."""
    (X, Y), (X_high, Y_high) = sample((two_low, two_high), (30, 10))
    noise = np.random.default_rng(0).normal(1, 0.01, (40, 2))
    Y[3, 0] = Y_high[2, 1] = np.nan
    with pytest.warns(UserWarning, match="failed runs"):
        model = vf.CoKrigingGPR([(X, Y * noise[:30]), (X_high, Y_high * noise[30:])])
    assert len(model.fit().groups) == 2
    return model


BUILDERS = {
    f.__name__: f
    for f in (
        exact,
        nonlinear,
        nystrom,
        joint,
        blackbox,
        per_output,
        searched,
        neighbours,
        words,
        groups,
    )
}
SOLVERS = {"blackbox": low, "per_output": two_low}


@functools.cache
def build(name):
    """Build a model, and move each parameter off its default, as a fit would but faster.

    Tests share the result, so they must not change it.
    """
    model, rng = BUILDERS[name](), np.random.default_rng(0)
    for variable in () if name in ("searched", "groups") else model.trainable_variables:
        variable.assign_add(rng.uniform(-0.2, 0.2, variable.shape))
    return model


def readings(model):
    """What a reloaded model must reproduce."""
    if isinstance(model, vf.FieldCoKriging):  # JSON has no NaN for a masked node
        return {
            str(i): np.nan_to_num(r, nan=-1).tolist() for i, r in enumerate(fields.readings(model))
        }
    X = model.level_data[-1][0][:5] if model.categories else X_TEST[:5].copy()
    X[:, 0] = X_TEST[:5, 0]
    return {
        "top": np.array(model.predict_y(X)).tolist(),
        "low": np.array(model.predict_f(X, fidelity=0)).tolist(),
        "log_marginal_likelihood": float(model.log_marginal_likelihood()),
        "log_prior_density": float(model.log_prior_density()),
        "trainable_parameters": len(model.trainable_parameters),
    }
