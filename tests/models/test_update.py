"""More rows with the same hyperparameters."""

import warnings

import numpy as np
import pytest
from scipy.linalg import lapack

import gpflow_vf as vf

from .. import cases, reference
from ..cases import all_close, assert_agrees, close, inputs, make_data, marginals, pair, solver


def new_inputs(data, t):
    """Two fresh inputs, and one that each other level has but level t lacks."""
    others = [X[-1:] for s, (X, _) in enumerate(data) if s != t]
    return np.vstack([inputs(2, seed=50 + t), *others])


def update_both(model, dense, X, t):
    model.update(X, solver(X, t), t)
    return dense.with_rows(X, solver(X, t), t)


@pytest.mark.parametrize("noise", ["shared", "independent"])
@pytest.mark.parametrize("t", [0, 1, 2])
@pytest.mark.parametrize("kind", ["exact", "nystrom", "all-nystrom", "joint"])
def test_update_equals_a_rebuild(kind, t, noise):
    model, dense = pair(kind, make_data(3), noise)
    model.log_marginal_likelihood()  # so that there are factors to extend
    dense = update_both(model, dense, new_inputs(dense.data, t), t)
    dense = update_both(model, dense, inputs(1, seed=60), t)
    assert_agrees(model, dense)
    all_close(model.leave_one_out(), dense.leave_one_out())


@pytest.mark.parametrize("kind", ["exact", "nystrom"])
def test_a_nested_design_can_stop_being_nested_and_become_so_again(kind):
    model, dense = pair(kind, make_data(design="nested"))
    model.log_marginal_likelihood()
    for t in (1, 0):
        dense = update_both(model, dense, inputs(2, seed=50), t)
        assert_agrees(model, dense)


@pytest.mark.parametrize("nest", [True, False])
@pytest.mark.parametrize("t", [0, 1])
@pytest.mark.parametrize("kind", ["exact", "nystrom"])
def test_blackbox_update_equals_a_rebuild(kind, t, nest):
    model, dense = pair(kind, blackbox=solver, nest=nest)
    model.log_marginal_likelihood()
    dense = update_both(model, dense, inputs(3, seed=50), t)
    if nest:
        dense.data = cases.with_low_rows(dense.data, solver)
    X = cases.probes(dense.data)
    close(model.log_marginal_likelihood(), dense.log_likelihood())
    all_close(model.predict_f(X), marginals(*dense.given_low(X, solver(X))))


@pytest.mark.parametrize("t", [0, 1])
@pytest.mark.parametrize("kind", ["exact", "all-nystrom", "joint"])
def test_update_with_known_noise(kind, t):
    model, dense = pair(kind, make_data(design="apart"), "independent")
    model.log_marginal_likelihood()
    X, noise = inputs(2, seed=50), np.array([0.3, 0.05])
    model.update(X, solver(X, t), t, known_noise=noise)
    dense = dense.with_rows(X, solver(X, t), t)
    dense.known_noise = [np.r_[np.zeros(cases.ROWS[t]), noise] if s == t else None for s in (0, 1)]
    assert_agrees(model, dense)


def test_a_conflicting_row_makes_the_noise_independent():
    model, dense = pair(noise="auto")[0], pair(noise="independent")[1]
    model.log_marginal_likelihood()
    X, Y = (A[:1] for A in dense.data[0])
    model.update(X, Y + 0.1, 0)
    assert_agrees(model, dense.with_rows(X, Y + 0.1, 0))


def test_a_level_that_outgrows_its_base_points_is_approximated():
    model = vf.NystromCoKriging(make_data(), 25, **cases.options())
    model.log_marginal_likelihood()
    data = update_both(model, pair()[1], inputs(10, seed=50), 0).data
    assert len(model.base_points[0]) == 25
    dense = reference.Layered(cases.prior(), data, None, model.base_points)
    close(model.log_marginal_likelihood(), dense.log_likelihood())


def test_update_after_a_change_of_parameters_uses_the_new_ones():
    model, dense = pair()
    model.log_marginal_likelihood()
    model.rho[0].assign(0.5)
    dense.prior.rho = [0.5]
    assert_agrees(model, update_both(model, dense, inputs(2, seed=50), 1))


@pytest.mark.parametrize(
    ("kind", "t", "expected"),
    [("exact", 1, [2]), ("exact", 0, [2, 12]), ("nystrom", 1, [2]), ("all-nystrom", 1, [5])],
)
def test_update_factorises_only_the_new_rows_and_the_levels_above(kind, t, expected, monkeypatch):
    model, dense = pair(kind)
    model.log_marginal_likelihood()
    sizes, dpotrf = [], lapack.dpotrf
    monkeypatch.setattr(lapack, "dpotrf", lambda K, **kw: sizes.append(len(K)) or dpotrf(K, **kw))
    update_both(model, dense, inputs(2, seed=50), t)
    model.log_marginal_likelihood()
    assert sizes == expected


@pytest.mark.parametrize("build", [vf.CoKrigingGPR, vf.per_output])
def test_a_new_row_in_other_units_is_named_once(build):
    x = np.linspace(0, 1, 8)
    model = build([(x, 2 + np.sin(4 * x))])
    with pytest.warns(UserWarning, match="level 0 in the new row 1, counting from 0"):
        model.update([0.2, 0.3], [2.7, 2900.0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.update([0.5], [2.9])
