import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import gpflow
import numpy as np
import pytest
import tensorflow as tf

import gpflow_vf as vf
from gpflow_vf.problems import forrester

from . import reference

trieste = pytest.importorskip("trieste", reason="needs the trieste extra, and so TensorFlow 2.18")

from trieste.acquisition.combination import Product  # noqa: E402
from trieste.acquisition.function.entropy import MUMBO, CostWeighting  # noqa: E402
from trieste.acquisition.optimizer import generate_continuous_optimizer  # noqa: E402
from trieste.data import Dataset  # noqa: E402
from trieste.observer import OBJECTIVE  # noqa: E402
from trieste.space import Box, DiscreteSearchSpace, TaggedProductSearchSpace  # noqa: E402

from gpflow_vf.trieste import TriesteModel  # noqa: E402

FORRESTER_MINIMISER, FORRESTER_MINIMUM = 0.757249, -6.020740
POINTS = np.array([[0.13, 1], [0.13, 0], [0.48, 0], [0.71, 1], [0.94, 0]])
LOW, HIGH = np.linspace(0, 1, 6), np.array([0.1, 0.5, 0.9])


def observe(points):
    points = np.array(points, float)
    low, high = (level(points[:, :-1]) for level in forrester.levels)
    return Dataset(tf.constant(points), tf.constant(np.where(points[:, -1], high, low)[:, None]))


def design(low=LOW, high=HIGH):
    return observe([(x, t) for t, inputs in enumerate([low, high]) for x in inputs])


def levels(dataset):
    return vf.split_levels(*dataset.astuple())


def build(model_class=vf.CoKrigingGPR, *arguments, **options):
    """A well-conditioned model in the user's units, which the reference can mirror."""
    kernels = [gpflow.kernels.SquaredExponential(v, s) for v, s in [(30.0, 0.15), (10.0, 0.4)]]
    options |= {"kernels": kernels, "rho": [1.5], "noise_variances": [0.05, 0.02]}
    return TriesteModel(model_class(levels(design()), *arguments, normalize=False, **options))


def oracle(model, dataset):
    """The dense reference with the model's hyperparameters, on the dataset's own rows."""
    prior = reference.Prior(
        [
            reference.squared_exponential(kernel.variance.numpy(), kernel.lengthscales.numpy())
            for kernel in model.kernels
        ],
        [lambda X, level=level: level.mean_function(X).numpy() for level in model.levels],
        [rho.numpy() for rho in model.rho],
        model.noise_variances[:, 0],
        [name == "shared" for name in model.noise_models],
    )
    if model.base_points[0] is None:
        return reference.Exact(prior, levels(dataset))
    return reference.Layered(prior, levels(dataset), base_points=model.base_points)


def expected(dense, points):
    """What `everything` should give."""
    rows = []
    for x, t in points:
        X, t = np.array([[x]]), int(t)
        mean, C = dense.posterior([reference.Values(X, t), reference.Values(X, 1)])
        noisy = C[0, 0] + dense.prior.observation_noise(t)
        rows.append([mean[0, 0], C[0, 0], mean[0, 0], noisy, C[0, 1]])
    return np.array(rows)


def everything(adapter, points):
    covariance = adapter.covariance_with_top_fidelity(points)
    return tf.concat([*adapter.predict(points), *adapter.predict_y(points), covariance], -1)


def assert_matches(function, dense):
    """Check values, and the gradient of two calls that share a tape."""
    points, others = tf.constant(POINTS), tf.constant(POINTS + np.array([0.02, 0]))
    with tf.GradientTape() as tape:
        tape.watch(points)
        values = function(points)
        total = values + function(others)
    np.testing.assert_allclose(values, expected(dense, POINTS), rtol=1e-6, atol=1e-7)
    step = np.array([1e-4, 0])
    slopes = (expected(dense, POINTS + step) - expected(dense, POINTS - step)).sum(1) / 2e-4
    np.testing.assert_allclose(
        tape.gradient(total, points), np.c_[slopes, 0 * slopes], rtol=1e-4, atol=1e-3
    )


def test_a_traced_function_follows_the_model_through_each_change_of_form():
    adapter, dataset = build(vf.NystromCoKriging, 7), design()
    model, traced = adapter.model, tf.function(lambda points: everything(adapter, points))
    assert_matches(traced, oracle(model, dataset))
    assert (model.base_points[0], model.noise_models[0]) == (None, "shared")

    dataset += design([0.3, 0.7], [0.35])  # level 0 outgrows its base points
    adapter.update(dataset)
    assert len(model.base_points[0]) == 7
    assert_matches(traced, oracle(model, dataset))

    dataset += design([], [0.3])  # a nested row
    adapter.update(dataset)
    assert_matches(traced, oracle(model, dataset))

    repeat = design([0.7], [])
    dataset += Dataset(repeat.query_points, repeat.observations + 0.3)
    adapter.update(dataset)
    assert model.noise_models[0] == "independent"
    assert_matches(traced, oracle(model, dataset))
    assert traced.experimental_get_tracing_count() == 1


def test_a_traced_function_follows_optimize_and_hand_set_parameters():
    adapter, dataset = build(noise="independent"), design() + design([0.3], [0.65])
    adapter = TriesteModel(adapter.model, search=False)  # the reference is a single GP
    for level in adapter.model.levels:
        gpflow.set_trainable(level.noise_variance, False)  # keeps the reference well conditioned
    traced = tf.function(lambda points: everything(adapter, points))
    traced(tf.constant(POINTS))
    assert isinstance(adapter.optimize(dataset), vf.FitReport)
    assert adapter.model.rho[0].numpy() != pytest.approx(1.5)
    assert_matches(traced, oracle(adapter.model, dataset))

    adapter.model.rho[0].assign(0.7)
    adapter.update(dataset)
    assert_matches(traced, oracle(adapter.model, dataset))
    assert_matches(lambda points: everything(adapter, points), oracle(adapter.model, dataset))


def test_a_traced_function_follows_a_default_fit():
    adapter, X = build(), POINTS[:, :1]
    traced, top = tf.function(adapter.predict), np.c_[X, np.ones(len(X))]
    traced(top)
    adapter.optimize(design() + design([0.3], [0.65]))
    np.testing.assert_allclose(traced(top), adapter.model.predict_f(X), rtol=1e-6, atol=1e-8)


def test_points_may_have_any_leading_axes():
    adapter = build()
    values = expected(oracle(adapter.model, design()), POINTS)
    spec = tf.TensorSpec([None, 1, 2], tf.float64)
    traced = tf.function(lambda points: everything(adapter, points), input_signature=[spec])
    assert traced.get_concrete_function().output_shapes.as_list() == [None, 1, 5]
    np.testing.assert_allclose(traced(POINTS[:, None]), values[:, None], atol=1e-7)
    np.testing.assert_allclose(everything(adapter, POINTS[0]), values[0], atol=1e-7)


def test_traced_samples_are_joint_within_a_level_and_follow_an_update():
    adapter, dataset = build(), design() + design([0.3], [0.65])
    points = np.array([[0.25, 1], [0.5, 0], [0.3, 1]])
    traced = tf.function(lambda: adapter.sample(points, 20_000))
    tf.random.set_seed(0)
    assert not np.array_equal(traced(), traced())
    adapter.update(dataset)
    draws = traced().numpy()
    assert draws.shape == (20_000, 3, 1)
    for t in (0, 1):
        rows = points[:, 1] == t
        mean, C = oracle(adapter.model, dataset).predict(points[rows, :1], t)
        white = np.linalg.solve(np.linalg.cholesky(C), draws[:, rows, 0].T - mean)
        np.testing.assert_allclose(white @ white.T / 20_000, np.eye(len(C)), atol=0.05)


def test_update_adds_new_rows_once_whatever_their_order():
    adapter, dataset = build(), design() + design([0.3], [0.5])  # 0.5 is measured a second time
    for order in (slice(None, None, -1), slice(None)):
        adapter.update(Dataset(*(column[order] for column in dataset.astuple())))
        np.testing.assert_array_equal(
            np.hstack(adapter.model.data), np.hstack(vf.stack_levels(levels(dataset)))
        )


def test_update_refuses_dropped_or_changed_rows_and_adds_nothing():
    adapter, grown = build(), design() + design([0.3], [])
    with pytest.raises(ValueError, match=r"dropped or changed 1 .* level 1, .* inputs \[0.9\]"):
        adapter.update(design([*LOW, 0.3], HIGH[:2]))
    with pytest.raises(ValueError, match=r"dropped or changed 6 .* level 0"):
        adapter.optimize(Dataset(grown.query_points, grown.observations + 1))
    assert [len(X) for X, _ in adapter.model.level_data] == [6, 3]


@pytest.mark.parametrize("level", [2, -1, 0.5])
def test_an_unknown_level_is_refused(level):
    adapter, message = build(), f"whole number from 0 to 1; got {level}"
    with pytest.raises(ValueError, match=message):
        adapter.predict([[0.5, level]])
    with pytest.raises(tf.errors.InvalidArgumentError, match=message):
        tf.function(adapter.predict)(np.array([[0.5, level]], float))
    with pytest.raises(ValueError, match=message):
        adapter.update(design() + observe([[0.5, level]]))


def test_other_mistakes_are_refused():
    with pytest.raises(ValueError, match="the inputs, then the level"):
        build().predict(POINTS[:, :1])
    with pytest.raises(TypeError, match="must be a model of gpflow_vf"):
        TriesteModel(design())
    with pytest.raises(ValueError, match="no level to choose"):
        build(vf.BlackboxCoKriging, forrester.levels[0])


def test_a_nonlinear_link_has_a_covariance_with_the_top_level():
    model = vf.CoKrigingGPR(levels(design()), link="nonlinear")
    X = POINTS[:, :1]
    actual = TriesteModel(model).covariance_with_top_fidelity(np.c_[X, np.zeros(len(X))])
    np.testing.assert_allclose(actual, model.predict_level_covariance(X, 0), rtol=1e-6, atol=1e-9)


def test_per_output_models_predict_each_column():
    data = [(X, np.c_[Y, Y**2]) for X, Y in levels(design())]
    model, X = vf.per_output(data), POINTS[:, :1]
    values = tf.function(TriesteModel(model).predict)(np.c_[X, np.zeros(len(X))])
    np.testing.assert_allclose(values, model.predict_f(X, fidelity=0), rtol=1e-6)


def test_a_traced_gradient_needs_only_one_thread():
    script = """
import tensorflow as tf
from tests.test_trieste import POINTS, build, everything, vf
adapter, points = build(vf.NystromCoKriging, 4), tf.constant(POINTS)
print(tf.function(lambda: tf.gradients(everything(adapter, points), points)[0])().shape)
"""
    result = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[1],
        env={**os.environ, "TF_NUM_INTEROP_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,  # the failure is a deadlock
    )
    assert result.stdout == "(5, 2)\n", result.stderr


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_for_the_history_keeps_its_state(duplicate):
    adapter = build()
    before, record = everything(adapter, POINTS), duplicate(adapter)
    adapter.update(design() + design([0.45], [0.7]))
    np.testing.assert_allclose(everything(record, POINTS), before, atol=1e-9)


@pytest.mark.parametrize("base_points", [None, 10], ids=["exact", "Nystrom"])
def test_mumbo_finds_the_minimum_of_forrester(base_points):
    tf.random.set_seed(0)
    dataset = design(np.linspace(0, 1, 12 if base_points else 6), [0.05, 0.35, 0.55, 0.95])
    data = levels(dataset)
    model = vf.NystromCoKriging(data, base_points) if base_points else vf.CoKrigingGPR(data)
    space = TaggedProductSearchSpace([Box([0.0], [1.0]), DiscreteSearchSpace(np.c_[[0.0, 1.0]])])
    builder = Product(
        MUMBO(space, grid_size=200).using(OBJECTIVE), CostWeighting([1.0, 4.0]).using(OBJECTIVE)
    )
    rule = trieste.acquisition.rule.EfficientGlobalOptimization(
        builder, generate_continuous_optimizer(num_initial_samples=300, num_optimization_runs=2)
    )
    optimizer = trieste.bayesian_optimizer.BayesianOptimizer(observe, space)
    result = optimizer.optimize(6, dataset, TriesteModel(model), rule)

    chosen = result.try_get_final_dataset().query_points.numpy()[len(dataset) :]
    assert np.abs(chosen[:, 0] - FORRESTER_MINIMISER).min() < 0.02
    assert (model.base_points[0] is not None) == bool(base_points)
    grid = np.linspace(0, 1, 1001)
    mean = model.predict_mean(grid).numpy()
    assert grid[mean.argmin()] == pytest.approx(FORRESTER_MINIMISER, abs=0.005)
    assert mean.min() == pytest.approx(FORRESTER_MINIMUM, abs=0.05)
