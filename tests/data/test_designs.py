"""Which rows are the same design: despite rounding, and at a level that lacks inputs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf
from gpflow_vf.plotting import plot_slice

from .. import reference
from ..toy import X_TEST, assert_same, build, each_kind, high, low, moments, sample

pytestmark = pytest.mark.usefixtures("untraced")

XL = sample()[0][0]
ROUGH = low(XL) + np.random.default_rng(0).normal(0, 0.1, 40)
NOISY = {"noise_variances": [0.01, 1e-4]}
each_rounding = pytest.mark.parametrize(
    "rounded",
    [
        lambda X: X.astype(np.float32),
        lambda X: np.char.mod("%.6g", X).astype(float),
        lambda X: X.round(6),
        lambda X: X * (1 + 1e-15),
    ],
    ids=["float32", "six digits", "six decimals", "last places"],
)


@each_kind
@each_rounding
def test_rounding_keeps_a_design_nested(kind, rounded):
    exact, model = (
        build(kind, [(XL, ROUGH), (X, 2 * ROUGH[:10])], **NOISY)
        for X in (XL[:10], rounded(XL[:10]))
    )
    assert_same(moments(model), moments(exact), 1e-4)
    assert len(model.level_data[0][0]) == 40  # the blackbox was not run again
    assert_array_equal(model.level_data[1][0], rounded(XL[:10]))
    if kind == "exact":
        assert_same(*(np.array(m.leave_one_out(all_levels=True)) for m in (model, exact)), 1e-4)


@each_rounding
@pytest.mark.parametrize("inputs", [2, 40])
def test_a_rounded_query_is_at_its_row(rounded, inputs):
    X = 300 * np.random.default_rng(0).random((40, inputs))
    model = vf.CoKrigingGPR([(X, ROUGH), (X[:5], ROUGH[:5])], **NOISY)
    assert_allclose(model.predict_mean(rounded(X), fidelity=0)[:, 0], ROUGH, atol=1e-4)
    assert np.min(model.predict_f(X + np.eye(inputs)[0], fidelity=0)[1]) > 0.005


def test_a_small_step_from_a_row_still_shows_the_slope():
    model = vf.CoKrigingGPR(sample())
    slopes = [
        np.diff(model.predict_mean(XL[0] + [[h, 0], [h + 1e-8, 0]])[:, 0]) / 1e-8 for h in (0, 1e-4)
    ]
    assert_allclose(*slopes, rtol=1e-2)


@pytest.mark.parametrize(("offset", "gap"), [(0.0, 1e-7), (1e9, 1e-3)])
def test_rows_that_are_really_that_close_stay_distinct(offset, gap):
    X, y = offset + np.vstack([XL, XL[:3] + gap]), np.r_[ROUGH, ROUGH[:3] + 0.3]
    model = vf.CoKrigingGPR([(X, y), (X[:3], y[:3])], noise="shared", **NOISY)
    assert_allclose(model.predict_mean(X, fidelity=0)[:, 0], y, atol=1e-6)


@pytest.mark.parametrize(
    "values", [(0.3, np.float32(0.3)), (1 / 3, 0.333333), (6543217, 6.54322e6)]
)
def test_a_constant_stays_constant(values):
    def model(values):
        return vf.CoKrigingGPR(
            [(np.c_[X, np.full(len(X), v)], y) for (X, y), v in zip(sample(), values, strict=True)]
        )

    X = np.c_[X_TEST, np.full(25, values[0])]
    assert_same(moments(model(values), X), moments(model(values[:1] * 2), X), 1e-6)


def test_two_close_settings_within_a_level_are_no_constant():
    X = np.c_[XL, 1e9 + np.arange(40) % 2]
    model = vf.CoKrigingGPR([(X, X[:, 2] - 1e9)])
    assert_allclose(model.predict_mean(X)[:, 0], X[:, 2] - 1e9, atol=0.01)


def narrow(X):
    assert X.shape[1] == 1
    return np.sin(6 * X[:, 0])


def fewer(rows=40):
    top = pd.DataFrame(np.c_[X_TEST[:12, 0], XL[:12, 1]], columns=["a", "b"])
    top.loc[8:, "b"] = [0.5, 0.5, 0.7, XL[0, 1]]
    cheap = pd.DataFrame({"b": XL[:rows, 1]})
    return [(cheap, narrow(cheap.to_numpy())), (top, high(top.to_numpy()))]


def test_a_level_with_fewer_inputs_matches_dense_algebra(monkeypatch):
    data = fewer()
    model = vf.CoKrigingGPR(data, normalize=False, **NOISY)
    (v0, l0), top = ((k.variance.numpy(), k.lengthscales.numpy()) for k in model.kernels)
    kernels = [
        reference.squared_exponential(v0, np.array([np.inf, l0[1]])),
        reference.squared_exponential(*top),
    ]
    monkeypatch.setattr(reference, "equal", lambda A, B: A[:, 1:] == B[:, 1])
    means = [lambda X: np.zeros((len(X), 1))] * 2
    prior = reference.Prior(kernels, means, [model.rho[0].numpy()], [0.01, 1e-4], [True, False])
    rows = [(XL, data[0][1][:, None]), (data[1][0].to_numpy(), data[1][1][:, None])]
    X = np.vstack([X_TEST[:3], [0.1, XL[20, 1]], [0.9, 0.5]])
    for t in (0, 1):
        mean, C = reference.Exact(prior, rows).predict(X, t)
        assert_allclose(moments(model, X, fidelity=t), [mean, np.diag(C)[:, None]], atol=1e-7)
    assert_allclose(model.log_marginal_likelihood(), reference.Exact(prior, rows).log_likelihood())


@each_kind
def test_a_level_with_fewer_inputs_works_everywhere(kind):
    model = build(kind, fewer(), narrow, **{"num_neighbours": 5} if kind == "nystrom" else {})
    assert "input 'a': missing at level 0" in str(model.fit(search=False))
    before = len(model.level_data[0][0])
    for X in (
        pd.DataFrame({"b": [0.11]}),
        [[0.12]],
        [[0.9, 0.13]],
        pd.DataFrame({"b": [0.14], "a": [3]}),
    ):
        model.update(
            X,
            np.sin(6 * np.array([0.1 + 0.01 * (len(model.level_data[0][0]) - before + 1)])),
            fidelity=0,
        )
    assert_array_equal(
        model.level_data[0][0][before:], np.c_[[np.nan] * 4, [0.11, 0.12, 0.13, 0.14]]
    )
    means = model.predict_mean([[0.0, 0.3], [1.0, 0.3]], fidelity=0)
    assert_allclose(means, np.sin(1.8), atol=1e-2)
    assert_allclose(means[0], means[1], rtol=1e-9)
    assert vf.suggest(model, X_TEST, [1, 5], 2).X.shape == (2, 2)
    assert np.isfinite(model.leave_one_out(all_levels=kind == "exact")).all()
    assert np.isfinite(plot_slice(model, along="b").get_ylim()).all()


def test_a_column_that_the_top_lacks_is_refused():
    cheap, top = fewer()
    with pytest.raises(ValueError, match=r"check the spelling of \['B'\]"):
        vf.CoKrigingGPR([(cheap[0].rename(columns={"b": "B"}), cheap[1]), top])
    with pytest.raises(ValueError, match=r"check the spelling of \['a'\]"):
        vf.CoKrigingGPR([top, cheap])
