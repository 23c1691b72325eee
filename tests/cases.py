"""Small, well-conditioned problems, each as a model and as its dense reference."""

from dataclasses import replace

import gpflow
import numpy as np

import gpflow_vf as vf

from . import reference

ROWS = (24, 12, 7)
VARIANCES = (1.3, 0.4, 0.2)
LENGTHSCALES = ([0.25, 0.35], [0.3, 0.4], [0.45, 0.3])
MEANS = (0.3, -0.2, 0.1)
RHO = (1.4, -0.7)
NOISE = (0.02, 0.01, 0.03)


def inputs(rows, seed=100):
    return np.random.default_rng(seed).random((rows, 2))


def solver(X, t=0, outputs=1):
    phase = 5 * X[:, :1] + 3 * X[:, 1:] + np.arange(outputs)
    return (1 + 0.3 * t) * np.sin(phase) + t * X[:, :1] ** 2 + 0.1 * np.sin(200 * phase)


def make_data(levels=2, design="partly", outputs=1, rows=ROWS):
    """`design` says how many of a level's inputs the level below has too."""
    data = []
    for t in range(levels):
        X = inputs(rows[t], seed=t)
        if t:
            common = {"nested": rows[t], "partly": rows[t] // 2, "apart": 0}[design]
            X[:common] = data[-1][0][2 : 2 + common]
        data.append((X, solver(X, t, outputs)))
    return data


def options(levels=2, noise="shared", **changes):
    """The constructor's arguments that describe `prior(levels, noise)`."""
    return {
        "kernels": [
            gpflow.kernels.SquaredExponential(VARIANCES[t], LENGTHSCALES[t]) for t in range(levels)
        ],
        "mean_functions": [gpflow.functions.Constant([MEANS[t]]) for t in range(levels)],
        "rho": list(RHO[: levels - 1]),
        "noise_variances": list(NOISE[:levels]),
        "noise": noise,
        "normalize": False,
        **changes,
    }


def prior(levels=2, noise="shared", outputs=1, /, **changes):
    plain = reference.Prior(
        [reference.squared_exponential(VARIANCES[t], LENGTHSCALES[t]) for t in range(levels)],
        [lambda X, c=c: np.full((len(X), outputs), c) for c in MEANS[:levels]],
        list(RHO[: levels - 1]),
        list(NOISE[:levels]),
        [noise == "shared"] * (levels - 1) + [False],
    )
    return replace(plain, **changes)


def base_points(kind, levels=2):
    """Given base points per level: "nystrom" has them at level 0, the others at every level."""
    Z = [inputs(count, seed=20 + count) for count in (9, 5, 3)[:levels]]
    return Z[:1] + [None] * (levels - 1) if kind == "nystrom" else Z


def pair(kind="exact", data=None, noise="shared", blackbox=None, truth=None, **changes):
    """Return a model and its reference; `truth` holds the changes to the latter's prior.

    `kind` is "exact", "nystrom" (level 0 only), "all-nystrom" or "joint".
    """
    data = data or make_data()
    levels, known_noise = len(data), changes.get("known_noise")
    arguments = options(levels, noise, **changes)
    dense = prior(levels, noise, data[0][1].shape[1], **(truth or {}))
    if kind != "exact":
        arguments["base_points"] = base_points(kind, levels)
    if blackbox is not None:
        model = vf.BlackboxCoKriging(data, blackbox, **arguments)
    elif kind == "exact":
        model = vf.CoKrigingGPR(data, **arguments)
    else:
        method = "joint" if kind == "joint" else "layered"
        model = vf.NystromCoKriging(data, method=method, **arguments)
    if blackbox is not None and changes.get("nest", True):
        data = with_low_rows(data, blackbox)
    if kind == "exact":
        return model, reference.Exact(dense, data, known_noise)
    form = reference.TheoremOne if kind == "joint" else reference.Layered
    return model, form(dense, data, known_noise, base_points(kind, levels))


def with_low_rows(data, blackbox):
    X, Y = data[0]
    for above, _ in data[1:]:
        new = above[~reference.equal(above, X).any(axis=1)]
        X, Y = np.vstack([X, new]), np.vstack([Y, blackbox(new)])
    return [(X, Y), *data[1:]]


def probes(data):
    """New inputs, one outside the data's range, and two training inputs of each level."""
    known = np.unique(np.vstack([X[[0, -1]] for X, _ in data]), axis=0)
    return np.vstack([inputs(4), [[1.3, -0.2]], known])


def close(actual, expected, tolerance=1e-8):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def all_close(actual, expected, tolerance=1e-8):
    for a, b in zip(actual, expected, strict=True):
        close(a, b, tolerance)


def marginals(mean, covariance):
    return mean, np.diag(covariance)[:, None] * np.ones_like(mean)


def joint(mean, covariance):
    return mean, np.stack([covariance] * mean.shape[1])


def assert_agrees(model, dense, fidelities=(-1,)):
    """Compare likelihoods, and means and covariances at new and training inputs."""
    X = probes(dense.data)
    close(model.log_marginal_likelihood(), dense.log_likelihood())
    for t in fidelities:
        all_close(model.predict_f(X, full_cov=True, fidelity=t), joint(*dense.predict(X, t)))
