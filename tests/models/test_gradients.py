"""Derivatives in the hyperparameters and in the inputs."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf

from .. import cases
from ..cases import all_close, close, inputs, make_data, marginals, pair, solver

STEP = 1e-5
ACCURACY = 1e-5  # of central differences with that step


def flat(tensors):
    return np.concatenate([np.ravel(tensor) for tensor in tensors])


def loss_and_gradient(model):
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    return loss, tape.gradient(loss, model.trainable_variables)


def directions(model, seed):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=variable.shape) for variable in model.trainable_variables]


def difference(model, function, direction):
    """Differentiate `function()` along a direction in the trainable variables."""
    pairs = [(v, v.numpy()) for v in model.trainable_variables]
    values = []
    for step in (STEP, -STEP, 0):
        for (variable, start), part in zip(pairs, direction, strict=True):
            variable.assign(start + step * part)
        values += [function()] if step else []
    return (values[0] - values[1]) / (2 * STEP)


def assert_gradient_matches_differences(model):
    loss, gradient = loss_and_gradient(model)
    close(loss, model.training_loss())
    for seed in range(2):
        direction = directions(model, seed)
        expected = difference(model, model.training_loss, direction)
        close(flat(gradient) @ flat(direction), expected, ACCURACY)
    return flat(gradient)


@pytest.mark.parametrize(
    ("kind", "levels", "noise"),
    [
        ("exact", 3, "shared"),
        ("exact", 2, "independent"),
        ("nystrom", 2, "shared"),
        ("all-nystrom", 2, "independent"),
        ("joint", 2, "shared"),
    ],
)
def test_loss_gradient_matches_differences_and_tensorflow(kind, levels, noise):
    data, chunks = make_data(levels, outputs=2), {} if kind == "exact" else {"chunk_size": 11}
    gradient = assert_gradient_matches_differences(pair(kind, data, noise, **chunks)[0])
    plain = pair(kind, data, noise, backend="tensorflow", **chunks)[0]
    close(gradient, flat(loss_and_gradient(plain)[1]))


@pytest.mark.parametrize("kind", ["exact", "nystrom"])
def test_loss_gradient_with_varying_rho_and_known_noise(kind):
    rho = gpflow.functions.Linear([[0.5], [-0.3]], [1.0])
    noise = [0.1 * inputs(rows)[:, 0] for rows in cases.ROWS[:2]]
    model = pair(kind, None, "independent", rho=[rho], known_noise=noise, normalize=True)[0]
    assert_gradient_matches_differences(model)


def test_loss_gradient_across_a_nonlinear_link():
    assert_gradient_matches_differences(pair(link="nonlinear", kernels=None)[0])


@pytest.mark.parametrize("jit_compile", [False, True])
@pytest.mark.parametrize("kind", ["exact", "nystrom"])
@pytest.mark.slow
def test_compiled_loss_follows_the_parameters(kind, jit_compile):
    model = pair(kind, **({} if kind == "exact" else {"chunk_size": 11}))[0]
    compiled = tf.function(lambda: loss_and_gradient(model), jit_compile=jit_compile)
    compiled()
    model.kernels[0].lengthscales.assign([0.3, 0.2])
    (loss, gradient), expected = compiled(), loss_and_gradient(model)
    close(loss, expected[0])
    close(flat(gradient), flat(expected[1]))


@pytest.mark.parametrize(
    ("kind", "backend"), [("exact", "lapack"), ("exact", "tensorflow"), ("nystrom", "lapack")]
)
def test_second_derivatives(kind, backend):
    model = pair(kind, backend=backend)[0]
    direction = directions(model, 0)
    with tf.GradientTape() as tape:
        gradient = loss_and_gradient(model)[1]
        slope = sum(tf.reduce_sum(g * d) for g, d in zip(gradient, direction, strict=True))
    curvature = flat(tape.gradient(slope, model.trainable_variables))
    expected = difference(model, lambda: flat(loss_and_gradient(model)[1]), direction)
    close(curvature, expected, ACCURACY)


def test_predictions_are_differentiable_in_the_parameters():
    model = pair("nystrom")[0]

    def total():
        return tf.reduce_sum(model.predict_y(inputs(3)))

    with tf.GradientTape() as tape:
        value = total()
    gradient = tape.gradient(value, model.trainable_variables, unconnected_gradients="zero")
    direction = directions(model, 0)
    close(flat(gradient) @ flat(direction), difference(model, total, direction), ACCURACY)


def slopes(predict, X):
    """The gradients [N, D] of the mean and of the variance."""
    X = tf.convert_to_tensor(X)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(X)
        moments = predict(X)
    return [tf.convert_to_tensor(tape.gradient(moment, X)) for moment in moments]


def differences(predict, X):
    steps = STEP * np.eye(X.shape[1])
    columns = [np.subtract(predict(X + step), predict(X - step)) / (2 * STEP) for step in steps]
    return np.concatenate(columns, axis=-1)


@pytest.mark.parametrize("kind", ["exact", "nystrom", "joint"])
def test_gradient_in_new_and_training_inputs(kind):
    model, dense = pair(kind, noise="independent")
    X = cases.probes(dense.data)
    expected = differences(lambda X: marginals(*dense.predict(X)), X)
    all_close(slopes(model.posterior().predict_f, X), expected, ACCURACY)


def test_gradient_at_training_inputs_ignores_the_spike_of_shared_noise():
    kernels = [gpflow.kernels.Matern52(1.0, 0.4), gpflow.kernels.Matern32(0.5, 0.6)]
    model, dense = pair(kernels=kernels, normalize=True)
    X, predict = cases.probes(dense.data), model.posterior().predict_f
    mean, variance = slopes(predict, X)
    close(mean, differences(predict, X)[0], 1e-4)
    assert np.isfinite(variance).all()


@pytest.mark.parametrize("nest", [True, False])
@pytest.mark.slow
def test_gradient_passes_through_a_tensorflow_blackbox(nest):
    def smooth(X):
        return tf.sin(5 * X[:, :1] + 3 * X[:, 1:])

    predict = pair(blackbox=smooth, nest=nest)[0].posterior().predict_f
    all_close(slopes(predict, inputs(4)), differences(predict, inputs(4)), ACCURACY)


def test_gradient_through_a_numpy_blackbox_is_refused():
    with pytest.raises(TypeError, match="predict_f_given_low"):
        slopes(pair(blackbox=solver)[0].posterior().predict_f, inputs(4))


def test_gradient_in_the_inputs_across_a_nonlinear_link():
    model, dense = pair(data=make_data(design="nested"), link="nonlinear", kernels=None)
    predict = model.posterior().predict_f
    all_close(slopes(predict, inputs(4)), differences(predict, inputs(4)), ACCURACY)
    assert np.abs(slopes(predict, dense.data[1][0])).max() < 100


@pytest.mark.parametrize("rows", ["eager", 4500, None])
def test_values_and_gradients_of_a_batch_that_is_split_into_chunks(rows):
    model, dense = pair(noise="independent")
    posterior, X = model.posterior(), inputs(4500)
    some = [0, 2047, 2048, 4096, 4499]

    def everything(X, weights):
        # Weights choose the moment, as a second gradient through the loop is slow to trace.
        with tf.GradientTape() as tape:
            tape.watch(X)
            mean, variance = posterior.predict_f(X)
            chosen = weights[0] * mean + weights[1] * variance
        return [mean, variance, tf.convert_to_tensor(tape.gradient(chosen, X))]

    if rows != "eager":
        signature = [tf.TensorSpec([rows, 2], tf.float64), tf.TensorSpec([2], tf.float64)]
        everything = tf.function(everything, input_signature=signature)
    expected = differences(lambda X: marginals(*dense.predict(X)), X[some])
    for weights, slope in zip(np.eye(2), expected, strict=True):
        results = [part.numpy()[some] for part in everything(tf.constant(X), weights)]
        all_close(results[:2], marginals(*dense.predict(X[some])))
        close(results[2], slope, ACCURACY)
        if rows is None:
            all_close(everything(X[some], weights), results)
