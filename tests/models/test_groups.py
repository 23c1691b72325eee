"""A default fit gives unlike outputs their own hyperparameters, and all else still works."""

import functools
import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf
from gpflow_vf._fitting import encoding
from gpflow_vf._models import encoded, factors

from ..toy import X_TEST, assert_same, build, high, low, moments, sample, values

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("untraced")]


def cheap(X):
    return np.c_[low(X), np.cos(7 * X[:, 1]), 3 * low(X) + 1]


def dear(X):
    return np.c_[high(X), -1000 * np.cos(7 * X[:, 1]) + 50 * X[:, 0], 3 * high(X)]


DATA = sample((cheap, dear))


@functools.cache
def shared_fit(kind="exact"):
    model = build(kind, DATA, cheap)
    return model, model.fit()


def fitted():
    return gpflow.utilities.deepcopy(shared_fit()[0])


@pytest.mark.parametrize("kind", ["exact", "nystrom", "blackbox"])
def test_unlike_outputs_are_fitted_apart(kind):
    model, report = shared_fit(kind)
    assert [outputs for outputs, _ in report.groups] == [(0, 2), (1,)]
    assert [group.levels[1].rho for _, group in report.groups] == pytest.approx(
        [2, -1000], rel=0.05
    )
    assert vf.rrms(model.predict_mean(X_TEST), dear(X_TEST)) < 0.01
    assert vf.rrms(model.leave_one_out()[0], DATA[1][1]) < 0.05
    assert "group 0: output 0, 2" in str(report)
    assert report.levels[1].rho == model.rho[0].numpy()
    assert model.kernel.lengthscales.shape == (2,)
    assert model.noise_variances.shape == (2, 3)


def test_many_similar_outputs_stay_together_and_an_odd_one_leaves():
    def groups(odd):
        phases = np.linspace(0, 1, 200)
        data = sample(
            [
                lambda X, t=t: (1 + t) * np.sin(4 * X[:, :1] + phases) + X[:, 1:] ** (2 + t)
                for t in (0, 1)
            ]
        )
        for t, (X, Y) in enumerate(data if odd else ()):
            Y[:, 77] = 1e-3**t * np.cos(9 * X[:, 1])
        model = vf.CoKrigingGPR(data)
        return encoding.groups(model._dataset, encoded.sizes_of(model), np.random.default_rng(0))

    assert len(groups(False)) == 1
    assert [77] in [group.tolist() for group in groups(True)]


def test_copies_and_checkpoints_predict_the_same(tmp_path):
    model, restored, assigned = shared_fit()[0], vf.CoKrigingGPR(DATA), vf.CoKrigingGPR(DATA)
    tf.train.Checkpoint(restored).restore(tf.train.Checkpoint(model).save(tmp_path / "checkpoint"))
    gpflow.utilities.multiple_assign(assigned, values(model))
    copies = (fitted(), pickle.loads(pickle.dumps(fitted())), gpflow.utilities.freeze(model))
    for other in (restored, assigned, *copies):
        assert_same(moments(other), moments(model))
    assert len(model.trainable_variables) == len(vf.CoKrigingGPR(DATA).trainable_variables)


def test_a_changed_parameter_leaves_the_gp_that_the_parameters_describe():
    model, plain = fitted(), vf.CoKrigingGPR(DATA)
    model.rho[0].assign(1.5)
    for own, other in zip(model.levels, plain.levels, strict=True):
        gpflow.utilities.multiple_assign(other, values(own))
    assert_same(moments(model), moments(plain))
    with pytest.warns(UserWarning, match="All outputs share one rho"):
        assert not model.fit(search=False).groups


def test_update_reaches_every_group_even_with_a_failed_run(tmp_path):
    model, X = fitted(), X_TEST[:2] + 0.3
    Y, before = dear(X) * [[1, 1, np.nan], [1, 1, 1]], model.predict_f(X)[1].numpy()
    with pytest.warns(UserWarning, match="failed runs"):
        model.update(X, Y)
    assert np.all((model.predict_f(X)[1].numpy() < before)[np.isfinite(Y)])
    assert vf.rrms(model.predict_mean(X_TEST), dear(X_TEST)) < 0.01
    vf.save(model, tmp_path / "model")
    assert_same(moments(vf.load(tmp_path / "model")), moments(model))


def test_samples_averages_and_suggestions():
    model = shared_fit()[0]
    assert vf.rrms(model.predict_f_samples(X_TEST, 2, seed=0)[0], dear(X_TEST)) < 0.02
    assert vf.rrms(model.averaged_posterior(num_draws=2).predict_mean(X_TEST), dear(X_TEST)) < 0.02
    assert model.predict_level_covariance(X_TEST, 0).shape == (25, 3)
    assert len(vf.suggest(model, X_TEST, [1, 5], 2).X) == 2


def test_a_graph_never_predicts_from_groups_that_no_longer_count():
    model = fitted()
    traced = tf.function(model.predict_mean)
    assert_allclose(traced(X_TEST), model.predict_mean(X_TEST), rtol=1e-4, atol=1e-3)
    model.rho[0].assign(1.5)
    with pytest.raises(tf.errors.InvalidArgumentError, match="Trace it again"):
        traced(X_TEST)


def test_a_failed_update_leaves_the_groups_as_they_were(monkeypatch):
    model, grow, calls = fitted(), factors.grow, []
    expected = moments(model)

    def failing(*arguments):
        calls.append(grow(*arguments))
        if len(calls) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(factors, "grow", failing)
    with pytest.raises(KeyboardInterrupt):
        model.update(X_TEST[:2], dear(X_TEST[:2]))
    assert_array_equal(moments(model), expected)
