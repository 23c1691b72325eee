"""Columns that are taken by their logarithm, against a plain model of the logarithms."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy.stats import lognorm

import gpflow_vf as vf
from gpflow_vf.plotting import plot_slice

from ..toy import X_TEST, assert_same, build, each_kind, low, moments, sample, two_high, two_low

pytestmark = pytest.mark.usefixtures("untraced")

X = X_TEST[:5]
NOISY = {"noise_variances": [0.05, 0.1]}


def spread(X):
    return np.c_[X[:, 0], 10 ** (3 + 4 * X[:, 1])]


def back(X):
    return np.c_[X[:, 0], (np.log10(X[:, 1]) - 3) / 4]


@each_kind
def test_inputs(kind):
    model = build(kind, [(spread(X), y) for X, y in sample()], lambda X: low(back(X)), log_inputs=1)
    plain = build(kind)
    assert_same(moments(model, spread(X)), moments(plain, X))
    assert (
        np.isfinite(moments(model, [[0.5, 1.0], [0.5, 0.0], [0.5, -1e3]])).all()
        or kind == "blackbox"
    )
    assert_allclose(
        back(vf.suggest(model, spread(X), [1, 3], 2).X), vf.suggest(plain, X, [1, 3], 2).X
    )
    if kind == "nystrom":
        assert_allclose(back(model.base_points[0]), plain.base_points[0], atol=1e-12)
    assert plot_slice(model, along=1).get_xscale() == "log"


@each_kind
def test_an_output_is_log_normal(kind):
    data = [(X, np.exp(y)) for X, y in sample()]
    model, plain = (
        build(kind, data, lambda X: np.exp(low(X)), log_outputs=0, **NOISY),
        build(kind, **NOISY),
    )

    def expected(mean, variance):
        return lognorm(np.sqrt(variance), scale=np.exp(mean))

    f, y = expected(*plain.predict_f(X)), expected(*plain.predict_y(X))
    assert_allclose(model.predict_f(X), f.stats(), rtol=1e-6)
    assert_allclose(model.predict_y(X), y.stats(), rtol=1e-6)
    assert_allclose(model.predict_mean(X), f.mean(), rtol=1e-6)
    assert_allclose(model.predict_interval(X, 0.8), y.interval(0.8), rtol=1e-6)
    assert_allclose(
        model.predict_log_density((X, f.ppf(0.3))), y.logpdf(f.ppf(0.3))[:, 0], atol=1e-6
    )
    assert np.all(model.predict_log_density((X, -f.mean())) == -np.inf)
    assert_allclose(model.leave_one_out(), expected(*plain.leave_one_out()).stats(), rtol=1e-5)
    given = expected(*plain.predict_f_given_low(X, low(X) + 0.1))
    assert_allclose(model.predict_f_given_low(X, np.exp(low(X) + 0.1)), given.stats(), rtol=1e-6)
    draws = [m.predict_f_samples(X, 3, seed=0) for m in (model, plain)]
    assert_allclose(np.log(draws[0]), draws[1], atol=1e-6)
    jacobian = sum(y.sum() for _, y in plain.level_data)
    assert_allclose(model.log_marginal_likelihood(), plain.log_marginal_likelihood() - jacobian)


def test_covariances_of_one_logarithm_among_two_outputs():
    plain = vf.CoKrigingGPR(data := sample((two_low, two_high)), **NOISY)
    model = vf.CoKrigingGPR(
        [(X, np.c_[np.exp(Y[:, 0]), Y[:, 1]]) for X, Y in data], log_outputs=0, **NOISY
    )
    for own, other in zip(model.levels, plain.levels, strict=True):
        own.noise_variance.assign(other.noise_variance)
    (mean, C), (_, plain_C) = (m.predict_f(X, full_cov=True) for m in (model, plain))
    assert_allclose(C[0], np.outer(mean[:, 0], mean[:, 0]) * np.expm1(plain_C[0]), rtol=1e-6)
    assert_allclose(C[1], plain_C[1], rtol=1e-6)
    between, expected = (m.predict_level_covariance(X, 0).numpy() for m in (model, plain))
    expected[:, 0] = np.expm1(expected[:, 0]) * mean[:, 0] * model.predict_mean(X, fidelity=0)[:, 0]
    assert_allclose(between, expected, rtol=1e-6)


def test_a_vague_logarithm_has_sane_moments_and_its_whole_interval():
    X, y = sample()[1]
    model, plain = (
        vf.CoKrigingGPR([(X, np.exp(20 * y))], log_outputs=0),
        vf.CoKrigingGPR([(X, 20 * y)]),
    )
    far = X_TEST[:3] + 2
    mean, variance = plain.predict_f(far)
    assert np.min(variance) > 100
    assert_allclose(model.predict_f(far), lognorm(1.0, scale=np.exp(mean)).stats(), rtol=1e-6)
    assert_allclose(
        np.diag(model.predict_f(far, full_cov=True)[1][0]), model.predict_f(far)[1][:, 0]
    )
    assert_allclose(model.predict_level_covariance(far, 0), model.predict_f(far)[1])
    assert_allclose(np.log(model.predict_interval(far)), plain.predict_interval(far))


def test_known_noise_is_carried_to_the_logarithm():
    X, y = sample()[1]
    model = vf.CoKrigingGPR([(X, np.exp(y))], log_outputs=0, known_noise=[0.01 * np.exp(2 * y)])
    plain = vf.CoKrigingGPR([(X, y)], known_noise=[0.01])
    assert_allclose(np.log(model.predict_interval(X_TEST)), plain.predict_interval(X_TEST))


def test_what_has_no_logarithm_is_refused_where_one_was_asked_for():
    with pytest.raises(ValueError, match=r"log_outputs names 0, but that is -.* of level 0"):
        vf.CoKrigingGPR(sample(), log_outputs=[0])
    with pytest.raises(ValueError, match="log_inputs names 1, but that is"):
        vf.CoKrigingGPR([(X - 0.5, y) for X, y in sample()], log_inputs=[1])
    with pytest.raises(ValueError, match="at row 1 of level 0"):
        vf.CoKrigingGPR(sample()[1:], log_outputs=0).update(X[:2], [1.0, 0.0])


def test_noise_and_low_values_that_no_logarithm_can_take():
    model = vf.CoKrigingGPR(
        [(X, np.exp(Y / 100)) for X, Y in sample((two_low, two_high))], log_outputs=0
    )
    with pytest.raises(ValueError, match="cannot serve several outputs"):
        model.update(X[:1], [[1.0, 1.0]], known_noise=0.1)
    with pytest.warns(RuntimeWarning, match="logarithm of the level-0 values gave NaN"):
        assert_allclose(
            model.predict_f_given_low(X[:1], [[0.0, 1.0]]), model.predict_f(X[:1]), rtol=1e-6
        )


def decades():
    return [(spread(X), np.exp(3 * y)) for X, y in sample(sizes=(30, 8))]


@pytest.mark.parametrize(
    ("options", "search"),
    [
        ({}, False),
        ({"kernels": [gpflow.kernels.Matern52(), gpflow.kernels.Matern52()]}, True),
        ({"log_inputs": (), "log_outputs": ()}, True),
    ],
)
@pytest.mark.slow
def test_nothing_is_transformed_unasked(options, search):
    report = vf.CoKrigingGPR(decades(), **options).fit(search=search)
    assert (report.log_inputs, report.log_outputs) == ((), ())


@pytest.mark.slow
def test_chosen_logarithms_are_restored_and_undone(tmp_path):
    model, fresh = vf.CoKrigingGPR(decades()), vf.CoKrigingGPR(decades())
    report = model.fit()
    assert (report.log_inputs, report.log_outputs) == ((1,), (0,))
    assert "input 1: taken by the logarithm" in str(report)
    tf.train.Checkpoint(fresh).restore(tf.train.Checkpoint(model).save(tmp_path / "checkpoint"))
    assert_allclose(moments(fresh, spread(X)), moments(model, spread(X)), rtol=1e-9)
    assert float(fresh.training_loss()) == pytest.approx(float(model.training_loss()))
    assert fresh.fit(search=False).log_outputs == ()
    model.rho[0].assign(0.5)
    gpflow.set_trainable(model.rho[0], False)
    with pytest.warns(UserWarning, match="not positive. So the model is fitted again"):
        model.update(spread(X[:1]), [0.0])
    assert (model.level_data[1][1][-1], model.rho[0].numpy()) == (0, 0.5)
    assert np.isfinite(model.training_loss())
