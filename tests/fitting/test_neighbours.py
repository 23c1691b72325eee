"""What `fit` makes of neighbours, and that the other features follow."""

import copy
import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf

from ..toy import X_TEST, sample

pytestmark = pytest.mark.slow


def low(X):
    return np.sin(19 * X[:, 0]) * np.cos(17 * X[:, 1]) + X[:, 0]


def high(X):
    return 2 * low(X) + X[:, 1]


DATA = sample((low, high), (600, 12))


def new(data=DATA, **options):
    return vf.NystromCoKriging(data, 20, **options)


@functools.cache
def fitted():
    model = new()
    return model, model.fit()


def assert_same(model, other):
    for got, wanted in zip(model.predict_f(X_TEST), other.predict_f(X_TEST), strict=True):
        assert_allclose(got, wanted, rtol=1e-4, atol=1e-9)


def test_neighbours_resolve_what_base_points_miss():
    model, report = fitted()
    X = np.random.default_rng(2).random((500, 2))
    mean, variance = (part.numpy()[:, 0] for part in model.predict_f(X))
    assert vf.rrms(mean, high(X)) < 0.01
    assert np.mean((mean - high(X)) ** 2 < 3.84 * variance) > 0.85
    assert_allclose(model.rho[0].numpy(), 2, rtol=0.01)
    before, after = report.levels[0].held_out_errors
    assert before > 0.3 and after < 0.01
    assert [level.neighbours for level in report.levels] == [100, 0]
    assert "100 neighbours" in str(report)
    assert vf.rrms(model.leave_one_out()[0], DATA[1][1]) < 0.01


def test_far_from_the_rows_the_variance_is_large():
    variance = fitted()[0].predict_f([[0.5, 0.5], [5.0, 5.0]], fidelity=0)[1]
    assert variance[0] < 1e-4 and variance[1] > 0.01


def test_auto_declines_on_noise_and_then_changes_nothing():
    ((X, y),) = sample([lambda X: X[:, 0] ** 2 + X[:, 1]], [200])
    data = [(X, y + np.random.default_rng(0).normal(0, 0.2, len(y)))]
    auto, none = new(data), new(data, num_neighbours=0)
    assert "neighbours are off" in str(auto.fit())
    assert none.fit().levels[0].held_out_errors is None
    assert_array_equal(auto.predict_f(X_TEST), none.predict_f(X_TEST))


def test_auto_means_none_without_a_search():
    model = new(sample([low], [100]))
    assert_array_equal(
        model.predict_mean(X_TEST), new(sample([low], [100]), num_neighbours=0).predict_mean(X_TEST)
    )
    assert model.fit(search=False).levels[0].neighbours == 0


@pytest.mark.usefixtures("untraced")
def test_categories_stay_apart_however_close_their_codes_are():
    X, kind = np.random.default_rng(0).random((800, 2)), np.arange(800) % 2
    y = np.sin(15 * X[:, 0] + 2 * kind) * np.cos(11 * X[:, 1])
    model = new([(np.c_[X, 0.001 * (1 + kind)], y)], num_neighbours=30, categorical=2)
    assert model.fit(search=False).levels[0].held_out_errors[1] < 0.02


def test_copies_predict_the_same(tmp_path):
    model = fitted()[0]
    vf.save(model, tmp_path / "model")
    restored, assigned = new(), new()
    tf.train.Checkpoint(restored).read(tf.train.Checkpoint(model).write(tmp_path / "checkpoint"))
    gpflow.utilities.multiple_assign(assigned, gpflow.utilities.parameter_dict(model))
    copies = [pickle.loads(pickle.dumps(model)), gpflow.utilities.freeze(model)]
    for other in (vf.load(tmp_path / "model"), restored, assigned, *copies):
        assert_same(other, model)


def test_a_traced_variable_posterior_follows_fit_and_update(tmp_path):
    ((X, y),) = sample([low], [700])
    np.save(tmp_path / "X", X)
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = new([(X[:600], y[:600])], executor=ThreadPoolExecutor(2))
    posterior = model.posterior("variable")
    predict = tf.function(lambda: posterior.predict_mean(X_TEST))
    for change in (lambda: None, model.fit, lambda: model.update(X[600:], y[600:])):
        change()
        posterior.update_cache()
        assert_allclose(predict(), model.predict_mean(X_TEST), atol=1e-7)
    assert vf.rrms(predict(), low(X_TEST)) < 0.01
    assert_same(model.averaged_posterior(), model)


def test_the_saved_model_has_the_same_values_and_their_gradient(tmp_path):
    model = new(sample([low], [200]), num_neighbours=15)
    served = tf.saved_model.load(vf.export_saved_model(model, tmp_path)).signatures
    answer = served["serving_default"](x=X_TEST)
    assert_allclose([answer["mean"], answer["variance"]], model.predict_f(X_TEST), atol=1e-10)
    step = np.array([1e-7, 0])
    rise = model.predict_mean(X_TEST + step) - model.predict_mean(X_TEST - step)
    slope = served["predict_gradient"](x=X_TEST)["gradient"][:, :, 0]
    assert_allclose(slope, rise / 2e-7, atol=1e-4)


def test_under_a_blackbox_the_top_level_has_neighbours():
    def cheap(X):
        return np.exp(X[:, 0] + X[:, 1])

    def top(X):
        return 2 * cheap(X) + low(X)

    model = vf.BlackboxCoKriging(
        sample((cheap, top), (200, 300)),
        cheap,
        num_base_points=20,
        num_neighbours=40,
        rho=[2.0],
        link="linear",
        kernels=[gpflow.kernels.SquaredExponential() for _ in range(2)],
    )
    assert [level.neighbours for level in model.fit(search=False).levels] == [40, 40]
    assert vf.rrms(model.predict_mean(X_TEST), top(X_TEST)) < 0.05


def test_suggest_asks_for_cheap_rows_where_neighbours_are_least_sure():
    model = copy.deepcopy(fitted()[0])
    candidates = np.r_[X_TEST, [[0.999, 0.001]]]
    variance = model.predict_f(candidates, fidelity=0)[1]
    picked = vf.suggest(model, candidates, [1, np.inf], reference=X_TEST + 0.01)
    assert_array_equal(picked.X[0], candidates[np.argmax(variance)])


@pytest.mark.parametrize("value", [-1, 1, 2.5, True, "many", None])
def test_bad_counts_are_refused(value):
    with pytest.raises(ValueError, match="num_neighbours must be"):
        new(num_neighbours=value)


def test_neighbours_need_layered_base_points():
    with pytest.raises(ValueError, match="method='layered'"):
        new(num_neighbours=10, method="joint")
    with pytest.raises(ValueError, match="num_base_points too"):
        vf.BlackboxCoKriging(DATA, low, num_neighbours=10)
