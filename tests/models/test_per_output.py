"""`per_output` is one model per column, behind the interface of a single model."""

import pickle

import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf

from ..toy import X_TEST, build, each_kind, moments, sample, two_high, two_low, values

DATA = sample((two_low, two_high))
ARGUMENTS = {
    "exact": (vf.CoKrigingGPR, DATA),
    "nystrom": (vf.NystromCoKriging, DATA, 25),
    "blackbox": (vf.BlackboxCoKriging, DATA, two_low),
}


def columns(kind):
    return [
        build(kind, [(X, Y[:, p]) for X, Y in DATA], lambda X, p=p: two_low(X)[:, p])
        for p in range(2)
    ]


@each_kind
def test_it_equals_separate_models(kind):
    model, separate = vf.per_output(*ARGUMENTS[kind]), columns(kind)
    X, Y = X_TEST[:2] / 2, two_high(X_TEST[:2] / 2)
    for p, single in enumerate(separate):
        for each in (single, model.models[p]):
            each.rho[0].assign(2.0 - p)
        single.update(X, Y[:, p])
    model.update(X, Y)
    for call in (
        lambda m: m.predict_f(X_TEST),
        lambda m: m.posterior().predict_y(X_TEST, fidelity=0),
        lambda m: m.leave_one_out(),
        lambda m: m.noise_variances,
    ):
        assert_allclose(call(model), np.concatenate([call(m) for m in separate], -1), rtol=1e-12)
    assert_allclose(model.training_loss(), sum(m.training_loss() for m in separate))
    assert_array_equal(model.unexplained_variance > 0, [kind == "nystrom", False])
    assert_array_equal(model.level_data[1][1][-2:], Y)


def test_columns_with_opposite_rho_are_both_learnt():
    model = vf.per_output(DATA)
    report = model.fit()
    assert [output.levels[1].rho for output in report.outputs] == pytest.approx([2, -0.5], rel=0.1)
    assert vf.rrms(model.predict_mean(X_TEST), two_high(X_TEST)) < 0.02


def test_gpflows_shapes():
    model, X = vf.per_output(DATA), X_TEST[:12].reshape(3, 4, 2)
    assert model.predict_f(X)[1].shape == (3, 4, 2)
    assert model.predict_f(X, full_output_cov=True)[1].shape == (3, 4, 2, 2)
    assert model.predict_f(X[0], True, True)[1].shape == (4, 2, 4, 2)
    assert model.predict_f_samples(X[0], 5).shape == (5, 4, 2)
    assert model.predict_log_density((X[0], two_high(X[0]))).shape == (4,)
    full = model.predict_f(X[0], full_cov=True)[1]
    assert_allclose(np.einsum("pnn->np", full), model.predict_f(X[0])[1], rtol=1e-6)


def test_each_column_trains_its_own_copy_of_a_kernel():
    kernel = gpflow.kernels.SquaredExponential()
    model = vf.per_output(DATA, kernels=[None, kernel])
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, compile=False, options={"maxiter": 2}
    )
    assert len({float(m.kernel.variance.numpy()) for m in model.models} - {1.0}) == 2
    assert kernel.variance.numpy() == 1.0


@each_kind
def test_copies(kind):
    model = vf.per_output(*ARGUMENTS[kind])
    expected = moments(model)
    assert_array_equal(moments(pickle.loads(pickle.dumps(model))), expected)
    assert_array_equal(moments(gpflow.utilities.freeze(model)), expected)
    gpflow.utilities.deepcopy(model).update(X_TEST[:1], two_high(X_TEST[:1]))
    assert_array_equal(moments(model), expected)


def test_the_blackbox_runs_once_for_all_columns():
    batches = []

    def solver(X):
        batches.append(len(X))
        return two_low(X)

    model = vf.per_output(vf.BlackboxCoKriging, DATA, blackbox=solver)
    model.predict_f(X_TEST)
    model.update(X_TEST[:3], two_high(X_TEST[:3]))
    assert batches == [12, 25, 3]


def test_known_noise_for_each_output():
    noise = np.outer(np.linspace(1, 2, 12), [0.01, 9.0])
    model = vf.per_output(DATA, known_noise=[None, noise])
    for p in range(2):
        single = build("exact", [(X, Y[:, p]) for X, Y in DATA], known_noise=[None, noise[:, p]])
        assert_array_equal(moments(model)[..., p : p + 1], moments(single))


def test_column_names_reach_each_columns_model():
    def frame(X):
        return pd.DataFrame(X, columns=["a", "b"])

    data, Z = [(frame(X), Y) for X, Y in DATA], DATA[0][0][:25]
    model = vf.per_output(vf.NystromCoKriging, data, base_points=frame(Z)[["b", "a"]])
    assert_allclose(model.models[1].base_points[0], Z)
    assert_array_equal(moments(model.models[1], frame(X_TEST)[["b", "a"]]), moments(model)[..., 1:])


def test_a_failure_in_a_later_column_undoes_the_earlier_ones():
    def fail(*_, **__):
        raise KeyboardInterrupt

    model = vf.per_output(DATA)
    before, expected = values(model), moments(model)
    model.models[1]._fit = model.models[1]._add = fail
    for action in (model.fit, lambda: model.update(X_TEST, two_high(X_TEST))):
        with pytest.raises(KeyboardInterrupt):
            action()
        np.testing.assert_equal(values(model), before)
        assert_array_equal(moments(model), expected)
