"""Caches: what they keep, when they follow the model, and what they spare."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.posteriors import AbstractPosterior, PrecomputeCacheType
from scipy.linalg import lapack

import gpflow_vf as vf

from .. import cases, reference
from ..cases import all_close, close, inputs, marginals, pair, solver

X = inputs(5)
ANY_ROWS = [tf.TensorSpec([None, 2], tf.float64)]


def expected(dense):
    return marginals(*dense.predict(X))


def change_parameters(model, dense):
    model.kernels[0].lengthscales.assign([0.3, 0.2])
    dense.prior.kernels[0] = reference.squared_exponential(cases.VARIANCES[0], [0.3, 0.2])
    model.rho[0].assign(0.6)
    dense.prior.rho = [0.6]


@pytest.mark.parametrize("cache", ["tensor", "variable", PrecomputeCacheType.VARIABLE])
@pytest.mark.parametrize("kind", ["exact", "nystrom"])
def test_a_posterior_keeps_its_state_until_update_cache(kind, cache):
    model, dense = pair(kind)
    posterior, before = model.posterior(cache), expected(dense)
    assert isinstance(posterior, AbstractPosterior)
    change_parameters(model, dense)
    model.update(X[:2] / 2, solver(X[:2] / 2, 1))
    after = expected(dense.with_rows(X[:2] / 2, solver(X[:2] / 2, 1), 1))
    all_close(posterior.predict_f(X), before)
    all_close(posterior.fused_predict_f(X), after)
    posterior.update_cache()
    all_close(posterior.predict_f(X), after)


@pytest.mark.parametrize("cache", ["nocache", None, PrecomputeCacheType.NOCACHE])
def test_without_a_cache_only_the_fused_prediction_works(cache):
    model, dense = pair()
    posterior = model.posterior(cache)
    all_close(posterior.fused_predict_f(X), expected(dense))
    with pytest.raises(ValueError, match="update_cache"):
        posterior.predict_f(X)
    posterior.update_cache("tensor")
    all_close(posterior.predict_f(X), expected(dense))


def test_the_model_follows_every_kind_of_change():
    model, dense = pair()
    all_close(model.predict_f(X), expected(dense))
    change_parameters(model, dense)
    all_close(model.predict_f(X), expected(dense))
    model.likelihood.variance.assign(0.2)
    dense.prior.noise[1] = 0.2
    all_close(model.predict_f(X), expected(dense))
    model.mean_function.c.assign([2.0])
    dense.prior.means[1] = lambda X: np.full((len(X), 1), 2.0)
    all_close(model.predict_f(X), expected(dense))
    model.kernel = gpflow.kernels.Matern52(cases.VARIANCES[1], cases.LENGTHSCALES[1])
    dense.prior.kernels[1] = reference.matern52(cases.VARIANCES[1], cases.LENGTHSCALES[1])
    all_close(model.predict_f(X), expected(dense))


def test_a_traced_model_follows_its_parameters_and_refuses_stale_rows():
    model, dense = pair()
    predict = tf.function(model.predict_f, input_signature=ANY_ROWS)
    all_close(predict(X), expected(dense))
    change_parameters(model, dense)
    all_close(predict(X), expected(dense))
    model.update(X, solver(X, 1))
    with pytest.raises(tf.errors.InvalidArgumentError, match="Trace it again"):
        predict(X)


def test_repeated_predictions_neither_factorise_nor_trace(monkeypatch):
    calls = []

    class Watched(gpflow.kernels.SquaredExponential):
        def K(self, X, X2=None):
            calls.append("kernel")
            return super().K(X, X2)

    dpotrf = lapack.dpotrf
    monkeypatch.setattr(lapack, "dpotrf", lambda K, **kw: calls.append("factor") or dpotrf(K, **kw))
    model = pair(kernels=[Watched(), Watched()])[0]
    model.predict_f(X)
    assert set(calls) == {"kernel", "factor"}
    calls.clear()
    for rows in (5, 1, 9, 3000):
        model.predict_f(inputs(rows))
    model.posterior().predict_f(X)
    model.log_marginal_likelihood()
    assert calls == []


@pytest.mark.parametrize("kind", ["exact", "nystrom", "joint"])
@pytest.mark.slow
def test_a_traced_variable_posterior_follows_updates(kind):
    model, dense = pair(kind, cases.make_data(design="nested"))
    posterior = model.posterior("variable")
    predict = tf.function(posterior.predict_f, input_signature=ANY_ROWS)
    all_close(predict(X), expected(dense))
    change_parameters(model, dense)
    for t in (1, 0):
        new = inputs(3, seed=50 + t)
        model.update(new, solver(new, t), t)
        dense = dense.with_rows(new, solver(new, t), t)
        posterior.update_cache()
        all_close(predict(X), expected(dense))
    assert predict.experimental_get_tracing_count() == 1


@pytest.mark.slow
def test_a_traced_variable_posterior_follows_a_fit():
    model = vf.CoKrigingGPR(cases.make_data())
    posterior = model.posterior("variable")
    predict = tf.function(posterior.predict_f, input_signature=ANY_ROWS)
    before = predict(X)[0]
    model.fit()
    posterior.update_cache()
    assert not np.allclose(predict(X)[0], before)
    all_close(predict(X), model.predict_f(X), 1e-6)


def test_a_change_of_form_warns_that_traces_are_stale():
    model, dense = pair("nystrom", cases.make_data(design="apart"))
    posterior, new = model.posterior("variable"), dense.data[0][0][:1]
    model.update(new, solver(new, 1))  # the first nested row, which gets a block of its own
    with pytest.warns(UserWarning, match="Trace again"):
        posterior.update_cache()
    all_close(posterior.predict_f(X), expected(dense.with_rows(new, solver(new, 1), 1)))


@pytest.mark.parametrize("shape", [(0,), (3, 0), (0, 4)])
@pytest.mark.parametrize("changes", [{}, {"blackbox": solver}, {"kind": "nystrom"}])
def test_empty_batches(changes, shape):
    model, empty = pair(**changes)[0], np.zeros((*shape, 2))
    *batch, rows = shape
    all_close(model.predict_f(empty), [np.zeros((*shape, 1))] * 2)
    close(model.predict_f(empty, full_cov=True)[1], np.zeros((*batch, 1, rows, rows)))
    close(model.predict_f_samples(empty, 2), np.zeros((*batch, 2, rows, 1)))
