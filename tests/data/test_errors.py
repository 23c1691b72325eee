"""Mistakes get an error that names the cause and, where it has one, the place."""

import re

import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpflow_vf as vf

from ..toy import X_TEST, build, each_kind, high, low, moments, sample, two_high, two_low

(XL, YL), (XH, YH) = DATA = sample()


def raises(text, error=ValueError):
    return pytest.raises(error, match=re.escape(text))


def with_cell(array, index, value, dtype=float):
    array = array.astype(dtype)
    array[index] = value
    return array


def frame(X, names="ab"):
    return pd.DataFrame(X, columns=list(names))


BAD_TOP_LEVELS = {
    "X of level 1 has NaN at row 3, column 1": (with_cell(XH, (3, 1), np.nan), YH),
    "Y of level 1 has an infinite value at row 5, column 0": (XH, with_cell(YH, 5, -np.inf)),
    "X of level 1 has NaN at row 2": (np.ma.masked_array(XH, XH[2, 0] == XH), YH),
    "X of level 1 has NaN at row 7": (with_cell(XH, (7, 0), None, object).tolist(), YH),
    "NaN at row 4, column 1 ('b')": (frame(with_cell(XH, (4, 1), np.nan)), YH),
    "row 4, column 1 ('b'), counting from 0, holds '1,5'": (
        frame(with_cell(XH, (4, 1), "1,5", object)),
        YH,
    ),
    "row 6, column 0 ('a')": (frame(with_cell(XH, (6, 0), np.nan)).astype("Float64"), YH),
    "X of level 1 is empty": (XH[:0], YH[:0]),
    "At level 1, X has 12 rows but Y has 11": (XH, YH[1:]),
    "X of level 1 has the shape (12, 1), but needs [rows, 2]": (XH[:, :1], YH),
    "X of level 1 has the shape (2, 12), but needs [rows, 2]": (XH.T, YH),
    "Y of level 1 has the shape (12, 2), but needs [rows, 1]": (XH, XH),
    "X of level 1 must have the shape [rows, columns]": (XH[None], YH),
    "rows differ in length": ([[0.0, 1.0], [2.0]], YH[:2]),
    "Y of level 1 must be a rectangular table of real numbers": (XH, YH + 1j),
    "X of level 1 repeats a column name": (frame(XH, "aa"), YH),
    "same row labels in different orders": (frame(XH), pd.Series(YH)[::-1]),
}


@each_kind
@pytest.mark.parametrize("message", BAD_TOP_LEVELS)
def test_bad_rows(kind, message):
    with raises(message):
        build(kind, [DATA[0], BAD_TOP_LEVELS[message]])


@each_kind
def test_a_refused_update_changes_nothing(kind):
    model = build(kind, noise="shared")
    expected = moments(model)
    for message, rows in BAD_TOP_LEVELS.items():
        with raises(message):
            model.update(*rows)
    with raises("rows 0 and"):
        model.update(XL[:1], YL[:1] + 1, fidelity=0)
    assert_array_equal(moments(model), expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "got no levels"),
        ((XL, YL), "Write [(X, Y)] for a single level"),
        ({"low": DATA[0]}, "list of (X, Y) pairs"),
        ([(frame(XL), YL), (frame(XH, "ac"), YH)], "['a', 'c'], but the model has ['a', 'b']"),
    ],
)
def test_bad_data(data, message):
    with raises(message):
        vf.CoKrigingGPR(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernels": gpflow.kernels.Matern52()}, "kernels needs one entry per level"),
        ({"kernels": [None, gpflow.kernels.Matern52]}, "kernel of level 1 must be a single gpflow"),
        ({"kernels": [gpflow.kernels.RBF(1, [1, 1, 1]), None]}, "3 lengthscales for 2 inputs"),
        ({"kernels": [gpflow.kernels.RBF(active_dims=[2]), None]}, "kernel of level 0"),
        ({"mean_functions": [None, gpflow.functions.Constant([0, 0])]}, "mean function of level 1"),
        ({"rho": [1, 2]}, "rho needs one entry per link"),
        ({"rho": np.nan}, "rho of level 1 must be one finite number"),
        ({"noise_variances": [0.1, -1]}, "noise_variances[1] is a variance"),
        ({"noise": "white"}, "noise must be one of 'auto', 'shared', 'independent'"),
        ({"link": "cubic"}, "link must be one of"),
        ({"backend": "gpu"}, "backend must be one of"),
        ({"normalize": "no"}, "normalize must be True or False"),
        ({"priors": {"lengthscale": None}}, "priors must be"),
        ({"priors": {"rho": 1.0}}, "A prior must be a TensorFlow Probability distribution"),
        ({"known_noise": [None, np.ones(3)]}, "one variance for each of 12 rows"),
        ({"known_noise": [None, -0.1]}, "known_noise of level 1 is negative"),
        ({"known_noise": [0.1, None], "noise": "shared"}, "it has known noise"),
        ({"num_base_points": 0}, "num_base_points must be a positive integer"),
        ({"base_points": "kmeans"}, "base_points must be one of"),
        ({"base_points": np.ones((5, 3))}, "base_points has the shape (5, 3)"),
        ({"method": "joint", "link": "nonlinear"}, "method='joint' needs linear links"),
        ({"executor": 4}, "executor must be a concurrent.futures.Executor"),
        (
            {"kernel": None},
            "NystromCoKriging.__init__() got an unexpected keyword argument 'kernel'",
        ),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_bad_options(options, message):
    with raises(message, (ValueError, TypeError)):
        vf.NystromCoKriging(DATA, **options)


@each_kind
def test_bad_queries(kind):
    model = build(kind, [(frame(X), Y) for X, Y in DATA])
    calls = {
        "A single point is [1, 2]": lambda: model.predict_f(X_TEST[0]),
        "chosen by `fidelity`": lambda: model.predict_f(np.ones((4, 3))),
        "NaN at row 2, column 0 ('a')": lambda: model.predict_y(with_cell(XH, (2, 0), np.nan)),
        "but the model has ['a', 'b']": lambda: model.predict_mean(frame(XH, "xy")),
        "fidelity must be an integer from 0": lambda: model.predict_f(XH, fidelity=2),
        "one row of Y_low for each": lambda: model.predict_f_given_low(XH, YH[:1]),
        "one row of Y for each": lambda: model.predict_log_density((XH, YH[:1])),
        "precompute_cache must be": lambda: model.posterior("disk"),
        "num_draws must be a positive integer": lambda: model.averaged_posterior(num_draws=0),
    }
    for message, call in calls.items():
        with raises(message):
            call()


def test_bad_calls_of_functions():
    calls = {
        "needs two levels or more": lambda: vf.BlackboxCoKriging(DATA[:1], low),
        "two levels or more": lambda: vf.per_output(vf.BlackboxCoKriging, DATA[:1], low),
        "blackbox must be a function": lambda: vf.BlackboxCoKriging(DATA, YL),
        "nest must be True or False": lambda: vf.BlackboxCoKriging(DATA, low, nest="no"),
        "per_output takes a model class": lambda: vf.per_output(build("exact"), DATA),
        "per_output takes a model": lambda: vf.per_output(build("exact")),
        "use per_output": lambda: vf.CoKrigingGPR(sample((two_low, two_high)), link="nonlinear"),
        "none left out": lambda: vf.split_levels([[0.5, 0], [0.5, 2]], [1, 2]),
        "last column of X is the level": lambda: vf.split_levels(XH, YL),
        "predicted has the shape (12, 1)": lambda: vf.rrms(YH, YL),
        "Column 0 of true is constant": lambda: vf.rrms(YH, np.ones(12)),
        "pass the mean alone": lambda: vf.rrms(build("exact").predict_f(XH), YH),
    }
    for message, call in calls.items():
        with raises(message, (ValueError, TypeError)):
            call()


def test_too_many_rows_for_an_exact_model_names_the_remedy():
    X = np.random.default_rng(0).random((1_000_000, 1))
    with raises("Use NystromCoKriging", MemoryError):
        vf.CoKrigingGPR([(X, X)])


def test_known_noise_shared_by_outputs_of_different_sizes_warns():
    with pytest.warns(UserWarning, match="use per_output"):
        vf.CoKrigingGPR(sample((two_low, two_high)), known_noise=[None, 0.01])


def test_rrms():
    true = high(X_TEST)
    assert vf.rrms(true[:, None], true) == 0
    assert vf.rrms(np.full(25, true.mean()), true) == pytest.approx(1)
    assert vf.rrms(frame(XH)[["b", "a"]], frame(XH)) == 0
