"""A NaN output is a run without that result."""

import warnings

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import gpflow_vf as vf
from gpflow_vf.plotting import plot_leave_one_out, plot_slice

from .. import reference
from ..toy import X_TEST, assert_same, build, each_kind, moments, sample, two_high, two_low

pytestmark = [pytest.mark.usefixtures("untraced"), pytest.mark.filterwarnings("ignore:Y has NaN")]


def failing(functions, *cells):
    data = sample(*functions)
    for t, *cell in cells:
        data[t][1][tuple(cell)] = np.nan
    return data


def dropped(data):
    return [(X[np.isfinite(y)], y[np.isfinite(y)]) for X, y in data]


ONE = failing((), (0, 3), (0, 7), (1, 2))
TWO = failing([(two_low, two_high)], (0, 3, 0), (1, 2, 1), (1, 5))


@each_kind
def test_it_is_as_if_the_row_were_not_there(kind):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = build(kind, ONE, normalize=False, **{"nest": False} if kind == "blackbox" else {})
    assert [str(w.message)[:90] for w in caught if w.category is UserWarning] == [
        "Y has NaN in some rows: 2 of 40 at level 0 (the first is row 3), 1 of 12 at level 1 (the f"
    ]
    clean = build(
        kind, dropped(ONE), normalize=False, **{"nest": False} if kind == "blackbox" else {}
    )
    assert_same(moments(model), moments(clean))
    assert_allclose(model.log_marginal_likelihood(), clean.log_marginal_likelihood())
    left_out = np.array(model.leave_one_out())
    assert_same(np.delete(left_out, 2, axis=1), np.array(clean.leave_one_out()))
    assert_same(left_out[:, 2:3], np.array(clean.predict_y(ONE[1][0][2:3])))
    assert [level.failed_runs for level in model.fit(search=False).levels] == [2, 1]


def test_masked_and_missing_cells_are_failed_runs_too():
    (X, y), expected = ONE[1], moments(vf.CoKrigingGPR(ONE))
    for Y in (np.ma.masked_invalid(y), [None if np.isnan(v) else v for v in y]):
        assert_same(moments(vf.CoKrigingGPR([ONE[0], (X, Y)])), expected)


def dense(model, data, p):
    """The model's own parameters, on the rows that have output p."""
    kernels = [
        reference.squared_exponential(k.variance.numpy(), k.lengthscales.numpy())
        for k in model.kernels
    ]
    means = [
        lambda X, t=t: np.full((len(X), 1), t.mean_function.c.numpy()[p]) for t in model.levels
    ]
    prior = reference.Prior(
        kernels, means, [model.rho[0].numpy()], model.noise_variances[:, p], [True, False]
    )
    return reference.Exact(
        prior, [(X, y[:, None]) for X, y in dropped([(X, Y[:, p]) for X, Y in data])]
    )


def test_each_output_keeps_all_its_own_rows_under_shared_parameters():
    model, data = vf.CoKrigingGPR(TWO, normalize=False, noise_variances=[1.0, 2.0]), list(TWO)
    for step in ("built", "changed", "updated"):
        if step == "changed":
            model.kernel = gpflow.kernels.SquaredExponential(50.0, [0.4, 0.6])
            model.mean_function.c.assign([3.0, -8.0])
        if step == "updated":
            X, Y = X_TEST[-2:], two_low(X_TEST[-2:]) * [[1, np.nan], [1, 1]]
            model.update(X, Y, fidelity=0)
            data[0] = np.vstack([data[0][0], X]), np.vstack([data[0][1], Y])
        columns = [dense(model, data, p) for p in range(2)]
        mean, covariance = model.predict_f(X_TEST[:4], full_cov=True)
        for p, column in enumerate(columns):
            assert_allclose(mean[:, p : p + 1], column.predict(X_TEST[:4])[0], rtol=1e-6)
            assert_allclose(covariance[p], column.predict(X_TEST[:4])[1], rtol=1e-6, atol=1e-8)
        assert_allclose(model.log_marginal_likelihood(), sum(c.log_likelihood() for c in columns))


def test_optimisers_reach_the_shared_parameters():
    model = vf.CoKrigingGPR(TWO)
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    slope = tape.gradient(loss, model.rho[0].unconstrained_variable)
    assert_allclose(model.training_loss_closure(compile=True)(), loss)
    model.rho[0].assign(model.rho[0] + 1e-6)
    assert_allclose((model.training_loss() - loss) / 1e-6, slope, rtol=1e-3)


@each_kind
def test_several_outputs_work_everywhere(kind):
    model = build(
        kind, TWO, two_low, known_noise=[None, np.r_[np.full(5, 1e-4), np.nan, np.zeros(6)]]
    )
    model.fit(search=False)
    assert np.isfinite(model.leave_one_out(all_levels=kind == "exact")).all()
    assert len(vf.suggest(model, X_TEST, [1, 5], 2).X) == 2
    assert "of 10 in" in plot_leave_one_out(model, output=1).get_legend().get_texts()[0].get_text()
    assert np.isfinite(plot_slice(model, output=1).get_ylim()).all()
    assert_same(moments(gpflow.utilities.freeze(model)), moments(model))


def test_base_points_that_only_one_output_needs_are_the_same_in_a_copy():
    model = vf.NystromCoKriging(failing([(two_low, two_high)], (1, 2, 1), (1, 3, 1)), 10)
    moments(model)
    model.kernel.lengthscales.assign([0.05, 3.0])
    assert_same(moments(gpflow.utilities.deepcopy(model)), moments(model))


def test_outputs_that_never_succeed_together():
    data = failing([(two_low, two_high)], (1, slice(0, 6), 0), (1, slice(6, 12), 1))
    model = vf.CoKrigingGPR(data)
    model.fit(search=False)
    for p, rows in enumerate((slice(6, 12), slice(0, 6))):
        assert np.isfinite(model.predict_mean(data[1][0][rows])[:, p]).all()


def test_per_output_warns_once_and_drops_by_column():
    with pytest.warns(UserWarning, match="failed runs") as caught:
        model = vf.per_output(TWO, normalize=False)
    assert len(caught) == 1
    for p in range(2):
        clean = vf.CoKrigingGPR(dropped([(X, Y[:, p]) for X, Y in TWO]), normalize=False)
        assert_same(moments(model)[..., p : p + 1], moments(clean))


def test_a_level_without_any_result_is_refused():
    with pytest.raises(ValueError, match="level 0 has NaN in every row of output 1"):
        vf.CoKrigingGPR(failing([(two_low, two_high)], (0, slice(None), 1)))
