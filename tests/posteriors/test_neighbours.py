"""Neighbours against dense NumPy algebra that shares no code with the package."""

from dataclasses import dataclass, replace

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import gpflow_vf as vf
from gpflow_vf._models import factors, state
from gpflow_vf._posteriors.cells import Cells
from gpflow_vf._posteriors.neighbours import Tuning

from ..reference import distance, equal, log_density, squared_exponential

RNG = np.random.default_rng(0)
Z = np.array([[a, b] for a in (0.1, 0.5, 0.9) for b in (0.1, 0.5, 0.9)])
X_LOW, X_HIGH = RNG.random((80, 2)), RNG.random((7, 2))
# Among the rows, twice at one input, at a top-level row, at the rim, and far outside.
X_TEST = np.r_[RNG.random((4, 2))[[0, 1, 2, 3, 3]], X_HIGH[:1], [[1.25, 0.5], [3.0, 3.0]]]
K_LOW, K_HIGH = squared_exponential(1.2, 0.4), squared_exponential(0.3, 0.7)
NOISE, RHO = (0.01, 0.002), 1.3
TUNING = Tuning(np.array([1.0, 1.5]), 12, 1.0, 0.8, 0.4, 1e-3, 0.5, 1.7, 0.8)


def low(X):
    return np.c_[np.sin(9 * X[:, 0]) * X[:, 1], np.cos(7 * X[:, 0] + 5 * X[:, 1])]


def high(X):
    return RHO * low(X) + X**2


def in_spreads(A):
    """A holds the query and then its neighbours."""
    return A / np.sqrt(np.mean(distance(A[1:], A[1:], 1.0) ** 2))


@dataclass
class Dense:
    """One Nystrom level with neighbours, from rows at distinct inputs."""

    X: np.ndarray
    Y: np.ndarray
    tuning: Tuning
    known: np.ndarray
    in_sums: np.ndarray | slice

    def nystrom(self, A):
        """The mean, the covariance, and the rows' log density."""
        X, Y = self.X[self.in_sums], self.Y[self.in_sums]

        def Q(A, B):
            return K_LOW(A, Z) @ np.linalg.solve(K_LOW(Z, Z), K_LOW(Z, B))

        missed = np.mean(np.diag(K_LOW(X, X) - Q(X, X)))
        K = Q(X, X) + np.diag(NOISE[0] + missed + self.known[self.in_sums])
        weights = np.linalg.solve(K, Q(X, A)).T
        return weights @ Y, K_LOW(A, A) - weights @ Q(X, A), log_density(K, Y)

    def local(self, x, skip=0):
        """The mean, its error's variance, the noise and the trust at one input."""
        t = self.tuning
        near = np.argsort(distance(x[None], self.X, 1 / t.metric)[0])[skip : skip + t.count]
        A = np.r_[x[None], self.X[near]]
        trend = t.trend * self.nystrom(A)[0]
        R = self.Y[near] - trend[1:]
        average, U = R.mean(axis=0), in_spreads(A * t.metric)
        plane = in_spreads(U @ np.linalg.lstsq(U[1:] - U[1:].mean(0), R - average, None)[0])
        squares = [distance(B, B, t.length) ** 2 for B in (U, plane)]
        C = np.exp(-0.5 * ((1 - t.stretch) * squares[0] + t.stretch * squares[1]))
        K, R = C[1:, 1:] + np.diag(t.nugget + t.precision * self.known[near]), R - average
        errors = []
        for i in range(t.count):  # each neighbour, from those farther out
            w = np.linalg.solve(K[i + 1 :, i + 1 :], K[i + 1 :, i])
            errors.append(np.mean((R[i] - w @ R[i + 1 :]) ** 2) / (K[i, i] - w @ K[i + 1 :, i]))
        variance = t.gain * np.average(errors, weights=1 / (np.arange(t.count) + 4) ** 2)
        w = np.linalg.solve(K, C[0, 1:])
        trust = np.clip((4 - np.sum((U[0] - U[1]) ** 2) / t.reach**2) / 3, 0, 1)
        return trend[0] + average + w @ R, variance * (1 - w @ C[0, 1:]), variance * t.nugget, trust

    def process(self, A, skip=0):
        """The level's mean and covariance without noise, and its noise."""
        m, v, noise, w = map(np.array, zip(*(self.local(x, skip) for x in A), strict=True))
        mean, C, _ = self.nystrom(A)
        C = np.outer(1 - w, 1 - w) * C + w**2 * v * equal(A, A)
        return (1 - w[:, None]) * mean + w[:, None] * m, C, (1 - w) ** 2 * NOISE[0] + w**2 * noise


def dense(tuning=TUNING, known=0.0):
    return Dense(X_LOW, low(X_LOW), tuning, known * np.ones(len(X_LOW)), slice(None))


def conditioned(level, nested, shared, given_low=False):
    """Condition f_1 at X_TEST on the top rows and the nested low ones, in one dense solve."""
    A = np.r_[X_HIGH[:nested], X_HIGH, X_TEST[: given_low * 1], X_TEST]
    top = np.r_[np.zeros(nested), np.ones(len(X_HIGH)), [0] * given_low, np.ones(len(X_TEST))]
    mean, C, noise = level.process(A)
    c, n = np.where(top, RHO, 1.0), len(A) - len(X_TEST)
    C = np.outer(c, c) * (C + shared * noise * equal(A, A)) + np.outer(top, top) * K_HIGH(A, A)
    K = C[:n, :n] + np.diag(np.where(top, NOISE[1], (1 - shared) * noise)[:n])
    R = (np.where(top[:, None], high(A), low(A)) - c[:, None] * mean)[:n]
    w = np.linalg.solve(K, C[:n, n:]).T
    return RHO * mean[n:] + w @ R, C[n:, n:] - w @ C[:n, n:], log_density(K, R)


def build(data, tuning=TUNING, **options):
    levels = len(data)
    kernels = [gpflow.kernels.SquaredExponential(*p) for p in ((1.2, 0.4), (0.3, 0.7))]
    model = vf.NystromCoKriging(
        data,
        base_points=[Z, None][:levels],
        num_neighbours=tuning.count,
        kernels=kernels[:levels],
        mean_functions=[gpflow.functions.Zero(2) for _ in data],
        rho=[RHO][: levels - 1],
        noise_variances=NOISE[:levels],
        normalize=False,
        link="linear",
        **options,
    )
    state.tune(model, [tuning, None][:levels])
    return model


def two_levels(nested=0, tuning=TUNING, **options):
    X = np.r_[X_LOW, X_HIGH[:nested]]
    return build([(X, low(X)), (X_HIGH, high(X_HIGH))], tuning, **options)


@pytest.mark.parametrize(
    ("nested", "noise", "trend"), [(0, "shared", 1), (3, "shared", 0), (3, "independent", 1)]
)
def test_the_level_above_is_conditioned_on_the_corrected_one(nested, noise, trend):
    tuning = TUNING._replace(trend=trend)
    model, level = two_levels(nested, tuning, noise=noise), dense(tuning)
    trust = [level.local(x)[3] for x in X_TEST]
    assert trust[0] == 1 and 0 < trust[-2] < 1 and trust[-1] == 0
    mean, C, density = conditioned(level, nested, noise == "shared")
    got = model.predict_f(X_TEST, full_cov=True)
    assert_allclose(got[0], mean, atol=1e-6)
    assert_allclose(got[1][1], C, atol=1e-6)
    assert np.linalg.eigvalsh(got[1][0]).min() > -1e-12
    assert_allclose(model.log_marginal_likelihood(), density + level.nystrom(Z)[2], rtol=1e-6)


def test_a_low_value_at_the_query_is_one_more_row():
    mean, C, _ = conditioned(dense(), 0, False, given_low=True)
    got = two_levels(noise="independent").predict_f_given_low(X_TEST[:1], low(X_TEST[:1]))
    assert_allclose(got[0], mean[:1], atol=1e-6)
    assert_allclose(got[1][0], C[0, 0], atol=1e-6)


def test_a_top_level_with_known_noise():
    known = RNG.uniform(0, 0.02, len(X_LOW))
    mean, C, noise = dense(known=known).process(X_TEST)
    got = build([(X_LOW, low(X_LOW))], known_noise=[known]).predict_y(X_TEST)
    assert_allclose(got[0], mean, atol=1e-6)
    assert_allclose(got[1][:, 0], np.diag(C) + noise, atol=1e-6)


def test_leave_one_out_never_sees_the_row():
    model = build([(X_LOW, low(X_LOW))])
    mean, variance = model.leave_one_out()
    sorted_rows = factors.chain_of(model).process.neighbours[0].sites.cells.X.numpy()
    folds = distance(X_LOW * TUNING.metric, sorted_rows, 1.0).argmin(axis=1) % 10
    for i in (0, 17, 55):
        m, C, noise = replace(dense(), in_sums=folds != folds[i]).process(X_LOW[[i]], skip=1)
        assert_allclose(mean[i], m[0], atol=1e-6)
        assert_allclose(variance[i], C[0, 0] + noise[0], atol=1e-6)


def test_repeats_count_as_their_average_with_less_noise():
    whole = TUNING._replace(trend=0.0)
    apart = RNG.normal(0, 0.1, (len(X_LOW), 2))
    twice = build([(np.r_[X_LOW, X_LOW], np.r_[low(X_LOW) + apart, low(X_LOW) - apart])], whole)
    mean, C, _ = dense(whole._replace(nugget=whole.nugget / 2)).process(X_TEST[:4])
    got = twice.predict_f(X_TEST[:4])
    assert_allclose(got[0], mean, atol=1e-6)
    assert_allclose(got[1][:, 0], np.diag(C), atol=1e-6)


def test_update_and_discounted_rows_change_the_neighbours():
    wrong = X_TEST[:1] + 1e-3
    X = np.r_[wrong, X_LOW[:60]]
    model = build([(X, low(X) + 50 * equal(X, wrong)), (X_HIGH[:5], high(X_HIGH[:5]))])
    state.discount(model, [np.array([0]), np.zeros(0)])
    model.predict_mean(X_TEST)
    model.update(X_LOW[60:], low(X_LOW[60:]), 0)
    model.update(X_HIGH[5:], high(X_HIGH[5:]))
    assert_allclose(model.predict_mean(X_TEST), conditioned(dense(), 0, True)[0], atol=1e-6)


@pytest.mark.slow
def test_the_traced_loss_has_the_gradient_of_the_eager_one():
    model = two_levels(3, chunk_size=32)
    variable = model.kernels[0].lengthscales.unconstrained_variable

    @tf.function
    def loss_and_slope():
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return loss, tape.gradient(loss, variable)

    loss, slope = loss_and_slope()
    assert_allclose(loss, model.training_loss(), rtol=1e-9)
    losses = []
    for step in (1e-5, -2e-5):
        variable.assign_add(step)
        losses.append(model.training_loss())
    assert_allclose(slope, (losses[0] - losses[1]) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("X", "recall"),
    [
        (RNG.random((20_000, 2)), 1.0),
        (RNG.random((20_000, 6)), 0.97),
        (np.r_[RNG.random((2000, 3)), 0.5 + 0.01 * RNG.normal(size=(18_000, 3))], 0.97),
        (np.c_[RNG.integers(0, 3, (20_000, 2)), RNG.random(20_000)], 0.99),
    ],
    ids=["two inputs", "six", "a cluster", "categories"],
)
def test_the_search_finds_the_nearest_rows(X, recall):
    queries = X[::400]
    cells, order = Cells.of(X.copy(), 100)
    found = order[cells.nearest(tf.constant(queries), 100)]
    exact = np.argsort(distance(queries, X, 1.0), axis=1)[:, :100]
    assert np.array_equal(found[:, -1], exact[:, 0])
    assert np.mean([np.isin(*pair).mean() for pair in zip(exact, found, strict=True)]) >= recall


def test_a_long_pass_agrees_with_a_short_one_on_a_nearly_singular_basis():
    X = RNG.random((2000, 2))
    long, short = (
        vf.NystromCoKriging([(X, np.sin(3 * X))], base_points=X[:320], chunk_size=size)
        for size in (1024, 128)
    )
    assert_allclose(long.predict_f(X_TEST[:4]), short.predict_f(X_TEST[:4]), atol=1e-9)
