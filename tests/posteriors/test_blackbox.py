"""The last-row extension and leave-one-out, against factorising again."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from .. import cases, reference
from ..cases import all_close, close, inputs, joint, make_data, marginals, pair, solver

NOISES = pytest.mark.parametrize("noise", ["shared", "independent"])
NEST = pytest.mark.parametrize("nest", [True, False])


def expanded(dense, X, t=-1):
    """Section 5 to the letter: for each point, solve with the matrix that has its low row too."""
    results = []
    for x in X[:, None]:
        known = dense.prior.shared[0] and reference.equal(x, dense.data[0][0]).any()
        results.append((dense if known else dense.with_rows(x, solver(x), 0)).predict(x, t))
    return [np.vstack(parts) for parts in zip(*results, strict=True)]


@NOISES
@NEST
@pytest.mark.parametrize("levels", [2, 3])
def test_extension_equals_the_expanded_matrix(levels, nest, noise):
    model, dense = pair("exact", make_data(levels), noise, solver, nest=nest)
    X = cases.probes(dense.data)
    close(model.log_marginal_likelihood(), dense.log_likelihood())
    for t in (0, 1) if levels == 2 else (2,):
        all_close(model.predict_f(X, fidelity=t), expanded(dense, X, t))


@NOISES
@NEST
@pytest.mark.parametrize("kind", ["exact", "nystrom"])
def test_full_cov_is_that_of_the_per_point_errors(kind, nest, noise):
    model, dense = pair(kind, None, noise, solver, nest=nest)
    X = cases.probes(dense.data)
    expected = dense.given_low(X, solver(X))
    all_close(model.predict_f(X, full_cov=True), joint(*expected))
    close(model.predict_mean(X), expected[0])


@NOISES
@pytest.mark.parametrize("kind", ["exact", "nystrom", "all-nystrom", "joint"])
def test_every_posterior_takes_low_values(kind, noise):
    model, dense = pair(kind, make_data(outputs=2), noise)
    X = cases.probes(dense.data)
    Y_low = solver(X, 0, 2)
    all_close(model.leave_one_out(), dense.leave_one_out())
    actual = model.posterior().predict_f_given_low(X, Y_low, full_cov=True)
    all_close(actual, joint(*dense.given_low(X, Y_low)))


def test_nested_shared_prediction_ignores_the_low_sample():
    data, X = make_data(), inputs(5)
    few = [tuple(A[:10] for A in data[0]), data[1]]
    all_close(*(pair(data=d, blackbox=solver)[0].predict_f(X) for d in (data, few)))


@NEST
def test_a_point_does_not_depend_on_its_batch(nest):
    model, X = pair(blackbox=solver, nest=nest)[0], inputs(6)
    X[5] = X[0]
    alone = [model.predict_f(x) for x in X[:, None]]
    all_close(model.predict_f(X), [np.vstack(parts) for parts in zip(*alone, strict=True)])


def test_one_call_per_batch():
    sizes = []

    def counted(X):
        sizes.append(len(X))
        return solver(X)

    model = pair(blackbox=counted)[0]
    assert sizes[0] == 6  # the upper inputs that level 0 lacked
    sizes.clear()
    model.predict_f(inputs(5000))
    model.predict_y(inputs(12).reshape(3, 4, 2), full_cov=True)
    model.predict_f_given_low(inputs(3), solver(inputs(3)))
    assert sizes == [5000, 12]


@NEST
def test_a_failed_row_gets_the_plain_prediction(nest):
    model, dense = pair(blackbox=solver, nest=nest)
    X = inputs(4)
    Y_low = solver(X)
    expected = marginals(*dense.given_low(X, Y_low))
    for part, plain in zip(expected, marginals(*dense.predict(X)), strict=True):
        part[1] = plain[1]
    Y_low[1] = np.nan
    with pytest.warns(RuntimeWarning, match="row 1"):
        all_close(model.predict_f_given_low(X, Y_low), expected)


@NOISES
@pytest.mark.parametrize("levels", [1, 3])
@pytest.mark.parametrize("kind", ["exact", "nystrom", "all-nystrom", "joint"])
def test_leave_one_out(kind, levels, noise):
    model, dense = pair(kind, make_data(levels, "apart"), noise)
    all_close(model.leave_one_out(), dense.leave_one_out())


@NOISES
@NEST
@pytest.mark.parametrize("levels", [2, 3])
def test_leave_one_out_uses_the_blackbox(levels, nest, noise):
    model, dense = pair("exact", make_data(levels), noise, solver, nest=nest)
    *lower, (X, Y) = dense.data
    results = [
        expanded(replace(dense, data=[*lower, (np.delete(X, i, 0), np.delete(Y, i, 0))]), X[[i]])
        for i in range(len(X))
    ]
    mean, variance = (np.vstack(parts) for parts in zip(*results, strict=True))
    all_close(model.leave_one_out(), (mean, variance + cases.NOISE[levels - 1]))


@pytest.mark.parametrize("cache", ["tensor", "variable"])
@pytest.mark.parametrize("kind", ["exact", "nystrom"])
def test_an_ill_conditioned_low_level_does_not_disturb_a_nested_model(kind, cache):
    def smooth(X):
        return np.sin(X[:, :1] + X[:, 1:])

    X_low, (X_high, Y_high), X = inputs(150, seed=0), make_data(design="apart")[1], inputs(5)
    data = [(X_low, smooth(X_low)), (X_high, Y_high)]
    model = pair(kind, data, blackbox=smooth, noise_variances=[1e-14, 1e-12])[0]
    model.kernels[0].lengthscales.assign([2.0, 2.0])
    two = cases.prior()
    prior = reference.Prior(two.kernels[1:], two.means[1:], [], [1e-12], [False])
    rest = reference.Exact(prior, [(X_high, Y_high - cases.RHO[0] * smooth(X_high))])
    mean, variance = marginals(*rest.predict(X))
    all_close(model.posterior(cache).predict_f(X), (mean + cases.RHO[0] * smooth(X), variance))


@pytest.mark.slow
def test_a_model_can_be_the_blackbox_in_a_graph_on_one_thread():
    script = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, tensorflow as tf
import gpflow_vf as vf
from gpflow_vf.problems import forrester
data, X = forrester.sample([20, 6]), tf.constant([[0.3], [0.6]], tf.float64)
for executor in (None, ThreadPoolExecutor(4)):
    inner = vf.NystromCoKriging(data[:1], 8, executor=executor)
    model = vf.BlackboxCoKriging(data, inner.predict_mean, nest=False, executor=executor)
    outer = model.posterior()
    print(np.allclose(tf.function(outer.predict_mean)(X), outer.predict_mean(X)))
"""
    result = subprocess.run(
        [sys.executable, "-c", script],
        env={**os.environ, "TF_NUM_INTEROP_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=300,  # the failure is a deadlock
    )
    assert result.stdout == "True\nTrue\n", result.stderr
