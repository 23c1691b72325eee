"""Untidy input gives the same answer as clean input."""

import warnings

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf
from gpflow_vf._fitting.staged import StagedFit
from gpflow_vf._numerics.tracing import op_by_op

from ..toy import (
    X_TEST,
    assert_same,
    build,
    each_kind,
    high,
    low,
    moments,
    sample,
    shared_fit,
    two_high,
    two_low,
    values,
)

(XL, YL), (XH, YH) = DATA = sample()
TRUE = high(X_TEST)[:, None]
# Round-off can send a search along another path, so two fits of one problem agree only as well as
# each knows the function: here to a hundredth of its spread.
FIT_TOLERANCE = 0.01

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("untraced")]


def fit(kind, data, *arguments, **options):
    model = build(kind, data, *arguments, **options)
    model.fit()
    return model


def error(model, X=X_TEST, true=TRUE):
    """The RRMS, once the variances are seen to be sound at test and training inputs."""
    everywhere = np.vstack([X, *(inputs for inputs, _ in model.level_data)])
    for level in range(model.num_levels):
        assert np.all(moments(model, everywhere, fidelity=level)[1] >= 0)
    return vf.rrms(model.predict_f(X)[0], true)


def clean(kind):
    return moments(shared_fit(kind))


def assert_like_clean(kind, mean):
    assert vf.rrms(mean, clean(kind)[0]) < FIT_TOLERANCE


@each_kind
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda A: A.astype(np.int32),
        lambda A: A.astype(np.uint8),
        lambda A: A.astype(np.float32),
        lambda A: A.astype(">f8"),
        lambda A: np.asfortranarray(A.reshape(len(A), -1)),
        tf.constant,
        lambda A: tf.Variable(A, dtype=tf.float32),
        lambda A: pd.DataFrame(A) if A.ndim == 2 else pd.Series(A),
        lambda A: pd.DataFrame(A).astype("Int64"),
    ],
)
def test_containers_and_types(kind, convert):
    def solver(X):
        return np.round(60 + 50 * low(X / 200))

    # Whole numbers below 256 are exact in every type.
    inputs = [np.round(200 * X) for X in (XL, XH, X_TEST)]
    data = [(inputs[0], solver(inputs[0])), (inputs[1], np.round(20 * YH))]
    model = build(kind, [(convert(X), convert(Y)) for X, Y in data], lambda X: convert(solver(X)))
    expected = moments(build(kind, data, solver), inputs[2])
    assert_array_equal(moments(model, convert(inputs[2])), expected)


@each_kind
def test_one_dimensional_inputs(kind):
    def solver(X):
        return np.sin(8 * X[:, 0])

    flat = [(X[:, 0], t + solver(X)) for t, (X, _) in enumerate(DATA)]
    model = build(kind, flat, solver)
    columns = build(kind, [(x[:, None], y[:, None]) for x, y in flat], solver)
    assert_array_equal(moments(model, X_TEST[:, 0]), moments(columns, X_TEST[:, :1]))


@each_kind
def test_no_test_rows(kind):
    assert moments(build(kind), X_TEST[:0]).shape == (2, 0, 1)


@each_kind
def test_the_model_neither_changes_nor_follows_the_callers_arrays(kind):
    data = sample()
    model = build(kind, data)
    np.testing.assert_equal(data, DATA)
    for X, Y in data + model.level_data:
        X[:], Y[:] = 0, 0
    assert_array_equal(moments(model), moments(build(kind)))


@each_kind
def test_frames_are_matched_by_name(kind):
    def inputs(X):
        return pd.DataFrame({"speed": X[:, 1], "angle": X[:, 0]})

    def outputs(Y):
        return pd.DataFrame({"drag": Y[:, 1], "lift": Y[:, 0]})

    data = sample((two_low, two_high))
    first = inputs(XL)[["angle", "speed"]], outputs(data[0][1])[["lift", "drag"]]
    frames = [first, (inputs(XH), outputs(data[1][1]))]
    model, plain = build(kind, frames, lambda X: outputs(two_low(X))), build(kind, data, two_low)
    X = X_TEST[:2] / 2
    model.update(inputs(X), outputs(two_high(X)))
    plain.update(X, two_high(X))
    assert_array_equal(moments(model, inputs(X_TEST)), moments(plain))
    assert_array_equal(moments(model.posterior(), inputs(X_TEST)), moments(plain))
    assert_array_equal(moments(model), moments(plain))
    Y = two_low(X_TEST)
    assert_array_equal(
        model.predict_f_given_low(inputs(X_TEST), outputs(Y)), plain.predict_f_given_low(X_TEST, Y)
    )


def test_a_lone_output_may_be_named_after_its_solver():
    data = [(XL, pd.DataFrame({"coarse": YL})), (XH, pd.DataFrame({"fine": YH}))]
    assert_array_equal(moments(build("exact", data)), moments(build("exact")))


@pytest.mark.parametrize(
    ("kind", "offset", "size", "factor"),
    [("exact", 1e9, 1.0, 1e6), ("nystrom", 0.0, 1e-9, 1e-9), ("blackbox", 0.0, [1e-9, 1e9], 1e6)],
)
def test_units(kind, offset, size, factor):
    def moved(X):
        return offset + X * size

    data = [(moved(X), factor * Y) for X, Y in DATA]
    model, plain = build(kind, data, lambda X: factor * low((X - offset) / size)), build(kind)
    X = moved(X_TEST)
    # Next to 1e9, float64 resolves the inputs to 1e-7.
    tolerance = 1e-5 if offset else 1e-8
    assert_same(moments(model, X) / [[[factor]], [[factor**2]]], moments(plain), tolerance)
    draws = model.predict_f_samples(X[:5], 3, seed=0) / factor
    assert_allclose(draws, plain.predict_f_samples(X_TEST[:5], 3, seed=0), atol=100 * tolerance)
    model.fit()
    assert_like_clean(kind, model.predict_f(X)[0] / factor)


def test_levels_in_different_units():
    model = fit("exact", [DATA[0], (XH, 1e6 * YH + 1e9)])
    assert_like_clean("exact", (model.predict_f(X_TEST)[0] - 1e9) / 1e6)
    assert model.rho[0].numpy() == pytest.approx(2e6, rel=0.1)


def test_a_constant_input():
    def widened(X):
        return np.c_[X, np.where(X[:, 0] < X[:, 1], 0.1 + 0.2, 0.3)]  # equal but for round-off

    model = fit("exact", [(widened(X), Y) for X, Y in DATA])
    assert_like_clean("exact", model.predict_f(np.c_[X_TEST, np.full(25, 0.3 + 1e-6)])[0])


@pytest.mark.parametrize(("kind", "value"), [("exact", 7e8), ("nystrom", 0.0), ("blackbox", 0.0)])
def test_a_constant_output(kind, value):
    def solver(X):
        return np.full(len(X), value)

    mean, variance = moments(fit(kind, [(X, solver(X)) for X, _ in DATA], solver))
    assert_allclose(mean, value, rtol=1e-6, atol=1e-6)
    assert np.all((variance >= 0) & (variance <= (1e-2 * max(value, 1)) ** 2))


def test_one_constant_level_or_column():
    mean, _ = moments(fit("exact", [DATA[0], (XH, np.full(12, 5.0))]))
    assert_allclose(mean, 5.0, atol=1e-2)

    def mean_error(data, seeds, search):
        models = {seed: build("exact", data) for seed in range(seeds)}
        for seed, model in models.items():
            model.fit(seed, search=search)
        return np.mean([error(model) for model in models.values()])

    # An average's error varies with its draws, here by a factor of 2.6 between seeds.
    for options in ((1, False), (3, True)):
        alone = mean_error(DATA[1:], *options)
        assert mean_error([(XL, np.ones(40)), DATA[1]], *options) < 2 * alone
    mean, _ = moments(fit("exact", [(X, np.c_[np.full(len(X), 5.0), Y]) for X, Y in DATA]))
    assert_allclose(mean[:, 0], 5.0, atol=1e-2)
    assert_like_clean("exact", mean[:, 1])


@pytest.mark.parametrize(
    ("kind", "gap"), [("exact", 0.0), ("exact", 1e-7), ("nystrom", 1e-13), ("blackbox", 1e-13)]
)
def test_duplicate_rows_with_equal_values(kind, gap):
    data = [(np.vstack([X, X[:6] + gap]), np.r_[Y, Y[:6]]) for X, Y in DATA]
    assert error(fit(kind, data)) < 2 * FIT_TOLERANCE


@pytest.mark.parametrize(("kind", "gap"), [("exact", 1e-13), ("nystrom", 0.0), ("blackbox", 0.0)])
def test_duplicate_rows_with_different_values_are_noise(kind, gap):
    data = [(np.vstack([X, X + gap]), np.r_[Y + 0.02, Y - 0.02]) for X, Y in DATA]
    model = fit(kind, data)
    assert error(model) < 0.05  # the noise is 0.02 of the spread, and rho doubles it
    assert_allclose(np.sqrt(model.noise_variances), 0.02, rtol=0.8)
    assert gap or model.noise_models[0] == "independent"


@pytest.mark.parametrize("kind", ["exact", "blackbox"])
def test_error_does_not_rise_on_denser_noise_free_grids(kind):
    def solver(X):
        return np.sin(8 * X[:, 0])

    def top(X):
        return 2 * solver(X) + np.cos(3 * X[:, 0])

    X, errors = X_TEST[:, :1], []
    for rows in (11, 41, 101):
        grid = np.linspace(0, 1, 2 * rows - 1)[:, None]
        model = fit(kind, [(grid, solver(grid)), (grid[::2], top(grid[::2]))], solver)
        errors.append(error(model, X, top(X)))
    # Below 1e-6 the error is that of a nugget at round-off, and no longer that of the design.
    assert errors[1] < max(errors[0], 1e-6)
    assert errors[2] < max(errors[1], 1e-6)


@pytest.mark.parametrize(
    ("kind", "rows"), [("exact", 1), ("exact", 2), ("nystrom", 3), ("blackbox", 1)]
)
def test_very_few_high_fidelity_rows(kind, rows):
    def top(X):
        return 1.1 * low(X) + 0.5

    model = fit(kind, [DATA[0], (XH[:rows], top(XH[:rows]))])
    # The shape must come from the low level: ignoring it gives 1 or more, and rho = 1 about 0.1.
    assert error(model, true=top(X_TEST)) < 0.35
    mean, variance = moments(model)
    assert np.mean(np.abs(mean[:, 0] - top(X_TEST)) < 3 * np.sqrt(variance[:, 0])) > 0.8
    assert np.isfinite(model.leave_one_out()).all()


@pytest.mark.parametrize(("kind", "sign"), [("exact", -1), ("exact", 1), ("blackbox", -1)])
def test_a_low_level_that_is_the_high_one(kind, sign):
    model = fit(kind, [(XL, sign * high(XL)), DATA[1]], lambda X: sign * high(X))
    assert model.rho[0].numpy() == pytest.approx(sign, abs=0.02)
    assert error(model) < FIT_TOLERANCE


@pytest.mark.parametrize("kind", ["exact", "blackbox"])
def test_an_unrelated_low_level_does_little_harm(kind):
    def solver(X):
        return np.cos(11 * X[:, 1] - 5 * X[:, 0])

    top = sample(sizes=(1, 20))[1]
    alone = error(fit("exact", [top]))
    assert error(fit(kind, [(XL, solver(XL)), top], solver)) < 2 * alone + FIT_TOLERANCE


@each_kind
def test_swapped_levels_warn_at_the_callers_line(kind):
    with pytest.warns(UserWarning, match="levels look swapped") as caught:
        build(kind, DATA[::-1])
    assert caught[0].filename.endswith("toy.py")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        build(kind, sample(sizes=(12, 12)))


def test_an_interrupted_fit_leaves_the_model_as_it_was(monkeypatch):
    fit_level = StagedFit.fit_level

    def interrupted(self, t):
        outcome = fit_level(self, t)
        if t == 1:
            raise KeyboardInterrupt
        return outcome

    model = build("nystrom")
    before, expected = values(model), moments(model)
    with monkeypatch.context() as patch:
        patch.setattr(StagedFit, "fit_level", interrupted)
        with pytest.raises(KeyboardInterrupt):
            model.fit()
    np.testing.assert_equal(values(model), before)
    assert_array_equal(moments(model), expected)
    with op_by_op(False):  # as the clean model was fitted, to the bit
        model.fit()
    assert_array_equal(moments(model), clean("nystrom"))


def test_a_failed_fit_leaves_the_model_as_it_was():
    model = build("exact")
    # No variance has any density under this prior.
    model.kernel.variance.prior = tfp.distributions.Uniform(np.float64(-2), np.float64(-1))
    expected = moments(model)
    with pytest.raises(np.linalg.LinAlgError, match="fit of level 1 found no parameters"):
        model.fit()
    assert_array_equal(moments(model), expected)
