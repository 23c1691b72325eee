"""A rho that varies, known noise, and the nonlinear link."""

import gpflow
import numpy as np
import pytest

import gpflow_vf as vf

from .. import cases, reference
from ..cases import (
    all_close,
    assert_agrees,
    close,
    inputs,
    joint,
    make_data,
    marginals,
    pair,
    solver,
)

KINDS = pytest.mark.parametrize("kind", ["exact", "nystrom", "all-nystrom", "joint"])
SLOPE = np.array([[1.5], [-2.0]])
LINK_LENGTHSCALES = [0.5, 0.6, 2.0]


def varying_rho(levels):
    """Arguments of `pair` for a first rho that changes sign."""
    rest = cases.RHO[1 : levels - 1]
    return {
        "rho": [gpflow.functions.Linear(SLOPE, [0.4]), *rest],
        "truth": {"rho": [lambda X: X @ SLOPE + 0.4, *rest]},
    }


def known_noise(data):
    return [0.2 * inputs(len(X), seed=t)[:, 0] for t, (X, _) in enumerate(data)]


@KINDS
@pytest.mark.parametrize("noise", ["shared", "independent"])
def test_varying_rho(kind, noise):
    model, dense = pair(kind, make_data(3), noise, **varying_rho(3))
    assert_agrees(model, dense)
    all_close(model.leave_one_out(), dense.leave_one_out())


@KINDS
def test_known_noise(kind):
    data = make_data()
    model, dense = pair(kind, data, "independent", known_noise=known_noise(data))
    assert_agrees(model, dense)
    all_close(model.leave_one_out(), dense.leave_one_out())


def test_known_noise_is_in_the_users_units():
    data, noise = make_data(), known_noise(make_data())
    plain, scaled = (
        vf.CoKrigingGPR([(X, c * Y) for X, Y in data], known_noise=[c**2 * v for v in noise])
        for c in (1, 1000)
    )
    mean, variance = scaled.predict_f(inputs(5))
    all_close([mean / 1e3, variance / 1e6], plain.predict_f(inputs(5)))


@pytest.mark.parametrize(("kind", "nest"), [("exact", True), ("exact", False), ("nystrom", True)])
def test_blackbox_with_varying_rho_and_known_noise(kind, nest):
    noise = [None, known_noise(make_data())[1]]
    model, dense = pair(kind, blackbox=solver, nest=nest, known_noise=noise, **varying_rho(2))
    X = cases.probes(dense.data)
    all_close(model.predict_f(X, full_cov=True), joint(*dense.given_low(X, solver(X))))


def nonlinear(kind="exact", design="nested", noise="shared", **changes):
    """Return a model, the reference of its level 0, and that of level 1 on (x, lower value)."""
    kernels = cases.options()["kernels"]
    kernels[1] = gpflow.kernels.SquaredExponential(0.4, LINK_LENGTHSCALES)
    data = make_data(design=design)
    model, dense = pair(kind, data, noise, link="nonlinear", kernels=kernels, **changes)
    X, Y = data[1]
    if kind == "exact":
        lower = reference.Exact(cases.prior(1, shared=[noise == "shared"]), dense.data[:1])
    else:  # an upper level that is independent of it leaves level 0 as it is
        dense.prior.rho = [0.0]
        lower = dense
    prior = reference.Prior(
        [reference.squared_exponential(0.4, LINK_LENGTHSCALES)],
        [lambda X: cases.RHO[0] * X[:, 2:] + cases.MEANS[1]],
        [],
        [cases.NOISE[1]],
        [False],
    )
    return model, lower, reference.Exact(prior, [(np.c_[X, lower.predict(X, 0)[0]], Y)])


@pytest.mark.parametrize(
    ("kind", "design", "noise"),
    [
        ("exact", "nested", "shared"),
        ("exact", "partly", "shared"),
        ("exact", "apart", "independent"),
        ("nystrom", "partly", "shared"),
    ],
)
def test_nonlinear_link_against_dense_quadrature(kind, design, noise):
    model, lower, upper = nonlinear(kind, design, noise)
    X = cases.probes(make_data(design=design))
    mean, C = lower.predict(X, 0)
    expected = reference.across_nonlinear_link(upper, X, mean, np.diag(C))
    all_close(model.predict_f(X), expected, 1e-6)
    close(model.predict_mean(X), expected[0], 1e-6)
    all_close(model.leave_one_out(), upper.leave_one_out())
    if kind == "exact":
        close(model.log_marginal_likelihood(), lower.log_likelihood() + upper.log_likelihood())


def test_nonlinear_covariance_against_monte_carlo():
    model, lower, upper = nonlinear()
    X = np.array([0.9, 0.1]) + 0.15 * inputs(4)
    mean, C = lower.predict(X)
    # Whitened draws have the exact first two moments, which leaves little sampling error.
    z = np.random.default_rng(0).normal(size=(4, 500))
    z -= z.mean(axis=1, keepdims=True)
    z = np.linalg.solve(np.linalg.cholesky(np.cov(z, bias=True)), z)
    draws = [upper.predict(np.c_[X, values]) for values in (mean + np.linalg.cholesky(C) @ z).T]
    means, covariances = zip(*draws, strict=True)
    expected = np.mean(covariances, axis=0) + np.cov(np.hstack(means), bias=True)
    np.testing.assert_allclose(model.predict_f(X, full_cov=True)[1][0], expected, rtol=0.05)


def test_nonlinear_covariance_where_the_lower_value_is_known():
    model, lower, upper = nonlinear()
    X, Y = lower.data[0]
    both = np.vstack([X, inputs(20)])
    C = model.predict_f(both, full_cov=True)[1][0].numpy()
    close(C[: len(X), : len(X)], upper.predict(np.c_[X, Y])[1])
    close(np.diag(C), model.predict_f(both)[1][:, 0])
    assert np.linalg.eigvalsh(C)[0] > -1e-10


@pytest.mark.parametrize("kind", ["exact", "nystrom"])
def test_a_blackbox_leaves_nothing_to_integrate(kind):
    model, _, upper = nonlinear(kind, "apart", blackbox=solver)
    X = inputs(5)
    expected = upper.predict(np.c_[X, solver(X)])
    all_close(model.predict_f(X), marginals(*expected))
    all_close(model.predict_f(X, full_cov=True), joint(*expected))


@pytest.mark.parametrize("link", ["nonlinear", ["nonlinear", "linear"], ["linear", "nonlinear"]])
def test_each_of_three_nested_levels_is_interpolated(link):
    data = make_data(3, "nested")
    model = vf.CoKrigingGPR(data, link=link, noise_variances=[1e-3, 1e-3, 1e-13])
    for t, (X, Y) in enumerate(data):
        all_close(model.predict_f(X, fidelity=t), (Y, np.zeros_like(Y)), 1e-6)


@pytest.mark.parametrize("t", [0, 1])
def test_update_across_a_nonlinear_link_equals_a_rebuild(t):
    model, dense = pair(link="nonlinear", kernels=None)
    model.log_marginal_likelihood()
    X = inputs(3, seed=50)
    model.update(X, solver(X, t), t)
    data = dense.with_rows(X, solver(X, t), t).data
    rebuilt = pair(data=data, link="nonlinear", kernels=model.kernels)[0]
    close(model.log_marginal_likelihood(), rebuilt.log_marginal_likelihood())
    all_close(model.predict_f(inputs(5)), rebuilt.predict_f(inputs(5)))


def test_what_a_nonlinear_link_cannot_do_is_refused():
    with pytest.raises(ValueError, match="layered"):
        vf.NystromCoKriging(make_data(), 10, method="joint", link="nonlinear")
    with pytest.raises(ValueError, match="per_output"):
        vf.CoKrigingGPR(make_data(outputs=2), link="nonlinear")
