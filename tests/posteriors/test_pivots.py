"""Choosing base points by partial Cholesky factorisations, and what `fit` gains from it."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpflow_vf as vf
from gpflow_vf._posteriors import pivots
from gpflow_vf.problems import currin


def gram(X, lengthscale):
    return np.exp(-0.5 * cdist(X, X, "sqeuclidean") / lengthscale**2)


def factor_of(K, count):
    return pivots.PartialFactor(lambda index: K[index], K.diagonal().copy(), count)


@pytest.mark.parametrize("count", [5, 30])
def test_each_round_starts_from_the_errors_of_a_gp_on_the_pivots_so_far(count):
    rng = np.random.default_rng(0)
    K, R = gram(rng.random((90, 2)), 0.2), rng.standard_normal((90, 2))
    noise, factor, rounds = rng.uniform(0.01, 0.1, 90), factor_of(K, count), []
    propose = factor.propose

    def recorded(weights, rng):
        rounds.append((count - factor.room, weights))
        return propose(weights, rng)

    factor.propose = recorded
    chosen = pivots.by_errors(factor, R, noise, rng)
    assert len(rounds) > 3
    for done, weights in rounds[1:]:
        i = chosen[:done]
        A = np.linalg.solve(K[np.ix_(i, i)] + np.diag(noise[i]), K[i])
        expected = (1 - np.sum(A * K[i], axis=0)) * np.sum((R - A.T @ R[i]) ** 2, axis=1)
        expected[i] = 0
        np.testing.assert_allclose(weights, expected, rtol=1e-8)


@pytest.mark.parametrize("noise", [0.0, 1e-12, 10.0])
@pytest.mark.parametrize("lengthscale", [1e-3, 0.3, 1e6])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_pivots_are_distinct_whatever_the_rank_and_the_outputs(size, lengthscale, noise):
    rng = np.random.default_rng(0)
    K, R = gram(rng.random((160, 1)), lengthscale), size * rng.standard_normal((160, 1))
    with np.errstate(invalid="raise", divide="raise", over="raise"):
        by_errors = pivots.by_errors(factor_of(K, 40), R, np.full(160, noise), rng)
        by_variance = pivots.by_variance(factor_of(K, 40), rng)
    assert len(set(by_errors)) == len(by_errors) == len(set(by_variance)) == len(by_variance) == 40


def test_fit_moves_base_points_to_a_peak():
    def peak(X):
        return np.exp(-60 * np.sum((X - 0.3) ** 2, axis=1)) + 0.1 * X[:, 0]

    X, X_test = np.random.default_rng(0).random((2, 1000, 3))
    model = vf.NystromCoKriging([(X, peak(X))], 120)
    spread = vf.NystromCoKriging([(X, peak(X))], base_points=model.base_points[0])
    errors = []
    for each in (model, spread):
        each.fit()
        errors.append(vf.rrms(each.predict_mean(X_test), peak(X_test)))
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize("strategy", ["pivoted", "covariance"])
def test_few_base_points_on_exact_rows_keep_their_error_in_the_intervals(strategy):
    data, (X, Y) = currin.sample([1, 1000])[1:], currin.test_set(500)
    model = vf.NystromCoKriging(data, 50, base_points=strategy)
    model.fit()
    missed = model.unexplained_variance[0] * data[0][1].var()
    assert model.noise_variances[0, 0] > 0.09 * missed
    mean, variance = model.predict_y(X)
    assert np.mean(np.abs(mean - Y) < 1.96 * np.sqrt(variance)) > 0.7
