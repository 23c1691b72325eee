"""The rotating disk's solvers. Run as a script, this prints the figures of docs/disk.md."""

import itertools
import subprocess
import sys
import timeit

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_bvp
from scipy.stats import qmc

from gpflow_vf.problems import disk
from gpflow_vf.problems.disk import _finite_elements, _geometry, _mesh, _runge_kutta
from gpflow_vf.problems.disk._physics import CENTRIFUGAL, DENSITY, POISSON, RIM_STRESS, YOUNG

CENTRE = [60, 130, 160, 185, 27, 27]
STEEP_STEP = [10, 140, 150, 170, 50, 4]  # the sharpest re-entrant corner in the box
THIN_HUB = [10, 140, 150, 200, 4, 50]
BORES = (10, 60, 110)


@pytest.fixture
def skfem():
    return pytest.importorskip("skfem", reason="needs the disk extra")


def sample(n):
    return qmc.scale(qmc.LatinHypercube(6, seed=0).random(n), *disk.BOUNDS.T)


def uniform_disks(thickness=32):
    return [[bore, 130, 160, 185, thickness, thickness] for bore in BORES]


def closed_form(a, b=230):
    """Both maxima for a uniform plane-stress disk from radius a to b: rotation plus rim load."""
    r = np.linspace(a, b, 10_001)
    spin, pull = CENTRIFUGAL * (3 + POISSON) / 8, RIM_STRESS * b**2 / (b**2 - a**2)
    even, odd = spin * (a**2 + b**2) + pull, (spin * b**2 + pull) * a**2 / r**2
    radial = even - odd - spin * r**2
    hoop = even + odd - CENTRIFUGAL * (1 + 3 * POISSON) / 8 * r**2
    u = r * (hoop - POISSON * radial) / YOUNG
    return u.max(), np.sqrt(radial**2 - radial * hoop + hoop**2).max()


def default_basis(skfem, design):
    """The solver's basis at refinement 1, and the (r, z) of the four corners."""
    (radii,), (thicknesses,) = _geometry.profile([design])
    mesh = skfem.MeshQuad(*_mesh.section_mesh(radii, thicknesses, 1))
    corners = np.column_stack([radii, thicknesses / 2])[1:-1]
    return skfem.Basis(mesh, skfem.ElementQuad2(), intorder=4), corners


def errors(Y, reference):
    return np.abs(Y / np.asarray(reference) - 1)


def test_mass_matches_quadrature():
    X = sample(5)
    for (r1, r2, r3, r4, t1, t3), mass in zip(X, disk.mass(X), strict=True):
        r = np.linspace(r1, 230, 100_001)
        t = np.interp(r, [r2, r3, r4, 210], [t1, t3, t3, 32])
        assert mass == pytest.approx(7.85e-6 * np.trapz(2 * np.pi * r * t, r), rel=1e-7)


def test_centrifugal_force_is_in_millimetre_units():
    newtons_per_m4 = DENSITY * 1e9 * (2 * np.pi * 10_000 / 60) ** 2
    assert_allclose(CENTRIFUGAL, newtons_per_m4 * 1e-12)


def test_low_fidelity_matches_the_uniform_disk():
    assert_allclose(disk.low_fidelity(uniform_disks()), [closed_form(a) for a in BORES], rtol=1e-4)


@pytest.mark.parametrize("design", [CENTRE, STEEP_STEP, THIN_HUB])
def test_low_fidelity_matches_collocation_for_varying_thickness(design):
    (radii,), (thicknesses,) = _geometry.profile([design])

    def slopes(r, y):  # y is (t * radial stress, E * hoop strain)
        t = np.interp(r, radii, thicknesses)
        radial, hoop = y[0] / t, y[1] + POISSON * y[0] / t
        equilibrium = t * ((hoop - radial) / r - CENTRIFUGAL * r)
        return np.stack([equilibrium, (1 + POISSON) * (radial - hoop) / r])

    def ends(bore, rim):
        return np.array([bore[0], rim[0] - 32 * RIM_STRESS])

    r = np.unique(np.linspace(radii[:-1], radii[1:], 200).round(9))
    force, strain = solve_bvp(slopes, ends, r, np.zeros((2, len(r))), tol=1e-6).sol(r)
    radial = force / np.interp(r, radii, thicknesses)
    hoop = strain + POISSON * radial
    expected = (r * strain / YOUNG).max(), np.sqrt(radial**2 - radial * hoop + hoop**2).max()
    assert_allclose(disk.low_fidelity([design])[0], expected, rtol=3e-4)


def test_low_fidelity_does_not_depend_on_the_batch():
    X = sample(_runge_kutta.CHUNK + 3)
    assert_allclose(disk.low_fidelity(X)[::-1], disk.low_fidelity(X[::-1]), rtol=1e-12)
    assert_allclose(disk.low_fidelity(X)[-1:], disk.low_fidelity(X[-1:]), rtol=1e-12)


@pytest.mark.parametrize(("thickness", "refinement", "rtol"), [(32, 1, 2e-3), (1, 2, 5e-4)])
def test_high_fidelity_matches_the_uniform_disk(skfem, monkeypatch, thickness, refinement, rtol):
    monkeypatch.setattr(_geometry, "T5", thickness)
    Y = disk.high_fidelity(uniform_disks(thickness), refinement)
    assert_allclose(Y, [closed_form(a) for a in BORES], rtol=rtol)


def test_solvers_agree_on_thin_disks_of_varying_thickness(skfem, monkeypatch):
    monkeypatch.setattr(_geometry, "T5", 32 / 100)
    # The averaging shrinks with the section, or it would blunt the peak at the foot of a taper.
    monkeypatch.setattr(_finite_elements, "AVERAGING_RADIUS", 0.02)
    X = sample(6)[:3] / [1, 1, 1, 1, 100, 100]
    assert_allclose(disk.high_fidelity(X, 2), disk.low_fidelity(X), rtol=1e-3)


def test_shear_stress_and_energy_are_exact(skfem):
    # Thin disks hardly shear, so impose w = gamma r, which is pure shear.
    basis, _ = default_basis(skfem, STEEP_STEP)
    gamma, shear_modulus = 1e-3, YOUNG / (2 + 2 * POISSON)
    field = np.concatenate([np.zeros(basis.N), gamma * basis.doflocs[0]])
    half_volume_per_radian = disk.mass([STEEP_STEP])[0] / DENSITY / (4 * np.pi)

    stress = _finite_elements._von_mises(basis, field)
    assert_allclose(stress, np.sqrt(3) * shear_modulus * gamma)
    work = field @ _finite_elements._stiffness(basis) @ field
    assert work == pytest.approx(shear_modulus * gamma**2 * half_volume_per_radian, rel=1e-5)


def test_mesh_error_is_well_under_the_gap_between_solvers(skfem):
    X = sample(6)
    fine = disk.high_fidelity(X, refinement=2)
    mesh_error = errors(disk.high_fidelity(X), fine).mean(axis=0)
    assert np.all(mesh_error < 0.1 * errors(disk.low_fidelity(X), fine).mean(axis=0))


@pytest.mark.parametrize("design", [STEEP_STEP, THIN_HUB, [110, 120, 168, 170, 50, 4]])
def test_extreme_designs_converge(skfem, design):
    coarse, medium, fine = (disk.high_fidelity([design], k)[0] for k in (1, 2, 4))
    assert np.all(errors(coarse, fine) < [0.002, 0.02])
    assert np.all(errors(medium, fine) < [0.0005, 0.005])


def test_only_high_fidelity_sees_the_stress_concentration(skfem):
    assert disk.high_fidelity([STEEP_STEP])[0, 1] > 1.15 * disk.low_fidelity([STEEP_STEP])[0, 1]


@pytest.mark.parametrize("design", [CENTRE, STEEP_STEP, THIN_HUB])
def test_no_stress_away_from_the_corners_exceeds_the_reported_one(skfem, design):
    basis, corners = default_basis(skfem, design)
    stress = _finite_elements._von_mises(basis, _finite_elements._solve(basis))
    offsets = _finite_elements._coordinates(basis) - corners[..., None, None]
    away = np.linalg.norm(offsets, axis=1).min(axis=0) > _finite_elements.AVERAGING_RADIUS
    assert 0.9 < stress[away].max() / disk.high_fidelity([design])[0, 1] < 1.005


def test_high_fidelity_is_smooth_where_a_corner_governs(skfem):
    X = np.linspace([15, 126, 160, 190, 40, 5], [16, 127, 161, 191, 41, 5.2], 20)
    steps = np.diff(disk.high_fidelity(X), axis=0)
    assert np.all(np.abs(np.diff(steps, axis=0)) < 0.02 * np.abs(steps).mean(axis=0))


def test_each_limit_cuts_the_box():
    X = sample(2000)
    within = disk.low_fidelity(X) <= [disk.MAX_DISPLACEMENT, disk.MAX_STRESS]
    assert 0.5 < within.all(axis=1).mean() < 0.8
    assert np.any(within[:, 0] & ~within[:, 1])
    assert np.any(~within[:, 0] & within[:, 1])


def test_both_limits_are_active_at_the_lightest_design(skfem):
    Y = disk.high_fidelity([[37.5, 120, 150, 200, 13.8, 4.5]])
    assert_allclose(Y[0], [disk.MAX_DISPLACEMENT, disk.MAX_STRESS], rtol=0.005)


def test_no_designs_give_no_rows(skfem):
    X = np.empty((0, 6))
    assert disk.mass(X).shape == (0,)
    assert disk.low_fidelity(X).shape == disk.high_fidelity(X).shape == (0, 2)


@pytest.mark.parametrize("function", [disk.mass, disk.low_fidelity, disk.high_fidelity])
@pytest.mark.parametrize(
    ("X", "message"),
    [
        (CENTRE, r"shape \[N, 6\].*\[x\]"),
        ([CENTRE[:5]], r"has shape \[1, 5\]"),
        ([CENTRE, [60, 130, 160, 185, np.nan, 27]], "finite.*row 1.*t1=nan"),
        ([[0, 130, 160, 185, 27, 27]], "0 < r1 < r2"),
        ([[60, 160, 160, 185, 27, 27]], "r2=160, r3=160"),
        ([[60, 130, 160, 215, 27, 27]], "r4 < 210"),
        ([[60, 130, 160, 185, 27, 0]], "t3 > 0"),
    ],
)
def test_bad_designs_are_explained(function, X, message):
    with pytest.raises(ValueError, match=message):
        function(X)


@pytest.mark.parametrize("refinement", [0, 1.5, "2"])
def test_bad_refinement_is_explained(refinement):
    with pytest.raises(ValueError, match="refinement must be an integer"):
        disk.high_fidelity([CENTRE], refinement)


def test_only_high_fidelity_needs_scikit_fem():
    # A fresh interpreter imports the subpackage on its own, as if scikit-fem were absent.
    script = f"""
import sys
sys.modules["skfem"] = None
sys.path.append({disk.__path__[0] + "/.."!r})
import disk
print(disk.low_fidelity([{CENTRE}]).shape)
disk.high_fidelity([{CENTRE}])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "(1, 2)"
    assert "disk extra: pip install scikit-fem" in result.stderr


def print_verification():
    """Print the relative errors (displacement, stress) and the timings that the manual quotes."""

    def show(label, Y, reference):
        percent = 100 * errors(Y, reference)
        print(f"{label:30} median {np.median(percent, axis=0)} %, worst {percent.max(axis=0)} %")

    np.set_printoptions(formatter={"float": "{:.4g}".format})
    exact = [closed_form(a) for a in BORES]
    show("uniform 32 mm, low", disk.low_fidelity(uniform_disks()), exact)
    show("uniform 32 mm, high", disk.high_fidelity(uniform_disks()), exact)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_geometry, "T5", 1)
        show("uniform 1 mm, high", disk.high_fidelity(uniform_disks(1)), exact)

    vertices = np.array(list(itertools.product(*disk.BOUNDS)))
    for name, X in [("50 sampled", sample(50)), ("64 vertices", vertices)]:
        fine = disk.high_fidelity(X, 4)
        show(f"{name}, low", disk.low_fidelity(X), fine)
        for k in (1, 2):
            show(f"{name}, refinement {k}", disk.high_fidelity(X, k), fine)
    for k in (1, 2, 4, 8):
        print(f"steep step, refinement {k}:", disk.high_fidelity([STEEP_STEP], k)[0])

    X = sample(500)
    within = disk.high_fidelity(X) <= [disk.MAX_DISPLACEMENT, disk.MAX_STRESS]
    print("share within each limit", within.mean(axis=0), "and both", within.all(axis=1).mean())
    for solver, n in [(disk.low_fidelity, 1), (disk.low_fidelity, 500), (disk.high_fidelity, 20)]:
        seconds = min(timeit.repeat(lambda f=solver, n=n: f(X[:n]), number=1, repeat=5))
        print(f"{solver.__name__}, batch of {n}: {1e3 * seconds / n:.2g} ms per design")


if __name__ == "__main__":
    print_verification()


@pytest.mark.parametrize("solver", [disk.low_fidelity, disk.high_fidelity, disk.mass])
def test_a_frame_is_read_by_name_and_metres_are_noticed(solver):
    design = np.array([[60, 130, 160, 185, 40, 8]])
    frame = pd.DataFrame(design, columns=disk.INPUTS).iloc[:, ::-1]
    np.testing.assert_array_equal(solver(frame), solver(design))
    with pytest.warns(UserWarning, match="in metres"):
        solver(design / 1000)
