import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpflow_vf import problems
from gpflow_vf.problems import PROBLEMS, Problem, forrester, hartmann3, paper_6d

every_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


@pytest.mark.parametrize(
    "name, x, minimum",
    [
        ("forrester", [0.757249], -6.02074),
        ("paper_toy", [0.757249], -6.02074),
        ("paper_6d", [0] * 6, -40),
        ("branin", [np.pi, 2.275], 0.397887),
        ("branin", [-np.pi, 12.275], 0.397887),
        ("bohachevsky", [0, 0], 0),
        ("booth", [1, 3], 0),
        ("himmelblau", [3, 2], 0),
        ("himmelblau", [-2.805118, 3.131312], 0),
        ("six_hump_camel", [0.0898, -0.7126], -1.031628),
        ("hartmann3", [0.114614, 0.555649, 0.852547], -3.86278),
        ("hartmann6", [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573], -3.04246),
        ("park91a", [0, 0, 0, 0], 0),
        ("park91b", [0, 0, 0, 0], 2 / 3),
        ("borehole", [0.05, 50_000, 63_070, 990, 63.1, 820, 1680, 9855], 7.81968),
    ],
)
def test_top_level_has_its_known_minimum(name, x, minimum):
    problem = PROBLEMS[name]
    assert_allclose(problem.levels[-1](np.array([x], dtype=float)), [minimum], atol=1e-5)
    assert problem.test_set(5000)[1].min() > minimum - 1e-5


def test_currin_has_its_known_maximum():
    assert_allclose(problems.currin.levels[-1](np.array([[13 / 60, 0]])), [13.79872], atol=1e-5)
    assert problems.currin.test_set(5000)[1].max() < 13.79873


@pytest.mark.parametrize(
    "name, level, x, expected",
    [
        ("paper_toy", 0, [1 / 3], -20 / 3),
        ("paper_6d", 0, [1] * 6, -34 + 4.8),
        ("perdikaris", 0, [3 / 16], -1),
        ("perdikaris", 1, [3 / 16], 3 / 16 - np.sqrt(2)),
        ("bohachevsky", 0, [0, 1], 2 - 12),
        ("booth", 0, [2.5, 3], 12.75 - 2.5 + 6),
        ("himmelblau", 0, [6, 2.5], 2.5**3 - 49),
        ("six_hump_camel", 0, [0, 1 / 0.7], -15),
        ("park91a", 0, [0, 1, 0, 0], 1.5),
        ("park91b", 0, [0, 0, 0, 0], -0.2),
    ],
)
def test_values_that_follow_directly_from_the_formulas(name, level, x, expected):
    assert_allclose(PROBLEMS[name].levels[level](np.array([x], dtype=float)), [expected])


@every_problem
def test_problem_is_exported_under_its_name(problem):
    assert getattr(problems, problem.name) is problem


@every_problem
def test_levels_are_finite_at_the_corners_and_can_be_pickled(problem):
    for level in pickle.loads(pickle.dumps(problem)).levels:
        values = level(problem.bounds.T)
        assert values.shape == (2,)
        assert np.isfinite(values).all()


@every_problem
def test_sample_is_a_latin_hypercube_per_level(problem):
    sizes = [20, 10, 5][: len(problem.levels)]
    lower, upper = problem.bounds.T
    for size, level, (X, Y) in zip(sizes, problem.levels, problem.sample(sizes), strict=True):
        strata = np.floor(size * (X - lower) / (upper - lower))
        assert (np.sort(strata, axis=0) == np.arange(size)[:, None]).all()
        assert_allclose(Y, level(X)[:, None], atol=0.01 if problem.noise else 0)


@pytest.mark.parametrize("sizes", [[20, 10, 5], [5, 5, 5]])
def test_nested_levels_start_with_the_inputs_above(sizes):
    low, middle, high = (X for X, _ in hartmann3.sample(sizes, nested=True))
    assert [len(low), len(middle), len(high)] == sizes
    assert_array_equal(low[: len(middle)], middle)
    assert_array_equal(middle[: len(high)], high)


def test_seed_fixes_the_sample_and_the_top_level_ignores_lower_sizes():
    top = np.hstack(paper_6d.sample([20, 5], seed=1)[1])
    assert_array_equal(top, np.hstack(paper_6d.sample([50, 5], seed=1)[1]))
    assert not np.isin(top, np.hstack(paper_6d.sample([20, 5], seed=2)[1])).any()


def test_noise_is_a_standard_deviation():
    data = paper_6d.sample([5000, 5000])
    noise = [np.std(Y[:, 0] - f(X)) for f, (X, Y) in zip(paper_6d.levels, data, strict=True)]
    assert_allclose(noise, [0.002, 0.001], rtol=0.05)


def test_test_set_is_noise_free_and_apart_from_the_sample():
    X, Y = paper_6d.test_set(10, seed=0)
    assert_array_equal(Y, paper_6d.levels[-1](X)[:, None])
    for X_train, _ in paper_6d.sample([10, 10], seed=0):
        assert not np.isin(X, X_train).any()


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="2 positive sizes"):
        forrester.sample([10])
    with pytest.raises(ValueError, match="2 positive sizes"):
        forrester.sample([10, 0])
    with pytest.raises(ValueError, match="must not grow"):
        forrester.sample([5, 10], nested=True)
    with pytest.raises(ValueError, match="lower < upper"):
        Problem("reversed", np.array([[1.0, 0.0]]), forrester.levels)
    with pytest.raises(ValueError, match="each of the 2 levels"):
        replace(forrester, noise=(0.1,))
    with pytest.raises(ValueError, match="read-only"):
        forrester.bounds[0, 0] = 0.5
