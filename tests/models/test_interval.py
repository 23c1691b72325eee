"""`predict_interval` holds what it says, whatever the shape of the prediction."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy.stats import norm

import gpflow_vf as vf
from gpflow_vf._models import factors
from gpflow_vf._numerics.mixtures import Mixture
from gpflow_vf._posteriors.moments import observed

from .. import showcase
from ..toy import X_TEST, build, each_kind, low, sample

pytestmark = pytest.mark.usefixtures("untraced")
X = X_TEST[:6]


@pytest.mark.parametrize("probability", [1e-6, 0.5, 0.95, 1 - 1e-9])
def test_a_mixtures_quantiles(probability):
    rng = np.random.default_rng(0)
    weights, means, sd = (
        np.array([0.6, 0.3, 0.1, 0]),
        rng.normal(0, 3, (50, 4)),
        rng.lognormal(0, 1, (50, 4)),
    )
    lower, upper = Mixture(*map(tf.constant, (weights, means, sd**2))).interval(
        np.float64(probability)
    )
    assert_allclose(norm.cdf(lower[:, None], means, sd) @ weights, (1 - probability) / 2, rtol=1e-6)
    assert_allclose(norm.sf(upper[:, None], means, sd) @ weights, (1 - probability) / 2, rtol=1e-6)


@each_kind
def test_a_gaussians_interval(kind):
    model = build(kind, noise="independent", noise_variances=[0.01, 0.02])
    for t, noisy in ((0, True), (1, True), (1, False)):
        mean, variance = (model.predict_y if noisy else model.predict_f)(X, fidelity=t)
        ends = model.posterior().predict_interval(X.reshape(2, 3, 2), 0.9, fidelity=t, noisy=noisy)
        assert_allclose(np.reshape(ends, (2, 6, 1)), norm.interval(0.9, mean, np.sqrt(variance)))
    assert np.shape(model.predict_interval(X[:0])) == (2, 0, 1)


def test_an_ensembles_interval_is_that_of_its_members():
    model = showcase.build("searched")
    scaling, below = model._dataset.scaling, 0.0
    ends = scaling.outputs(np.array(model.predict_interval(X)), 1)[..., 0]
    for weight, member in factors.cached(model).gp.chains():
        mean, variance, noise = observed(
            member, tf.constant(scaling.inputs(X)), 1, None, "diagonal"
        )
        below += weight * norm.cdf(ends, mean[:, 0], np.sqrt(variance[0] + noise))
    assert_allclose(below, np.repeat([[0.025], [0.975]], 6, axis=1), atol=1e-6)


def test_a_nonlinear_link_skews_the_interval():
    data = sample((low, lambda X: low(X) ** 2), (8, 40))
    with pytest.warns(UserWarning, match="swapped"):
        model = vf.CoKrigingGPR(data, link="nonlinear", noise_variances=[0.05, 1e-3])
    # Given the cheap value, the top level is Gaussian; so draw that value.
    low_model = vf.CoKrigingGPR(data[:1], noise_variances=[0.05])
    low_model.kernel.lengthscales.assign(
        model.kernels[0].lengthscales
        / np.ptp(data[0][0], axis=0)
        * np.ptp(np.vstack([X for X, _ in data]), axis=0)
    )
    mean, variance = low_model.predict_y(X[:1])
    values = norm.ppf((np.arange(4000) + 0.5) / 4000, mean[0, 0], variance[0, 0] ** 0.5)
    means, variances = model.predict_f_given_low(np.repeat(X[:1], 4000, axis=0), values)
    ends = np.ravel(model.predict_interval(X[:1], 0.8, noisy=False))
    assert_allclose(norm.cdf(ends, means, np.sqrt(variances)).mean(axis=0), [0.1, 0.9], atol=0.02)


def test_the_ends_have_gradients():
    posterior, x = showcase.build("searched").posterior(), tf.constant(X[:2])
    with tf.GradientTape() as tape:
        tape.watch(x)
        upper = posterior.predict_interval(x)[1]
    ends = [posterior.predict_interval(x + h)[1][:, 0] for h in ([1e-5, 0], [-1e-5, 0])]
    assert_allclose(tape.gradient(upper, x)[:, 0], (ends[0] - ends[1]) / 2e-5, rtol=1e-3)


@pytest.mark.parametrize("probability", [0, 1, 95, np.nan, "0.9", None, [0.5, 0.9]])
def test_a_bad_probability(probability):
    with pytest.raises(ValueError, match="probability must be between 0 and 1"):
        build("exact").predict_interval(X, probability)
