"""What GPflow users do with any model works on these."""

import copy
import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Linear, Matern52, SquaredExponential
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf

from ..toy import (
    X_TEST,
    assert_same,
    build,
    each_kind,
    fitted,
    high,
    low,
    moments,
    sample,
    shared_fit,
    values,
)


def assert_all_moved(model, before):
    for variable, old in zip(model.trainable_variables, before, strict=True):
        assert np.all(variable.numpy() != old), variable.name


@each_kind
def test_scipy_minimises_the_training_loss(kind):
    model = build(kind)
    model.levels[0].kernel.lengthscales.assign([0.3, 0.3])
    # Free noise would fall until round-off decides the loss.
    gpflow.set_trainable([model.rho[0], *(level.noise_variance for level in model.levels)], False)
    loss, stale, rho = model.training_loss(), moments(model), model.rho[0].numpy()
    before = [v.numpy() for v in model.trainable_variables]
    result = gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 8}
    )
    assert result.fun < loss - 1
    assert_allclose(model.training_loss(), result.fun, rtol=1e-5)  # compiled against cached
    assert_all_moved(model, before)
    assert model.rho[0].numpy() == rho
    assert not np.allclose(moments(model), stale)


@each_kind
def test_adam_with_a_monitor(kind, tmp_path, monkeypatch):
    model, losses, logged = build(kind), [], {}
    # The real one needs TensorBoard, which is no dependency.
    monkeypatch.setattr(
        tf.summary, "scalar", lambda name, value, step: logged.update({name: value})
    )
    before = [v.numpy() for v in model.trainable_variables]
    tasks = [
        gpflow.monitor.ModelToTensorBoard(str(tmp_path), model, keywords_to_monitor=["*"]),
        gpflow.monitor.ExecuteCallback(lambda: losses.append(float(model.training_loss()))),
    ]
    monitor = gpflow.monitor.Monitor(gpflow.monitor.MonitorTaskGroup(tasks, period=1))
    adam = gpflow.keras.tf_keras.optimizers.Adam(0.05)
    for step in range(3):
        adam.minimize(model.training_loss, model.trainable_variables)
        monitor(step)
    assert losses[0] > losses[1] > losses[2]
    assert_all_moved(model, before)
    assert logged["levels[1].rho"] == model.rho[0].numpy()


@each_kind
@pytest.mark.slow
def test_hmc_through_sampling_helper(kind):
    model = build(kind)
    gpflow.set_trainable(model, False)
    gpflow.set_trainable([model.rho[0], model.kernel.variance], True)
    helper = gpflow.optimizers.SamplingHelper(
        model.log_posterior_density, model.trainable_parameters
    )
    hmc = tfp.mcmc.HamiltonianMonteCarlo(helper.target_log_prob_fn, 1e-3, 2)
    draws, accepted = tfp.mcmc.sample_chain(
        3, helper.current_state, kernel=hmc, trace_fn=lambda _, r: r.log_accept_ratio, seed=[0, 1]
    )
    # Short leapfrog steps conserve energy only if the gradient is right.
    assert np.abs(accepted).max() < 1e-2
    assert all(len(np.unique(d)) == 3 for d in helper.convert_to_constrained_values(draws))


@each_kind
def test_fit_keeps_fixed_parameters(kind):
    model = build(kind, rho=1.7)
    gpflow.set_trainable([model.rho[0], model.levels[0].kernel], False)
    before = values(model)
    model.fit()
    after = values(model)
    for name in (".levels[1].rho", ".levels[0].kernel.lengthscales", ".levels[0].kernel.variance"):
        assert_array_equal(after[name], before[name])
    assert after[".levels[1].kernel.variance"] != before[".levels[1].kernel.variance"]


@each_kind
def test_set_trainable_on_the_whole_model_frees_only_hyperparameters(kind):
    model = build(kind)
    expected = [id(v) for v in model.trainable_variables]
    gpflow.set_trainable(model, False)
    assert not model.trainable_variables
    gpflow.set_trainable(model, True)
    assert [id(v) for v in model.trainable_variables] == expected


@each_kind
def test_print_summary_lists_each_level(kind, capsys):
    gpflow.utilities.print_summary(build(kind), fmt="simple")
    text = capsys.readouterr().out
    for name in ("levels[0].kernel.lengthscales", "levels[1].rho", "levels[1].noise_variance"):
        assert name in text
    assert "_state" not in text


@each_kind
@pytest.mark.slow
def test_parameter_dict_restores_into_a_fresh_model(kind):
    fresh = build(kind)
    moments(fresh)  # fills the cache, which must then be dropped
    gpflow.utilities.multiple_assign(fresh, gpflow.utilities.parameter_dict(fitted(kind)))
    # Values pass through the transforms and back, and the fitted covariance is near singular.
    assert_same(moments(fresh), moments(shared_fit(kind)), 1e-6)


@each_kind
@pytest.mark.slow
def test_checkpoint_restores_into_a_fresh_model(kind, tmp_path):
    data = sample()
    X = np.vstack([data[0][0], data[1][0]])  # nested and noisy, so that fit changes the noise model
    data[0] = (X, low(X) + 0.1 * np.random.default_rng(0).normal(size=len(X)))
    model, fresh = build(kind, data), build(kind, data)
    model.fit()
    assert model.noise_models != fresh.noise_models
    moments(fresh)
    path = tf.train.Checkpoint(model=model).save(tmp_path / "checkpoint")
    tf.train.Checkpoint(model=fresh).restore(path).assert_consumed()
    assert_array_equal(moments(fresh), moments(model))


@each_kind
@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, gpflow.utilities.deepcopy, lambda model: pickle.loads(pickle.dumps(model))],
    ids=["deepcopy", "gpflow", "pickle"],
)
def test_copies_are_equal_and_independent(kind, fit, duplicate):
    model = shared_fit(kind) if fit else build(kind)
    expected = moments(model)
    twin = duplicate(model)
    assert_array_equal(moments(twin), expected)
    assert twin.training_loss() == model.training_loss()
    twin.rho[0].assign(0.5)
    twin.update(X_TEST[:1], [0.0])
    assert not np.allclose(moments(twin), expected)
    assert_array_equal(moments(model), expected)
    # The copy's hyperprior must be its own too.
    prior = twin.log_prior_density()
    twin.levels[0].common_lengthscales[0].assign(7.0)
    assert twin.levels[0].kernel.lengthscales.prior.factor.numpy() == pytest.approx(7.0)
    assert twin.log_prior_density() != prior


@each_kind
def test_a_posterior_can_be_copied_and_pickled(kind):
    posterior = shared_fit(kind).posterior()
    expected = moments(posterior)
    assert_array_equal(moments(gpflow.utilities.deepcopy(posterior)), expected)
    assert_array_equal(moments(pickle.loads(pickle.dumps(posterior))), expected)


@each_kind
def test_freeze(kind):
    model = fitted(kind)
    expected, frozen = moments(model), gpflow.utilities.freeze(model)
    model.rho[0].assign(0.5)
    assert not frozen.variables
    assert_array_equal(moments(frozen), expected)
    assert_same(np.array(tf.function(frozen.predict_f)(X_TEST)), expected, 1e-6)
    assert frozen.noise_models == model.noise_models
    for action in (frozen.fit, lambda: frozen.update(X_TEST, high(X_TEST))):
        with pytest.raises(ValueError, match="frozen model cannot"):
            action()


@each_kind
@pytest.mark.slow
def test_a_traced_prediction_follows_parameters_and_refuses_new_rows(kind):
    model = build(kind)
    predict = tf.function(model.predict_f)
    predict(X_TEST)
    model.rho[0].assign(0.5)
    assert_same(np.array(predict(X_TEST)), moments(model))
    model.update(X_TEST[:1], high(X_TEST[:1]))
    with pytest.raises(tf.errors.InvalidArgumentError, match="Trace it again"):
        predict(X_TEST)


def test_gpflows_recipe_for_a_saved_model(tmp_path):
    model = build("exact")
    spec = tf.TensorSpec([None, 2], tf.float64)
    model.compiled = tf.function(lambda X: model.predict_mean(X), input_signature=[spec])
    tf.saved_model.save(model, str(tmp_path))
    loaded = tf.saved_model.load(str(tmp_path))
    assert_allclose(loaded.compiled(X_TEST), moments(model)[0])


def composite_kernels():
    first, second = Matern52(active_dims=[0]), SquaredExponential(active_dims=[1])
    return [first * second + Linear(active_dims=[1]), SquaredExponential(active_dims=[0])]


@each_kind
def test_sums_products_and_active_dims(kind):
    kernels = composite_kernels()
    model = build(kind, kernels=kernels)
    model.fit()
    assert model.kernels[0] is kernels[0]
    assert vf.rrms(model.predict_mean(X_TEST), high(X_TEST)) < 0.05
    if kind == "blackbox":  # nested, so input 1 acts through the low value alone
        mean, _ = model.predict_f_given_low([[0.4, 0.1], [0.4, 0.9]], [0.7, 0.7])
        assert_allclose(mean[0], mean[1], atol=1e-6)


def test_a_composite_kernel_means_what_it_does_in_gpflow():
    X, y = sample()[0]
    kernel = composite_kernels()[0]
    model = vf.CoKrigingGPR([(X, y)], kernels=[kernel], noise_variances=[0.01], normalize=False)
    reference = gpflow.models.GPR((X, y[:, None]), kernel, noise_variance=0.01)
    assert_same(moments(model), moments(reference))


def test_replacing_the_kernel_takes_effect():
    model = build("exact")
    moments(model)
    model.kernel = Matern52()
    assert_array_equal(moments(model), moments(build("exact", kernels=[None, Matern52()])))


def test_replacing_the_likelihoods_variance_takes_effect():
    model = build("exact")
    model.likelihood.variance = gpflow.Parameter(0.3, transform=gpflow.utilities.positive())
    assert model.levels[-1].noise_variance is model.likelihood.variance
    noise = model.predict_y(X_TEST)[1] - model.predict_f(X_TEST)[1]
    assert_allclose(noise, 0.3 * sample()[1][1].var())
    model.levels[-1].noise_variance = replacement = gpflow.Parameter(0.1)
    assert model.likelihood.variance is replacement
    gpflow.set_trainable(model.likelihood, False)
    assert len(model.trainable_variables) == len(build("exact").trainable_variables) - 1


def test_layout_helpers_round_trip():
    data = sample()
    X, Y = vf.stack_levels(data)
    assert_array_equal(X[:, -1], [0] * 40 + [1] * 12)
    assert_array_equal(np.hstack(build("exact").data), np.c_[X, Y])
    order = np.argsort(X[:, -1] == 0, kind="stable")  # the top level first
    for (A, a), (B, b) in zip(vf.split_levels(X[order], Y[order]), data, strict=True):
        assert_array_equal(np.c_[A, a], np.c_[B, b])


def test_an_assigned_likelihood_is_used_or_refused():
    model = vf.CoKrigingGPR(sample(), normalize=False)
    model.likelihood = gpflow.likelihoods.Gaussian(0.5)
    noise = model.predict_y(X_TEST)[1] - model.predict_f(X_TEST)[1]
    np.testing.assert_allclose(noise, 0.5)
    with pytest.raises(TypeError, match="must be Gaussian"):
        model.likelihood = gpflow.likelihoods.StudentT()
