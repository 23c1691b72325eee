"""Posteriors averaged over the top level's hyperparameters."""

import gpflow
import numpy as np
import pytest
import tensorflow_probability as tfp

import gpflow_vf as vf
from gpflow_vf.problems import branin, currin

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("untraced")]

X, Y = currin.test_set(300)


def coverage(posterior, X, Y):
    mean, variance = posterior.predict_y(X)
    return np.mean(np.abs(mean - Y) < 1.96 * np.sqrt(variance))


@pytest.mark.parametrize(
    "prior", [None, tfp.distributions.LogNormal(-3.0, 1.0)], ids=["default", "own"]
)
def test_the_average_over_one_parameter_matches_quadrature(prior):
    priors = "default" if prior is None else {"variance": prior}
    model = vf.CoKrigingGPR(currin.sample([30, 9]), priors=priors, noise_variances=[0.01, 0.01])
    gpflow.set_trainable(model, False)
    variance = model.kernel.variance
    gpflow.set_trainable(variance, True)
    model.fit()
    far = np.array([[3.0, 3.0]])
    sampled = model.averaged_posterior(num_draws=150).predict_f(far)[1].numpy()

    weights, moments = [], []
    for z in np.log(variance.numpy()) + np.linspace(-4, 5, 25):
        variance.assign(np.exp(z))
        # The default prior is a density of the logarithm; an ordinary one needs its Jacobian.
        weights.append(float(model.log_posterior_density()) + (0 if prior is None else z))
        moments.append([part.numpy().item() for part in model.predict_f(far)])
    weights = np.exp(weights - np.max(weights))
    means, variances = np.transpose(moments)
    mean = np.average(means, weights=weights)
    expected = np.average(variances + (means - mean) ** 2, weights=weights)
    assert sampled.item() == pytest.approx(expected, rel=0.15)


def test_averaging_mends_overconfident_intervals():
    X, Y = branin.test_set(300)
    plain, averaged = [], []
    for seed in range(3):
        model = vf.CoKrigingGPR(branin.sample([50, 22, 8], seed))
        model.fit(search=False)
        plain.append(coverage(model, X, Y))
        averaged.append(coverage(model.averaged_posterior(), X, Y))
    assert np.mean(averaged) > max(0.8, np.mean(plain) + 0.05)


@pytest.mark.parametrize(
    "build",
    [
        vf.CoKrigingGPR,
        lambda data: vf.NystromCoKriging(data, 30),
        lambda data: vf.BlackboxCoKriging(data, currin.levels[0]),
    ],
    ids=["exact", "nystrom", "blackbox"],
)
def test_moments_and_samples_agree_and_the_model_is_untouched(build):
    model = build(currin.sample([50, 12]))
    model.fit()
    before = model.predict_f(X[:4])
    posterior = model.averaged_posterior(seed=1, num_draws=8)
    np.testing.assert_array_equal(model.predict_f(X[:4]), before)
    mean, variance = posterior.predict_f(X[:4])
    np.testing.assert_array_equal(model.averaged_posterior(1, 8).predict_f(X[:4])[0], mean)
    assert np.all(posterior.predict_y(X[:4])[1] > variance)
    covariance = posterior.predict_f(X[:4], full_cov=True)[1].numpy()[0]
    np.testing.assert_allclose(covariance.diagonal(), variance[:, 0], rtol=1e-6)
    draws = posterior.predict_f_samples(X[:4], 20_000, seed=0).numpy()[..., 0]
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((draws.mean(axis=0) - mean[:, 0]) / sd, 0, atol=0.04)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.1)


def test_with_many_top_rows_the_average_is_close_to_the_fit():
    rng = np.random.default_rng(0)
    inputs = rng.random((320, 2))
    model = vf.CoKrigingGPR(
        [(inputs, np.sin(4 * inputs).sum(axis=1) + 0.1 * rng.standard_normal(320))]
    )
    model.fit()
    (mean, variance), (averaged, wider) = (
        model.predict_y(X),
        model.averaged_posterior().predict_y(X),
    )
    assert 0 < np.max(np.abs(mean - averaged)) < 0.02
    np.testing.assert_allclose(wider, variance, rtol=0.15)


def test_what_cannot_be_averaged_is_refused():
    data = currin.sample([30, 8])
    with pytest.raises(ValueError, match="needs a prior"):
        vf.CoKrigingGPR(data, priors=None).averaged_posterior()
    with pytest.raises(ValueError, match="layered"):
        vf.NystromCoKriging(data, 10, method="joint").averaged_posterior()
