"""Leaving out every level's rows at an input, against the dense model without them."""

import warnings
from dataclasses import replace

import gpflow
import numpy as np
import pytest

import gpflow_vf as vf
from gpflow_vf.problems import borehole, currin

from .. import cases, reference
from ..cases import all_close, make_data, marginals, pair, solver

NOISES = pytest.mark.parametrize("noise", ["shared", "independent"])


def without_each_input(dense, predict=lambda dense, x: dense.predict(x)):
    results = []
    for x in dense.data[-1][0][:, None]:
        kept = [~reference.equal(X, x)[:, 0] for X, _ in dense.data]
        data = [(X[rows], Y[rows]) for (X, Y), rows in zip(dense.data, kept, strict=True)]
        results.append(marginals(*predict(replace(dense, data=data), x)))
    mean, variance = (np.vstack(parts) for parts in zip(*results, strict=True))
    return mean, variance + cases.NOISE[len(dense.data) - 1]


@NOISES
@pytest.mark.parametrize(("levels", "design"), [(2, "nested"), (3, "partly")])
@pytest.mark.parametrize("kind", ["exact", "nystrom", "all-nystrom", "joint"])
def test_it_is_the_model_without_that_input(kind, levels, design, noise):
    model, dense = pair(kind, make_data(levels, design, 2, (24, 8, 5)), noise)
    all_close(model.leave_one_out(all_levels=True), without_each_input(dense))


@NOISES
@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("kind", ["exact", "nystrom", "all-nystrom"])
def test_a_blackbox_gives_level_0_back(kind, levels, noise):
    model, dense = pair(kind, make_data(levels, "nested", 1, (24, 8, 5)), noise, solver)
    expected = without_each_input(dense, lambda dense, x: dense.given_low(x, solver(x)))
    all_close(model.leave_one_out(all_levels=True), expected)


def test_repeats_go_together_even_when_no_row_is_left_below():
    X = cases.inputs(3)
    data = [
        (X[:1], solver(X[:1])),
        (X[[0, 1, 2, 1]], solver(X[[0, 1, 2, 1]], 1) + np.c_[[0, 0, 0, 1]]),
    ]
    with pytest.warns(UserWarning, match="swapped"):
        model, dense = pair(data=data)
    all_close(model.leave_one_out(all_levels=True), without_each_input(dense))


def test_a_nonlinear_link_is_conditioned_again():
    data = make_data(design="nested", rows=(24, 5))
    options = {"link": "nonlinear", "normalize": False}
    mean, variance = vf.CoKrigingGPR(data, **options).leave_one_out(all_levels=True)
    whole = gpflow.utilities.parameter_dict(vf.CoKrigingGPR(data, **options))
    x = data[1][0][:1]
    rest = [(X[keep], Y[keep]) for X, Y in data for keep in [~reference.equal(X, x)[:, 0]]]
    fold = vf.CoKrigingGPR(rest, **options)
    gpflow.utilities.multiple_assign(fold, whole)
    all_close((mean[:1], variance[:1]), fold.predict_y(x), 1e-6)


def test_a_row_keeps_its_known_noise_and_units():
    (X0, _), (X1, Y1) = make_data(design="apart")
    X0 = np.vstack([X0, X1[:1]])
    data = [(X0, 10 * solver(X0)), (X1, 100 * Y1)]
    model = vf.CoKrigingGPR(data, known_noise=[None, np.linspace(10, 90, len(X1))])
    every, top = model.leave_one_out(all_levels=True), model.leave_one_out()
    all_close([part[1:] for part in every], [part[1:] for part in top], 1e-6)
    assert every[1][0, 0] > top[1][0, 0]


def test_it_estimates_the_error_at_new_inputs_of_a_nested_design():
    data, (X, Y) = borehole.sample([40, 12], nested=True), borehole.test_set(300)
    model = vf.per_output(data)
    model.fit()
    error = vf.rrms(model.predict_mean(X), Y)
    assert vf.rrms(model.leave_one_out()[0], data[1][1]) < error / 100
    assert error / 4 < vf.rrms(model.leave_one_out(all_levels=True)[0], data[1][1]) < 4 * error


def test_a_blackbox_that_is_not_level_0_is_reported():
    data, cheap = currin.sample([40, 10], nested=True), currin.levels[0]
    for wrong in (lambda X: cheap(X[:, ::-1]), lambda X: 1000 * cheap(X)):
        with pytest.warns(RuntimeWarning, match="same units and order of columns"):
            vf.BlackboxCoKriging(data, wrong).leave_one_out()
    noisy = vf.BlackboxCoKriging(data, lambda X: cheap(X) + 2, noise_variances=[1.0, 0.1])
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        noisy.leave_one_out()
