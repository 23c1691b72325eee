"""One small problem for the tests of the interface. Sharing its form shares TensorFlow's graphs."""

import functools

import gpflow
import numpy as np
import pytest

import gpflow_vf as vf
from gpflow_vf._numerics.tracing import op_by_op

KINDS = ("exact", "nystrom", "blackbox")
each_kind = pytest.mark.parametrize("kind", KINDS)

X_TEST = np.random.default_rng(1).uniform(0.1, 0.9, (25, 2))


def low(X):
    return np.sin(4 * X[:, 0]) + X[:, 1] ** 2


def high(X):
    return 2 * low(X) + 0.5 * np.cos(3 * X[:, 0]) + 3


def two_low(X):
    return np.c_[low(X), 100 * np.cos(5 * X[:, 1])]


def two_high(X):
    return np.c_[high(X), -50 * np.cos(5 * X[:, 1]) + 10 * X[:, 0]]


def sample(functions=(low, high), sizes=(40, 12), seed=0):
    rng = np.random.default_rng(seed)
    inputs = [rng.random((size, 2)) for size in sizes]
    return [(X, function(X)) for X, function in zip(inputs, functions, strict=True)]


def build(kind, data=None, blackbox=low, **options):
    data = sample() if data is None else data
    if kind == "blackbox":
        return vf.BlackboxCoKriging(data, blackbox, **options)
    if kind == "nystrom":
        return vf.NystromCoKriging(data, 25, **options)
    return vf.CoKrigingGPR(data, **options)


@functools.cache
def shared_fit(kind):
    """A fitted model, for tests that do not change it."""
    model = build(kind)
    with op_by_op(False):  # whichever test comes first
        model.fit()
    return model


def fitted(kind):
    return gpflow.utilities.deepcopy(shared_fit(kind))


def moments(model, X=X_TEST, **options):
    """The mean and the variance, stacked."""
    return np.array(model.predict_f(X, **options))


def values(model):
    return {name: p.numpy() for name, p in gpflow.utilities.parameter_dict(model).items()}


def assert_same(actual, expected, tolerance=1e-8):
    """Compare stacked moments. Variances are differences of numbers as large as the mean's
    square, so that sets their round-off."""
    size = np.abs(expected[0]).max(axis=0)
    np.testing.assert_allclose(actual[0] / size, expected[0] / size, rtol=0, atol=tolerance)
    np.testing.assert_allclose(
        actual[1] / size**2, expected[1] / size**2, rtol=1e3 * tolerance, atol=1e-4 * tolerance
    )
