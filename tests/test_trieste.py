import copy
import os
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import gpflow_vf as vf
from gpflow_vf._fitting import search
from gpflow_vf.problems import disk, forrester

from . import cases, reference
from .posteriors.test_ensemble import averaged, mixed

trieste = pytest.importorskip("trieste", reason="needs the trieste extra, and so TensorFlow 2.18")

from trieste import acquisition  # noqa: E402
from trieste.acquisition.combination import Product  # noqa: E402
from trieste.acquisition.function.entropy import MUMBO, CostWeighting  # noqa: E402
from trieste.acquisition.optimizer import generate_continuous_optimizer  # noqa: E402
from trieste.acquisition.rule import (  # noqa: E402
    DiscreteThompsonSampling,
    EfficientGlobalOptimization,
)
from trieste.ask_tell_optimization import AskTellOptimizer  # noqa: E402
from trieste.data import Dataset  # noqa: E402
from trieste.observer import OBJECTIVE  # noqa: E402
from trieste.space import Box, DiscreteSearchSpace, TaggedProductSearchSpace  # noqa: E402

from gpflow_vf._trieste.solver import low_values  # noqa: E402
from gpflow_vf.trieste import TopLevelModel, TriesteModel  # noqa: E402

# This spares the graphs of fits and of the models' own predictions. The adapters' are not optional.
pytestmark = pytest.mark.usefixtures("untraced")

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
    with pytest.raises(ValueError, match="For points with a level, use TriesteModel"):
        TopLevelModel(build().model).predict(POINTS)
    with pytest.raises(ValueError, match="output must be a column from 0 to 0"):
        build().best(1)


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


def test_the_best_row_is_the_top_levels_although_the_cheap_level_is_far_lower():
    (X_low, Y_low), (X, Y) = levels(design())
    model = vf.CoKrigingGPR([(X_low, Y_low - 100), (X, Y)])
    model.fit(search=False)
    np.testing.assert_array_equal(TriesteModel(model).best(), [[0.1], Y[0]])
    improvement = acquisition.ExpectedImprovement().prepare_acquisition_function(
        TopLevelModel(model), top_rows(model)
    )
    assert improvement._eta.numpy() == pytest.approx(Y.min(), abs=0.5)


def test_refits_start_from_the_last_fit_until_a_level_has_grown_by_half(monkeypatch):
    searches, many_starts = [], search.from_many_starts
    monkeypatch.setattr(
        search, "from_many_starts", lambda *a: searches.append(1) or many_starts(*a)
    )

    def searched(dataset):
        searches.clear()
        assert isinstance(adapter.optimize(dataset), vf.FitReport)
        return bool(searches)

    dataset = design(np.linspace(0, 1, 11), [0.05, 0.35, 0.55, 0.75, 0.95])
    adapter = TriesteModel(vf.CoKrigingGPR(levels(dataset)))
    assert searched(dataset)
    dataset += design([0.25, 0.45, 0.65, 0.85], [0.15, 0.85])
    stale = copy.deepcopy(adapter)
    stale.update(dataset)
    assert not searched(dataset)
    fresh = vf.CoKrigingGPR(levels(dataset)).fit().log_marginal_likelihood
    before, after = (float(each.model.log_marginal_likelihood()) for each in (stale, adapter))
    assert after > before
    assert after == pytest.approx(fresh, abs=2.0)
    assert searched(dataset + design([], [0.45]))


@pytest.mark.parametrize("build", [vf.CoKrigingGPR, vf.per_output], ids=["groups", "per_output"])
def test_a_refit_of_unlike_outputs_keeps_them_apart_and_learns_from_the_new_rows(build):
    def rows(low, high):
        points, Y = design(low, high).astuple()
        return Dataset(points, tf.concat([Y, (1 - 3 * points[:, 1:]) * points[:, :1] ** 2], 1))

    dataset = rows(np.linspace(0, 1, 16), [0.05, 0.2, 0.35, 0.55, 0.75, 0.95])
    adapter = TriesteModel(build(levels(dataset)))
    first = adapter.optimize(dataset)
    second = adapter.optimize(dataset + rows([0.51], [0.45, 0.85]))
    assert len(second.groups or second.outputs) == len(first.groups or first.outputs) == 2
    points, Y = rows([], np.linspace(0.1, 0.9, 9)).astuple()
    np.testing.assert_allclose(adapter.predict(points)[0], Y, atol=0.02)


# The top level alone, for rules whose points have no level.

X_TEST = np.array([[0.02], [0.27], [0.33], [0.68], [0.77]])
SPACE = Box([0.0], [1.0])


def top_rows(model):
    return Dataset(*map(tf.constant, model.level_data[-1]))


def run_top(X):
    return Dataset(tf.constant(X), tf.constant(forrester.levels[1](np.asarray(X))[:, None]))


def slopes_of(function, X, step=1e-5):
    """Central differences of a scalar function in each entry of X."""
    shifts = step * np.eye(X.size).reshape(-1, *X.shape)
    return np.reshape([(function(X + h) - function(X - h)) / (2 * step) for h in shifts], X.shape)


def gradient_of(function, X):
    X = tf.constant(X)
    with tf.GradientTape() as tape:
        tape.watch(X)
        value = function(X)
    return tape.gradient(value, X)


def assert_drawn_from(draws, mean, C, atol=0.05):
    white = np.linalg.solve(np.linalg.cholesky(C), np.transpose(draws) - mean)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=atol)
    np.testing.assert_allclose(white @ white.T / len(draws), np.eye(len(C)), atol=atol)


@pytest.fixture
def top():
    tf.random.set_seed(0)
    adapter = TopLevelModel(build().model)
    return adapter, oracle(adapter.model, design())


def test_joint_predictions_match_the_reference_in_every_batch(top):
    adapter, dense = top
    batches = np.random.default_rng(0).random((2, 20, 3, 1))  # more than one call's worth
    spec = tf.TensorSpec([None, None, 3, 1], tf.float64)
    mean, C = tf.function(adapter.predict_joint, input_signature=[spec])(batches)
    assert (mean.shape, C.shape) == ((2, 20, 3, 1), (2, 20, 1, 3, 3))
    for index in np.ndindex(2, 20):
        wanted = dense.predict(batches[index])
        np.testing.assert_allclose(mean[index], wanted[0], atol=1e-7)
        np.testing.assert_allclose(C[index][0], wanted[1], atol=1e-7)
    np.testing.assert_allclose(
        gradient_of(lambda X: sum(map(tf.reduce_sum, adapter.predict_joint(X))), X_TEST),
        slopes_of(lambda X: sum(map(np.sum, dense.predict(X))), X_TEST),
        rtol=1e-5,
    )


def test_covariances_between_many_points_match_the_reference(top):
    adapter, dense = top
    A, B = np.linspace(0, 1, 134).reshape(2, 67, 1), np.linspace(0.1, 0.8, 131)[:, None]
    wanted = dense.predict(np.vstack([*A, B]))[1][:134, 134:].reshape(2, 1, 67, 131)
    np.testing.assert_allclose(adapter.covariance_between_points(A, B), wanted, atol=1e-7)


def test_the_noise_follows_the_model_in_a_traced_function(top):
    adapter, _ = top
    traced = tf.function(adapter.get_observation_noise)
    assert traced().numpy() == pytest.approx(0.02)
    adapter.model.levels[1].noise_variance.assign(0.3)
    adapter.update(top_rows(adapter.model))
    assert traced().numpy() == pytest.approx(0.3)


def test_conditional_predictions_are_those_of_a_model_with_the_rows(top):
    adapter, dense = top
    at, Y = np.array([[[0.3], [0.7]], [[0.25], [0.75]]]), np.array([[[1.0], [-4]], [[0], [-6]]])
    rows = Dataset(tf.constant(at), tf.constant(Y))
    mean, C = adapter.conditional_predict_joint(X_TEST, rows)
    f, y = adapter.conditional_predict_f(X_TEST, rows), adapter.conditional_predict_y(X_TEST, rows)
    draws = adapter.conditional_predict_f_sample(X_TEST, rows, 20_000)
    for i in range(2):
        wanted = dense.with_rows(at[i], Y[i], 1).predict(X_TEST)
        np.testing.assert_allclose([mean[i], f[0][i], y[0][i]], [wanted[0]] * 3, atol=1e-6)
        np.testing.assert_allclose(C[i, 0], wanted[1], atol=1e-7)
        variances = [f[1][i, :, 0], y[1][i, :, 0] - 0.02]
        np.testing.assert_allclose(variances, [np.diag(wanted[1])] * 2, atol=1e-7)
        assert_drawn_from(draws[i, :, :, 0], *wanted)


def test_reparametrised_draws_are_the_posteriors_and_stay_until_reset(top):
    adapter, dense = top
    sampler, X = adapter.reparam_sampler(20_000), tf.constant(X_TEST)
    draws = sampler.sample(X)
    assert_drawn_from(draws[..., 0], *dense.predict(X_TEST))
    np.testing.assert_array_equal(sampler.sample(X), draws)
    sampler.reset_sampler()
    assert not np.allclose(sampler.sample(X), draws)


def test_trajectories_are_functions_drawn_from_the_posterior():
    tf.random.set_seed(0)
    adapter = TopLevelModel(build(noise="independent").model)  # shared noise is nowhere smooth
    dense = oracle(adapter.model, design())
    sampler = adapter.trajectory_sampler()
    trajectory = sampler.get_trajectory()
    traced = tf.function(trajectory.__call__)

    def draws(X):
        return traced(np.tile(X[:, None], (1, 1500, 1))).numpy()[..., 0].T

    X = X_TEST[[1, 2, 4]]
    first = draws(X)
    assert_drawn_from(first, *dense.predict(X), atol=0.12)
    np.testing.assert_allclose(draws(X[:1]), first[:, :1], atol=1e-5)  # whatever the other points
    outside = np.array([[1.5]])  # where no anchor is
    assert_drawn_from(draws(outside), *dense.predict(outside), atol=0.12)
    np.testing.assert_allclose(
        gradient_of(lambda X: tf.reduce_sum(trajectory(X[:, None])), X),
        slopes_of(lambda X: np.sum(trajectory(X[:, None])), X, 1e-4),
        rtol=1e-2,
    )

    new = run_top(np.array([[0.3]]))
    adapter.update(top_rows(adapter.model) + new)
    np.testing.assert_array_equal(draws(X), first)
    assert sampler.update_trajectory(trajectory) is trajectory
    assert_drawn_from(draws(X), *dense.with_rows(*new.astuple(), 1).predict(X), atol=0.12)
    single = trajectory(X[:, None])
    assert not np.allclose(sampler.resample_trajectory(trajectory)(X[:, None]), single)


def greedy(builder, points=1):
    return EfficientGlobalOptimization(builder, generate_continuous_optimizer(100, 2), points)


RULES = {
    "improvement": lambda: greedy(acquisition.ExpectedImprovement()),
    "augmented": lambda: greedy(acquisition.AugmentedExpectedImprovement()),
    "Monte Carlo batch": lambda: greedy(acquisition.BatchMonteCarloExpectedImprovement(100), 2),
    "GIBBON": lambda: greedy(acquisition.GIBBON(SPACE, grid_size=100), 2),
    "penalised": lambda: greedy(acquisition.LocalPenalization(SPACE, 100), 2),
    "fantasised": lambda: greedy(acquisition.Fantasizer(), 2),
    "parallel Thompson": lambda: greedy(acquisition.ParallelContinuousThompsonSampling(), 2),
    "greedy Thompson": lambda: greedy(acquisition.GreedyContinuousThompsonSampling(), 2),
    "discrete Thompson": lambda: DiscreteThompsonSampling(100, 2),
}


def informed(transform=lambda Y: Y):
    """A model whose cheap rows show the way, but whose top rows are far from the minimum."""
    dataset = design(np.linspace(0, 1, 12), [0.05, 0.35, 0.55, 0.95])
    data = [(X, transform(Y)) for X, Y in levels(dataset)]
    return TopLevelModel(vf.CoKrigingGPR(data), search=False)


@pytest.mark.parametrize("name", RULES)
def test_a_rule_finds_the_minimum_of_forrester(name):
    tf.random.set_seed(0)
    adapter = informed()
    loop = AskTellOptimizer(SPACE, top_rows(adapter.model), adapter, RULES[name]())
    for _ in range(2):
        loop.tell(run_top(loop.ask()))
    assert adapter.model.level_data[-1][1].min() < FORRESTER_MINIMUM + 0.3


def test_a_multi_objective_rule_finds_the_front():
    tf.random.set_seed(0)

    def both(X, shift=0.0):
        return np.c_[(X - 0.4 + shift) ** 2, (X - 0.6 + shift) ** 2]

    X_low, X = np.linspace(0, 1, 8)[:, None], np.c_[[0.03, 0.2, 0.83, 0.95]]
    adapter = TopLevelModel(
        vf.CoKrigingGPR([(X_low, both(X_low, 0.1)), (X, both(X))]), search=False
    )
    rule = greedy(acquisition.BatchMonteCarloExpectedHypervolumeImprovement(50), 2)
    chosen = AskTellOptimizer(SPACE, top_rows(adapter.model), adapter, rule).ask().numpy()
    assert np.all(np.abs(chosen - 0.5) < 0.11)
    assert np.ptp(chosen) > 0.03


# All that a model can be.


def numpy_solver(X):
    assert isinstance(X, np.ndarray) and np.all((X >= 0) & (X <= 1))
    return forrester.levels[0](X)


def test_a_blackbox_gives_values_and_slopes_from_within_its_box():
    model = build(vf.BlackboxCoKriging, numpy_solver, nest=False).model
    adapter, dense = TopLevelModel(model), oracle(model, design())

    def wanted(X):
        mean, C = dense.given_low(X, forrester.levels[0](X)[:, None])
        return np.c_[mean, np.diag(C)]

    X = X_TEST
    traced = tf.function(lambda X: tf.concat(adapter.predict(X), 1))
    np.testing.assert_allclose(traced(X), wanted(X), atol=1e-6)
    np.testing.assert_allclose(
        gradient_of(traced, X), slopes_of(lambda X: wanted(X).sum(), X), rtol=1e-3, atol=1e-2
    )
    assert np.isfinite(gradient_of(traced, X.round())).all()  # on both edges of the box


def test_a_blackbox_has_the_right_slope_at_the_low_end_of_many_decades():
    X = np.geomspace(1, 1e8, 9)[:, None]
    model = vf.BlackboxCoKriging([(X, np.log(X)), (X[::2], np.log(X[::2]))], np.log, log_inputs=0)
    slopes = gradient_of(lambda X: low_values(model, X), X)
    np.testing.assert_allclose(slopes, 1 / X, rtol=1e-5)


def test_a_blackbox_leaves_a_choice_among_the_levels_above_it():
    middle = np.c_[[0.15, 0.45, 0.65, 0.85]]
    low, high = levels(design())
    data = [low, (middle, forrester.levels[1](middle)[:, None] - 1), high]
    kernels = [gpflow.kernels.SquaredExponential(v, 0.2) for v in (30.0, 10.0, 3.0)]
    options = {"rho": [1.5, 0.9], "noise_variances": [0.05, 0.02, 0.02], "normalize": False}
    model = vf.BlackboxCoKriging(data, numpy_solver, kernels=kernels, **options)
    adapter, dataset = TriesteModel(model), Dataset(*map(tf.constant, vf.stack_levels(data)))
    adapter.update(dataset + observe([[0.35, 2]]))  # although it lacks the rows that nesting added
    assert [len(X) for X, _ in model.level_data] == [14, 4, 4]

    dense, X = oracle(model, Dataset(*model.data)), np.array([[0.27]])
    C = dense.posterior([reference.Values(X, t) for t in range(3)])[1]
    given_low = C[2] - C[2, 0] * C[0] / (C[0, 0] + dense.prior.observation_noise(0))
    actual = adapter.covariance_with_top_fidelity([[0.27, t] for t in range(3)])
    np.testing.assert_allclose(actual[:, 0], given_low, atol=1e-7)


def test_a_blackbox_explains_nothing_where_the_cheap_rows_have_settled_it():
    X, middle = np.linspace(0, 1, 30)[:, None], np.c_[[0.15, 0.45, 0.65, 0.85]]
    data = [(X, numpy_solver(X)[:, None]), (middle, 2 * middle), levels(design())[1]]
    kernels = [gpflow.kernels.SquaredExponential(v, 0.15) for v in (30.0, 10.0, 3.0)]
    options = {"rho": [1.5, 0.9], "noise_variances": [1e-9, 0.02, 0.02], "normalize": False}
    model = vf.BlackboxCoKriging(data, numpy_solver, kernels=kernels, noise="shared", **options)
    dense = oracle(model, Dataset(*model.data))
    C = dense.posterior([reference.Values(X, t) for t in (1, 2)])[1]
    actual = TriesteModel(model).covariance_with_top_fidelity(np.c_[X, np.ones(len(X))])
    np.testing.assert_allclose(actual[:, 0], np.diag(C, len(X)), atol=1e-4)


def test_the_covariance_of_logged_outputs_follows_the_blackboxs_value():
    def solver(X):
        return np.where(X < 0.9, np.sin(9 * X), np.nan)

    def logged(X):
        return np.exp(solver(X))

    rows = [np.c_[[0.0, 0.5, 0.8]], np.c_[[0.1, 0.6]], np.c_[[0.4, 0.7]]]
    data, X = [(X, (1 + t) * solver(X)) for t, X in enumerate(rows)], np.c_[[0.27, 0.95]]
    kernels = [gpflow.kernels.SquaredExponential(v, 0.15) for v in (0.3, 0.1, 0.05)]
    options = {"rho": [1.2, 0.9], "noise_variances": [0.01] * 3, "normalize": False, "nest": False}
    model = vf.BlackboxCoKriging(
        [(X, np.exp(Y)) for X, Y in data], logged, kernels=kernels, log_outputs=0, **options
    )
    dense, wanted = oracle(model, Dataset(*map(tf.constant, vf.stack_levels(data)))), []
    for x in X[:, None]:
        mean, C = dense.posterior([reference.Values(x, t) for t in range(3)])
        if np.isfinite(low := solver(x)):  # a failed run explains nothing
            gain = C[:, :1] / (C[0, 0] + dense.prior.observation_noise(0))
            mean, C = mean + gain * (low - mean[0]), C - gain * C[0]
        wanted.append(np.exp(mean[1:].sum() + np.trace(C[1:, 1:]) / 2) * np.expm1(C[1, 2]))
    with pytest.warns(RuntimeWarning, match="fall back"):
        actual = TriesteModel(model).covariance_with_top_fidelity(np.c_[X, [1, 1]])
    np.testing.assert_allclose(actual[:, 0], wanted, rtol=1e-7)


def test_each_member_of_an_average_takes_the_blackboxs_value_by_itself():
    def solver(X):
        return cases.solver(X, 0, 2)

    data, X = cases.make_data(3, outputs=2), cases.inputs(1)
    model, members = averaged(data=data, noise="independent", blackbox=solver, nest=False)
    given_low = []
    for dense in members:
        mean, C = dense.posterior([reference.Values(X, t) for t in range(3)])
        gain = C[:, :1] / (C[0, 0] + dense.prior.observation_noise(0))
        given_low.append((mean + gain * (solver(X) - mean[0]), C - gain * C[0]))
    actual = TriesteModel(model).covariance_with_top_fidelity(np.c_[X, 1])
    np.testing.assert_allclose(actual[0], mixed(given_low)[1][:, 1, 2], rtol=1e-7)


def test_a_code_in_single_precision_is_still_its_category():
    X = np.c_[np.linspace(0, 1, 10), np.tile([0.1, 0.3], 5)]
    model = vf.CoKrigingGPR([(X, np.sin(4 * X[:, 0]) + 10 * X[:, 1])], categorical=1)
    actual = TopLevelModel(model).predict(X.astype(np.float32))
    np.testing.assert_allclose(actual, model.predict_f(X), atol=1e-5)


def test_categories_logarithms_failed_runs_and_unlike_outputs_are_served():
    rng = np.random.default_rng(0)

    def table(rows, t):
        x, code = rng.random(rows), np.arange(rows) % 2
        Y = np.c_[np.exp(np.sin(4 * x) + code + t * x), np.cos(9 * x) + code - t]
        return pd.DataFrame({"x": x, "kind": np.array(["a", "b"])[code]}), Y

    model = vf.CoKrigingGPR([table(14, 0), table(6, 1)], log_outputs=[0])
    adapter, X = TopLevelModel(model, search=False), np.array([[0.3, 0.0], [0.35, 1.0]])
    held, Y = (part.numpy()[14:] for part in model.data)
    dataset = Dataset(tf.constant(held[:, :-1]), tf.constant(Y))
    traced = tf.function(adapter.predict_joint)
    traced(X)
    dataset += Dataset(tf.constant([[0.5, 1]], tf.float64), tf.constant([[9, np.nan]], tf.float64))
    with pytest.warns(UserWarning):  # and from here on, each output has its own rows
        adapter.optimize(dataset)
    adapter.optimize(dataset)
    assert len(model.level_data[1][0]) == 7
    for actual, wanted in zip(traced(X), model.predict_f(X, full_cov=True), strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-5, atol=1e-8)
    assert np.isfinite(adapter.trajectory_sampler().get_trajectory()(X[:, None])).all()
    with pytest.raises(ValueError, match="'kind'"):
        adapter.predict([[0.3, 0.5]])


def test_a_cheap_level_that_lacks_an_input_takes_its_rows_once():
    X = pd.DataFrame(np.random.default_rng(0).random((8, 2)), columns=["a", "b"])
    model = vf.CoKrigingGPR([(X[["a"]][:4], X.a[:4]), (X[4:], X.b[4:])])
    points = np.r_[np.c_[X, np.arange(8) >= 4], [[0.5, 0.7, 0]]]
    dataset = Dataset(tf.constant(points), tf.constant(np.r_[X.a[:4], X.b[4:], 0.5][:, None]))
    for _ in range(2):
        TriesteModel(model).update(dataset)
        assert [len(X) for X, _ in model.level_data] == [5, 4]


def test_a_users_function_may_close_over_a_variable():
    offset = tf.Variable(2.0, dtype=tf.float64, trainable=False)

    class Shifted(gpflow.functions.MeanFunction):
        def __call__(self, X):
            return offset * X

    model = build(mean_functions=[Shifted(), Shifted()]).model
    np.testing.assert_allclose(
        gradient_of(lambda X: TopLevelModel(model).predict(X)[0], X_TEST),
        slopes_of(lambda X: oracle(model, design()).predict(X)[0].sum(), X_TEST),
        rtol=1e-5,
    )


def test_the_disk_example_resumes_and_finds_a_lighter_design(tmp_path, capsys):
    tf.random.set_seed(0)
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "disk_optimisation.py"))
    for steps in (0, 5):
        example["main"](tmp_path, steps, search=False)
    assert "Resuming" in capsys.readouterr().out

    X = example["designs"](vf.load(tmp_path / "runs_00017" / "mass.vf").level_data[-1][0])
    within = np.all(disk.high_fidelity(X) <= [disk.MAX_DISPLACEMENT, disk.MAX_STRESS], axis=1)
    masses = np.where(within, disk.mass(X), np.inf)
    assert masses[12:].min() < masses[:12].min()
