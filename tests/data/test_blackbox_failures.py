"""A solver that misbehaves gives an error or a warning, never a wrong number."""

import threading
from concurrent.futures import ThreadPoolExecutor

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf

from ..toy import X_TEST, assert_same, build, high, low, moments, sample, two_high, two_low


def unnested(solver, **options):
    return build("blackbox", blackbox=solver, nest=False, **options)


@pytest.mark.parametrize(
    "solver",
    [
        lambda X: low(X)[1:],
        lambda X: low(X)[None],
        lambda X: low(X)[0],
        lambda X: None,
        two_low,
        lambda X: (low(X), low(X)),
    ],
    ids=["short", "row", "scalar", "none", "wide", "pair"],
)
def test_the_wrong_shape(solver):
    with pytest.raises(ValueError, match=r"blackbox returned .* for 12 rows.*\[12, 1\] or \[12\]"):
        build("blackbox", blackbox=solver)
    with pytest.raises(ValueError, match=r"blackbox returned .* for 25 rows"):
        unnested(solver).predict_f(X_TEST)


def test_a_result_that_is_not_numbers():
    with pytest.raises(ValueError, match=r"blackbox's result .*row 0.*'diverged'"):
        build("blackbox", blackbox=lambda X: ["diverged"] * len(X))


@pytest.mark.parametrize("threads", [0, 2])
def test_an_exception_reaches_the_caller_and_the_model_survives(threads):
    def solver(X):
        if (X > 1).any():
            raise OSError("no licence")
        return low(X)

    with ThreadPoolExecutor(2) as pool:
        model = build("blackbox", blackbox=solver, executor=pool if threads else None)
        expected = moments(model)
        for call in (model.predict_f, lambda X: model.update(X, high(X))):
            with pytest.raises(OSError, match="no licence") as caught:
                call(X_TEST + 1)
            assert "The blackbox raised this" in caught.value.__notes__[0]
        assert_array_equal(moments(model), expected)
    assert_array_equal(expected, moments(build("blackbox")))


def test_a_solver_that_changes_its_argument():
    def solver(X):
        y = low(X)
        X[:] = -1
        return y

    X = X_TEST.copy()
    assert_array_equal(moments(build("blackbox", blackbox=solver), X), moments(build("blackbox")))
    assert_array_equal(X, X_TEST)


def test_a_solver_that_reuses_its_result_array():
    buffer = np.empty(1)

    def solver(X):
        buffer[:] = low(X)
        return buffer

    with ThreadPoolExecutor(1) as pool:  # 25 rows make batches of one
        actual = moments(unnested(solver, executor=pool))
    assert_array_equal(actual, moments(unnested(low)))


@pytest.mark.parametrize("gap", [np.nan, np.inf, None])
def test_failed_rows_fall_back_to_plain_cokriging(gap):
    failed = X_TEST[:, 0] > 0.6
    model = unnested(lambda X: np.where(X[:, 0] > 0.6, gap, low(X)))
    with pytest.warns(RuntimeWarning, match=f"for {failed.sum()} of 25 rows.*fall back"):
        actual = moments(model)
    assert_same(actual[:, failed], moments(build("exact"))[:, failed])
    assert_same(actual[:, ~failed], moments(unnested(low))[:, ~failed])
    with pytest.warns(RuntimeWarning, match="fall back"):
        _, covariance = model.predict_f(X_TEST, full_cov=True)
    assert_allclose(np.diag(covariance[0]), actual[1, :, 0], rtol=1e-6)


@pytest.mark.parametrize("per_output", [False, True])
def test_a_row_that_fails_in_one_column_falls_back_in_all(per_output):
    def make(cls, *arguments, **options):
        arguments = (sample((two_low, two_high)), *arguments)
        return (
            vf.per_output(cls, *arguments, **options) if per_output else cls(*arguments, **options)
        )

    model = make(vf.BlackboxCoKriging, lambda X: two_low(X) * [1, np.nan], nest=False)
    with pytest.warns(RuntimeWarning, match="25 of 25 rows"):
        assert_same(moments(model), moments(make(vf.CoKrigingGPR)))


def test_rows_that_fail_while_nesting_stay_unnested():
    XH = sample()[1][0]
    with pytest.warns(RuntimeWarning, match="3 of 12 rows.*stay unnested"):
        model = build(
            "blackbox", blackbox=lambda X: np.where(np.isin(X, XH[:3])[:, 0], np.nan, low(X))
        )
    assert len(model.level_data[0][0]) == 40 + 9
    model.fit()
    assert vf.rrms(model.predict_mean(X_TEST), high(X_TEST)) < 0.01
    with pytest.warns(RuntimeWarning, match="fall back"):
        assert_allclose(model.leave_one_out()[0][:, 0], high(XH), atol=0.1)


def slope(model, X):
    with tf.GradientTape() as tape:
        tape.watch(X)
        mean = model.predict_mean(X)
    return tape.gradient(mean, X)


def in_tensorflow(X):
    return tf.sin(4 * X[:, 0]) + X[:, 1] ** 2


@pytest.mark.parametrize(
    "solver",
    [
        low,
        lambda X: np.sin(4 * X[:, 0]) + tf.square(X[:, 1]),
        lambda X: tf.numpy_function(low, [X], tf.float64) + 0 * X[:, 0],
    ],
    ids=["numpy", "half-numpy", "numpy_function"],
)
def test_a_gradient_that_tensorflow_cannot_take_is_an_error(solver):
    with pytest.raises(TypeError, match="cannot differentiate"):
        slope(build("blackbox", blackbox=solver), tf.constant(X_TEST))


def test_it_is_an_error_in_a_graph_too():
    model = build("blackbox").posterior()
    with pytest.raises(tf.errors.InvalidArgumentError, match="cannot differentiate"):
        tf.function(lambda X: slope(model, X), autograph=False)(tf.constant(X_TEST))


def test_the_gradient_through_a_tensorflow_solver_is_right():
    model = build("blackbox", blackbox=in_tensorflow).posterior()
    steps = 1e-5 * np.eye(2)
    differences = [model.predict_mean(X_TEST + h) - model.predict_mean(X_TEST - h) for h in steps]
    assert_allclose(slope(model, tf.constant(X_TEST)), np.hstack(differences) / 2e-5, atol=1e-5)


def test_gradients_in_the_parameters_need_none_of_the_solver():
    model = build("blackbox")
    with tf.GradientTape() as tape:
        mean = model.predict_mean(X_TEST)
    assert tape.gradient(mean, model.rho[0].unconstrained_variable) != 0


def test_copies_share_a_solver_that_cannot_be_copied():
    class Solver:
        def __init__(self):
            self.lock = threading.Lock()

        def __call__(self, X):
            with self.lock:
                return low(X)

    model = build("blackbox", blackbox=Solver())
    assert_array_equal(moments(gpflow.utilities.deepcopy(model)), moments(model))
