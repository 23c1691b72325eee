"""Suggestions against trying every run on the dense reference."""

import itertools

import numpy as np
import pytest

import gpflow_vf as vf

from .. import cases, reference
from ..cases import close, inputs, make_data, pair, solver

CANDIDATES, TARGETS = inputs(10, seed=70), inputs(30, seed=71)


def integrated_variance(dense):
    top = reference.Values(TARGETS, len(dense.data) - 1, smooth_from=0)
    return np.diag(dense.posterior([top])[1]).mean()


def with_run(dense, x, t):
    if dense.prior.shared[t] and reference.equal(x, dense.data[t][0]).any():
        return dense
    return dense.with_rows(x, np.zeros((1, dense.data[0][1].shape[1])), t)


def with_separate_run(dense, x, t):
    """Keep the run off the other levels' inputs, where a low row would stay exact."""
    return with_run(dense, x + 1e-12 * t, t)


def assert_best(suggestion, references, costs, add=with_run):
    """Check that each run, given the earlier ones, lowers the variance most per unit cost.

    `references` holds (dense model, function that measures its variance) for each output.
    """
    X = CANDIDATES
    left = itertools.product(range(len(X)), range(len(costs)))
    left = [run for run in left if np.isfinite(costs[run[1]])]
    for x, level in zip(*suggestion, strict=True):
        now = sum(measure(dense) for dense, measure in references)
        gains = {
            (i, t): (now - sum(f(add(dense, X[[i]], t)) for dense, f in references)) / costs[t]
            for i, t in left
        }
        run = (reference.equal(x[None], X).argmax(), level)
        assert gains[run] >= (1 - 1e-6) * max(gains.values())
        left.remove(run)
        references = [(add(dense, x[None], level), measure) for dense, measure in references]


@pytest.mark.parametrize("noise", ["shared", "independent"])
@pytest.mark.parametrize(
    ("kind", "costs"), [("exact", [1, 3]), ("exact", [1, 2, 5]), ("joint", [1, 3])]
)
def test_a_batch_is_the_greedy_optimum(kind, costs, noise):
    model, dense = pair(kind, make_data(len(costs)), noise)
    suggestion = vf.suggest(model, CANDIDATES, costs, 8, reference=TARGETS)
    assert len(set(suggestion.fidelities)) > 1
    assert_best(suggestion, [(dense, integrated_variance)], costs)


@pytest.mark.parametrize("noise", ["shared", "independent"])
@pytest.mark.parametrize(
    ("kind", "costs"), [("nystrom", [1, 1]), ("nystrom", [1, np.inf]), ("all-nystrom", [np.inf, 1])]
)
def test_a_run_at_an_approximated_level_is_seen_through_the_base_points(kind, costs, noise):
    model, dense = pair(kind, make_data(design="apart"), noise)
    dense.unexplained = [unexplained for _, _, unexplained in dense.run([])[2]]
    suggestion = vf.suggest(model, CANDIDATES, costs, 4, reference=TARGETS)
    assert_best(suggestion, [(dense, integrated_variance)], costs, add=with_separate_run)


def test_with_a_blackbox_only_the_upper_levels_are_uncertain():
    model, dense = pair(data=make_data(3), blackbox=solver)

    def variance(dense):
        # The nugget of level 1 adds the same to every prediction, so it leaves gains as they are.
        return np.diag(dense.given_low(TARGETS, solver(TARGETS))[1]).mean()

    def add(dense, x, t):
        return with_run(with_run(dense, x, 0), x, t)

    suggestion = vf.suggest(model, CANDIDATES, [1e-9, 1, 3], 5, reference=TARGETS)
    assert_best(suggestion, [(dense, variance)], [np.inf, 1, 3], add=add)


def test_outputs_count_relative_to_their_spread():
    data = [(X, Y * [1, 3]) for X, Y in make_data(outputs=2)]
    model = vf.per_output(vf.CoKrigingGPR, data, **cases.options())
    model.models[1].rho[0].assign(5.0)
    references = []
    for p, rho in enumerate([cases.RHO[0], 5.0]):
        dense = reference.Exact(cases.prior(rho=[rho]), [(X, Y[:, [p]]) for X, Y in data])
        spread = data[1][1][:, p].var()
        references.append((dense, lambda d, spread=spread: integrated_variance(d) / spread))
    suggestion = vf.suggest(model, CANDIDATES, [1, 2], 6, reference=TARGETS)
    assert_best(suggestion, references, [1, 2])


@pytest.mark.parametrize("kind", ["exact", "nystrom", "joint"])
def test_a_deterministic_run_is_not_repeated(kind):
    model, dense = pair(kind)
    candidates = np.vstack([dense.data[0][0], CANDIDATES[:3]])
    X, fidelities = vf.suggest(model, candidates, [1, np.inf], 3)
    close(np.sort(X, axis=0), np.sort(CANDIDATES[:3], axis=0))
    assert fidelities.tolist() == [0, 0, 0]


def test_no_run_is_picked_twice_even_if_candidates_repeat():
    model = pair(noise="independent")[0]
    X, fidelities = vf.suggest(model, CANDIDATES[[0, 1, 0, 0]], [1, 100], 4)
    assert len(np.unique(np.c_[X, fidelities], axis=0)) == 4


@pytest.mark.parametrize(
    ("costs", "batch_size", "message"),
    [([1], 1, "costs"), ([1, 0], 1, "costs"), ([1, np.inf], 11, "smaller batch")],
)
def test_impossible_requests_are_refused(costs, batch_size, message):
    with pytest.raises(ValueError, match=message):
        vf.suggest(pair()[0], CANDIDATES, costs, batch_size)


@pytest.mark.parametrize("count", [60, 1000])
def test_a_low_level_that_is_known_to_round_off_is_not_run_again(count):
    data = make_data(design="apart", rows=(300, 12))
    model = vf.NystromCoKriging(data, count, **cases.options(noise_variances=[1e-14, 1e-12]))
    model.kernels[0].lengthscales.assign([2.0, 2.0])
    assert vf.suggest(model, CANDIDATES, [1, 100], 6).fidelities.tolist() == [1] * 6
