"""Scaling the inputs never silently changes what a kernel or function means."""

import re
import warnings

import gpflow
import numpy as np
import pytest
from gpflow.functions import Constant, SwitchedFunction
from gpflow.kernels import RBF, ChangePoints, Coregion, Cosine, Periodic
from gpflow.kernels.categorical import Categorical
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf
from gpflow_vf._prior.units import check_codes

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*experimental")

OFFSETS = np.array([0.0, 3.0, -1.0])


def truth(X):
    return np.sin(X[:, 0] / 120) + OFFSETS[X[:, 1].astype(int)]


def rows(count=8, codes=(0, 1, 2)):
    """An angle from 40 to 400, and a category."""
    X = np.array([(angle, code) for angle in np.linspace(40, 400, count) for code in codes])
    return X, truth(X % [1000, 3])


def coregion(column=1):
    return Coregion(3, 1, active_dims=[column])


def hierarchical(bounds):
    gate = gpflow.kernels.ActivityCondition({1: 1})
    node = gpflow.kernels.HierarchyNode("angle", [0], [bounds], gate)
    return gpflow.kernels.ArcHierarchical([node], active_dims=[0, 1])


def switched():
    return SwitchedFunction([Constant([c]) for c in OFFSETS])


def fixed(kernel):
    gpflow.set_trainable(kernel, False)
    return kernel


class Wrapper(gpflow.kernels.Kernel):
    def __init__(self, inner, active_dims):
        super().__init__(active_dims)
        self.parts = {"inner": inner}

    def K(self, X, X2=None):
        return self.parts["inner"](X, X2)

    def K_diag(self, X):
        return self.parts["inner"](X, full_cov=False)


def top(**parts):
    """A model of two levels, with those parts at the upper one."""
    options = {k: v if k in ("rho", "link") else [None, v] for k, v in parts.items()}
    return vf.CoKrigingGPR([rows(), rows(4)], **options)


def test_categories_stay_apart_also_in_a_saved_model(tmp_path):
    model = vf.CoKrigingGPR([rows()], kernels=[RBF(1.0, 0.6, active_dims=[0]) * coregion()])
    vf.save(model, tmp_path / "m.vf")
    X = np.c_[np.full(3, 200.0), range(3)]
    for each in (model, vf.load(tmp_path / "m.vf")):
        assert_allclose(each.predict_mean(X)[:, 0], truth(X), atol=0.02)


@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"kernels": RBF() + RBF(active_dims=[0]) * coregion()},
        lambda: {"kernels": coregion()},
        lambda: {"kernels": Wrapper(RBF() * coregion(0), active_dims=[1, 0])},
        lambda: {"kernels": Coregion(3, 1, active_dims=slice(-2, -1)), "link": "nonlinear"},
        lambda: {"kernels": Categorical(RBF(active_dims=[0]), RBF(active_dims=[1]), 3)},
        lambda: {"kernels": hierarchical([0.0, 1.0])},
        lambda: {"mean_functions": Constant() + switched()},
        lambda: {"rho": switched()},
    ],
    ids=["nested", "alone", "wrapper", "nonlinear", "categorical", "hierarchical", "mean", "rho"],
)
def test_only_the_column_of_codes_is_left_unscaled(parts):
    scaling = top(**parts())._state.dataset.scaling
    assert_array_equal([scaling.origin, scaling.gain], [[40, 0], [1 / 360, 1]])


def test_codes_that_do_not_start_at_zero_are_not_shifted():
    model = vf.CoKrigingGPR([rows(codes=(1, 2))], kernels=[coregion()])
    assert_array_equal(model._state.dataset.levels[0][:2].X[:, 1], [1, 2])


@pytest.mark.parametrize("codes", [(1, 2, 3), (-1, 0, 1)])
def test_an_unknown_code_is_refused(codes):
    with pytest.raises(ValueError, match=r"Coregion of level 0 reads input 1.*below 3.*from 0\."):
        vf.CoKrigingGPR([rows(codes=codes)], kernels=[coregion()])


def test_a_fraction_for_a_code_is_reported():
    with pytest.warns(UserWarning, match=r"holds 0\.5, so different values will count as one"):
        vf.CoKrigingGPR([rows(codes=(0, 0.5, 1))], kernels=[coregion()])


def test_a_kernel_that_comes_after_the_scaling_is_refused():
    model = top()
    model.kernel = coregion()
    with pytest.raises(ValueError, match="Pass it to the constructor"):
        check_codes(model.levels, model._state.dataset)


def periodic(period):
    return Periodic(RBF(active_dims=[0]), period)


def change_at(location):
    kernel = ChangePoints([RBF(), RBF()], [location])
    kernel.active_dims = [0]
    return kernel


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda: RBF() + periodic(360.0), "period 360, .* input 0 .* would be 1"),
        (lambda: periodic(1800.0), "period 1800, .* would be 5"),
        (lambda: Periodic(RBF(), [0.5, 3.0]), "period 3, .* input 1 .* would be 1.5"),
        (lambda: change_at(130.0), "location 130, .* would be 0.25"),
        (lambda: Cosine(lengthscales=90.0, active_dims=[0]), "lengthscale 90, .* would be 0.25"),
        (lambda: fixed(RBF(1.0, [180.0, 1.0])), "fixed lengthscale 180, .* would be 0.5"),
        (lambda: hierarchical([40.0, 400.0]), "feature bound 40, .* would be 0"),
    ],
    ids=["period", "long-period", "periods", "location", "cosine", "lengthscale", "bounds"],
)
def test_a_value_in_the_users_units_is_reported_once(kernel, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        top(kernels=kernel())
    (warning,) = (w for w in caught if "your units" in str(w.message))
    assert re.search(f"level 1 has the {message}. Give", str(warning.message))
    assert warning.filename == __file__
    vf.CoKrigingGPR([rows()], kernels=[kernel()], normalize=False)


def test_values_that_may_be_scaled_pass_in_silence():
    top(kernels=periodic(1.0) + periodic(0.001) + change_at(0.5) + RBF(1.0, 500.0) + fixed(RBF()))
    X, y = rows()
    vf.CoKrigingGPR([(X / 400, y)], kernels=[periodic(6.28) + change_at(3.0)])
