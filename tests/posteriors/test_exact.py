"""Exact co-kriging against the dense reference."""

import gpflow
import numpy as np
import pytest
from gpflow import kernels
from scipy import stats

import gpflow_vf as vf

from .. import cases, reference
from ..cases import all_close, assert_agrees, close, inputs, joint, make_data, marginals, pair

NOISES = pytest.mark.parametrize("noise", ["shared", "independent"])


@NOISES
@pytest.mark.parametrize("design", ["nested", "partly", "apart"])
@pytest.mark.parametrize("levels", [2, 3])
def test_every_level_agrees_with_the_reference(levels, design, noise):
    assert_agrees(*pair(data=make_data(levels, design), noise=noise), range(levels))


def test_top_level_may_be_nested_in_the_lowest_alone():
    data = make_data(3, "apart")
    data[2][0][:3] = data[0][0][:3]
    assert_agrees(*pair(data=data))


def test_repeated_top_rows_share_the_noise_from_below():
    data = make_data(design="apart")
    data[1][0][1] = data[1][0][0]
    assert_agrees(*pair(data=data))


def test_repeated_rows_of_a_deterministic_level_count_once():
    data = make_data()
    repeated = [tuple(np.vstack([A, A[:4]]) for A in data[0]), data[1]]
    assert_agrees(pair(data=repeated)[0], pair(data=data)[1])


@NOISES
@pytest.mark.parametrize("t", [0, 1])
def test_observations_add_only_noise_that_is_not_shared(t, noise):
    model, dense = pair(noise=noise)
    X = cases.probes(dense.data)
    mean, C = dense.predict(X, t)
    all_close(model.predict_f(X, fidelity=t), marginals(mean, C))
    noisy = C + dense.prior.observation_noise(t) * np.eye(len(X))
    all_close(model.predict_y(X, fidelity=t), marginals(mean, noisy))
    all_close(model.predict_y(X, full_cov=True, fidelity=t), joint(mean, noisy))


@pytest.fixture(scope="module")
def two_outputs():
    return pair(data=make_data(outputs=2))


def test_shapes_with_batch_axes_and_several_outputs(two_outputs):
    model, dense = two_outputs
    X = inputs(24).reshape(2, 3, 4, 2)
    means, covariances = zip(*map(dense.predict, X.reshape(6, 4, 2)), strict=True)
    mean, C = np.reshape(means, (2, 3, 4, 2)), np.reshape(covariances, (2, 3, 4, 4))
    expected = {
        (False, False): np.einsum("abnn,p->abnp", C, np.ones(2)),
        (True, False): np.einsum("abnm,p->abpnm", C, np.ones(2)),
        (False, True): np.einsum("abnn,pq->abnpq", C, np.eye(2)),
        (True, True): np.einsum("abnm,pq->abnpmq", C, np.eye(2)),
    }
    for flags, spread in expected.items():
        all_close(model.predict_f(X, *flags), (mean, spread))
    close(model.predict_mean(X), mean)
    close(model.log_marginal_likelihood(), dense.log_likelihood())


def test_log_density_sums_over_outputs(two_outputs):
    model, dense = two_outputs
    X = inputs(5)
    Y, (mean, variance) = cases.solver(X, 1, 2), marginals(*dense.predict(X))
    expected = stats.norm.logpdf(Y, mean, np.sqrt(variance + cases.NOISE[1])).sum(axis=1)
    close(model.predict_log_density((X, Y)), expected)


@pytest.mark.parametrize("full_cov", [True, False])
def test_samples_have_the_predicted_moments(two_outputs, full_cov):
    model, dense = two_outputs
    X, count = 0.9 + 0.3 * inputs(4), 40_000
    mean, C = dense.predict(X)
    L = np.linalg.cholesky(C if full_cov else np.diag(np.diag(C)))
    draws = model.predict_f_samples(X, count, full_cov, seed=1).numpy()
    white = np.linalg.solve(L, draws - mean).reshape(count, 8)
    close(white.mean(axis=0), np.zeros(8), 0.03)
    close(np.cov(white.T), np.eye(8), 0.03)


def test_samples_are_seeded_and_differ_between_batches(two_outputs):
    model, X = two_outputs[0], np.stack([inputs(4)] * 3)
    draws = model.predict_f_samples(X, 5, seed=1).numpy()
    assert draws.shape == (3, 5, 4, 2)
    assert np.all(draws[0] != draws[1])
    close(model.predict_f_samples(X, 5, seed=1), draws)
    assert model.predict_f_samples(X[0]).shape == (4, 2)


def test_samples_pass_through_a_deterministic_level():
    model, dense = pair()
    X, Y = dense.data[0]
    close(model.predict_f_samples(X, 3, fidelity=0, seed=0), np.stack([Y] * 3), 1e-6)


@pytest.mark.parametrize("kind", ["exact", "nystrom", "joint"])
def test_covariance_between_levels(kind):
    model, dense = pair(kind, make_data(3))
    X = cases.probes(dense.data)
    for s, t in [(0, 2), (1, 0)]:
        C = dense.posterior([reference.Values(X, s), reference.Values(X, t)])[1]
        close(model.predict_level_covariance(X, s, t), np.diag(C, len(X))[:, None])


@NOISES
@pytest.mark.parametrize("design", ["nested", "partly"])
def test_other_kernels_and_mean_functions(design, noise):
    low = kernels.Matern52(1.2, [0.4, 0.6]) + kernels.Linear(0.3) + kernels.White(0.05)
    high = kernels.SquaredExponential(0.5, 0.3, active_dims=[1]) * kernels.Matern52(
        0.8, 0.5, active_dims=[0]
    ) + kernels.White(0.02)
    slope = np.array([[0.5], [-1.0]])
    truth = {
        "kernels": [
            lambda A, B: reference.matern52(1.2, [0.4, 0.6])(A, B) + 0.3 * A @ B.T,
            lambda A, B: (
                reference.squared_exponential(0.5, 0.3)(A[:, 1:], B[:, 1:])
                * reference.matern52(0.8, 0.5)(A[:, :1], B[:, :1])
            ),
        ],
        "white": (0.05, 0.02),
        "means": [lambda X: X @ slope + 0.2, lambda X: np.zeros((len(X), 1))],
    }
    means = [gpflow.functions.Linear(slope, [0.2]), gpflow.functions.Zero()]
    data = make_data(design=design)
    model, dense = pair(
        "exact", data, noise, None, truth, kernels=[low, high], mean_functions=means
    )
    assert_agrees(model, dense)
    X = cases.probes(data)
    all_close(model.predict_f(X), marginals(*dense.predict(X)))


@NOISES
@pytest.mark.parametrize("levels", [2, 3])
def test_normalised_model_answers_in_the_users_units(levels, noise):
    data = [
        (X * [50, 0.01] + [1000, -3], 3.0**t * 20 * Y + 100 * t)
        for t, (X, Y) in enumerate(make_data(levels))
    ]
    everything = np.vstack([X for X, _ in data])
    span, sd, centre = (
        np.ptp(everything, axis=0),
        *np.array([(Y.std(), Y.mean()) for _, Y in data]).T,
    )
    below = np.r_[0, centre[:-1] * cases.RHO[: levels - 1]]
    truth = {
        "kernels": [
            reference.squared_exponential(s**2 * variance, span * lengthscales)
            for s, variance, lengthscales in zip(
                sd, cases.VARIANCES, cases.LENGTHSCALES, strict=False
            )
        ],
        "means": [
            lambda X, c=c: np.full((len(X), 1), c)
            for c in centre - below + sd * cases.MEANS[:levels]
        ],
        "noise": list(0.02 * sd**2),
    }
    model, dense = pair(
        "exact", data, noise, None, truth, normalize=True, noise_variances=truth["noise"]
    )
    X = np.vstack([inputs(4) * [50, 0.01] + [1000, -3], data[0][0][:3], data[-1][0][-2:]])
    close(model.log_marginal_likelihood(), dense.log_likelihood())
    for t in range(levels):
        all_close(model.predict_f(X, True, fidelity=t), joint(*dense.predict(X, t)))
    Y_low = 20 * inputs(len(X))[:, :1]
    Y_low[4:7] = data[0][1][:3]
    all_close(model.predict_f_given_low(X, Y_low), marginals(*dense.given_low(X, Y_low)))
    all_close(model.leave_one_out(), dense.leave_one_out())


def test_normalised_model_follows_the_units_of_each_output():
    data, X = make_data(outputs=2), inputs(5)
    scale, shift = np.array([1e-6, 1e4]), np.array([3e-6, -1e5])

    def build(data):
        return vf.CoKrigingGPR(data, **cases.options(normalize=True, noise_variances=None))

    plain, scaled = build(data), build([(X, Y * scale + shift) for X, Y in data])
    mean, variance = scaled.predict_y(X)
    all_close([(mean - shift) / scale, variance / scale**2], plain.predict_y(X))
    jacobian = sum(len(X) for X, _ in data) * np.log(scale).sum()
    close(scaled.log_marginal_likelihood() + jacobian, plain.log_marginal_likelihood())


def test_one_level_is_gpflows_gpr():
    data, X = make_data(1, outputs=2), inputs(5)
    model = pair(data=data)[0]
    gpr = gpflow.models.GPR(data[0], model.kernel, model.mean_function, cases.NOISE[0])
    close(model.log_marginal_likelihood(), gpr.log_marginal_likelihood())
    all_close(model.predict_f(X, full_cov=True), gpr.predict_f(X, full_cov=True))
    all_close(model.predict_y(X), gpr.predict_y(X))
    close(model.predict_log_density(data[0]), gpr.predict_log_density(data[0]))
