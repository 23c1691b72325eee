"""The pilot's algebra, and what a default fit makes of untidy columns."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpflow_vf as vf
from gpflow_vf._fitting import encoding
from gpflow_vf._fitting.likelihood import Likelihood, Sample
from gpflow_vf._fitting.pilot import Pilot
from gpflow_vf._fitting.space import Space
from gpflow_vf._models import encoded, factors

from .. import reference
from .test_likelihood import FORMS, assert_gradient_matches_differences

pytestmark = pytest.mark.usefixtures("untraced")


def test_the_pilot_matches_dense_algebra():
    rng, owners, typical = np.random.default_rng(0), np.array([0, 1, 1]), np.array([0.5, 0.8])
    X, new, Y, low = rng.random((9, 3)), rng.random((4, 3)), *rng.normal(size=(2, 9, 2))
    pilot, z = Pilot(X, owners, typical), np.array([0.3, -0.4, 0.2, -2.0])
    at, gradient = pilot._at(z, Y, low)
    matern = reference.matern52(1.0, (typical * np.exp(z[:2] + z[2]))[owners])
    K, R = matern(X, X) + 1 + np.exp(z[3]) * np.eye(9), Y - at.rho * low
    density = reference.log_density(at.variance * K, R)
    assert at.surprise - at.loss - 9 * np.log(2 * np.pi) == pytest.approx(density)
    for rho, variance in ((0.01, 1), (-0.01, 1), (0, 1.01), (0, 0.99)):
        assert reference.log_density(variance * at.variance * K, R - rho * low) < density
    differences = [
        pilot._at(z + h, Y, low)[0].loss - pilot._at(z - h, Y, low)[0].loss
        for h in 1e-5 * np.eye(4)
    ]
    assert_allclose(gradient, np.array(differences) / 2e-5, rtol=1e-5)

    losses, alpha = pilot.solved(at, R)
    weights = np.linalg.solve(K, matern(X, new) + 1).T
    mean, C = weights @ R, matern(new, new) + 1 - weights @ (matern(X, new) + 1)
    assert losses.sum() == pytest.approx(at.loss - at.surprise)
    assert_allclose(pilot.mean(at, alpha, new), mean, rtol=1e-6)
    assert_allclose(
        pilot.second_moments(at, R, new[None]), mean @ mean.T / 2 + at.variance * C, rtol=1e-6
    )


@pytest.mark.parametrize("inputs", [3, 60])
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_loss_with_categories_and_ties_is_the_models_own(form, inputs):
    rng = np.random.default_rng(0)
    data = [
        (np.c_[rng.random((n, inputs - 1)), np.arange(n) % 3], rng.normal(size=n)) for n in (12, 7)
    ]
    model = vf.CoKrigingGPR(data, categorical=-1, noise_variances=[0.1, 0.1])
    model.kernel.likeness.positions.assign(rng.random((3, 3)))
    model.kernel.lengthscales.assign(rng.uniform(1, 5, inputs))
    space = Space(model.levels[1], encoded.sizes_of(model)[1], [])
    form = form if form.kernel in space.kernels else form._replace(kernel=space.kernels[0])
    sample = Sample.of(factors.chain_of(model).below(1), model._dataset.levels[1][:], 1)
    loss, z = (
        Likelihood(space, form, sample, False),
        space.read() + 0.3 * rng.normal(size=space.size),
    )
    assert space.size < 20
    assert_gradient_matches_differences(loss, z)
    space.write(form, loss.in_effect(z), loss.solved(z).constant)
    assert np.sum(factors.chain_of(model).blocks[1].w ** 2) == pytest.approx(
        loss.value(z).quadratic
    )


def h(X):
    return np.sin(5 * X[:, 0]) + 2 * X[:, 1] ** 2 + X[:, 0] * X[:, 1]


def cheap(X):
    return 0.8 * h(X) + 0.5 * X[:, 0] - 0.3 * np.cos(2 * X[:, 1])


def reynolds(X, _=None):
    return np.c_[X[:, 0], 10 ** (3 + 4 * X[:, 1])]


def exponential(y):
    return np.exp(3 * y)


def tables(inputs=lambda X, t: X, outputs=np.asarray, seed=0):
    low, high, test = np.split(np.random.default_rng(seed).random((372, 2)), [60, 72])
    data = [(inputs(low, 0), outputs(cheap(low))), (inputs(high, 1), outputs(h(high)))]
    return data, inputs(test, 0), outputs(h(test))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("inputs", "outputs", "expected"),
    [
        (lambda X, _: X, lambda y: y + 1.2, ((), ())),
        (reynolds, np.asarray, ((1,), ())),
        (lambda X, _: X, exponential, ((), (0,))),
        (reynolds, exponential, ((1,), (0,))),
        (
            lambda X, _: np.c_[X[:, 0], np.exp(5 * X[:, 1] ** 0.2)],
            lambda y: np.where(y == y.max(), 1e30, y + 9),
            None,
        ),
    ],
    ids=["plain", "input", "output", "both", "a sentinel"],
)
def test_logarithms_are_taken_where_they_simplify(inputs, outputs, expected, seed):
    model = vf.CoKrigingGPR(tables(inputs, outputs, seed)[0])
    found = encoding.logarithms(
        model._dataset, encoded.sizes_of(model), None, None, np.random.default_rng(0)
    )
    assert found[1] == () if expected is None else found == expected


def test_values_that_only_run_down_to_zero_stay_plain():
    X = np.random.default_rng(0).random((1000, 3))
    peak = np.exp(-60 * np.sum((X - 0.3) ** 2, axis=1)) + 0.1 * X[:, 0]
    model, rng = vf.CoKrigingGPR([(X, peak)]), np.random.default_rng(0)
    assert encoding.logarithms(model._dataset, encoded.sizes_of(model), None, None, rng) == ((), ())


def score(data, X, y, scale=np.asarray):
    model = vf.CoKrigingGPR(data)
    model.fit()
    lower, upper = np.array(model.predict_interval(X))[..., 0]
    assert np.mean((lower <= y) & (y <= upper)) >= 0.88
    return vf.rrms(scale(model.predict_mean(X)), scale(y))


@functools.cache
def clean(seed):
    return score(*tables(seed=seed))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"inputs": reynolds},
        {"inputs": lambda X, t: np.c_[X, np.full(len(X), np.float32(0.3) if t else 0.3)]},
    ],
    ids=["Reynolds number", "float32 constant"],
)
def test_untidy_columns_come_within_ten_times_of_clean_ones(options):
    assert score(*tables(**options)) < 10 * clean(0)
    assert clean(0) < 0.002


@pytest.mark.slow
@pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="The exponential magnifies the error at the largest values: see docs/pitfalls.md.",
)
def test_exponential_outputs_come_within_ten_times_of_clean_ones():
    for seed in range(10):
        assert score(*tables(outputs=exponential, seed=seed)) < 10 * clean(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_exponential_outputs_have_the_clean_error_in_their_logarithm(seed):
    untidy = tables(outputs=exponential, seed=seed)
    assert score(*untidy, scale=np.log) < 10 * clean(seed)


@pytest.mark.slow
def test_a_cheap_level_of_one_input_under_three():
    low, high, test = np.split(np.random.default_rng(0).random((380, 3)), [60, 80])

    def frame(X):
        return pd.DataFrame(X, columns=list("abc")[: X.shape[1]])

    top, rest = (frame(high), h(high) + high[:, 2]), (frame(test), h(test) + test[:, 2])
    twin = score([(frame(low), np.sin(5 * low[:, 0])), top], *rest)
    assert score([(frame(low[:, :1]), np.sin(5 * low[:, 0])), top], *rest) < 10 * twin < 0.01


@pytest.mark.slow
def test_the_few_that_matter_are_found_among_many_inputs():
    low, high, test = np.split(np.random.default_rng(0).random((630, 200)), [300, 330])
    model = vf.CoKrigingGPR([(low, cheap(low)), (high, h(high))])
    assert "all 200 inputs: lengthscales tied" in str(model.fit())
    assert set(np.argsort(model.kernels[0].lengthscales.numpy())[:2]) == {0, 1}
    assert vf.rrms(model.predict_mean(test), h(test)) < 0.05
