"""The rotating disk's stress field, and the example on it."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from gpflow_vf.problems import disk

from .cases import few_bands

pytest.importorskip("skfem")
EXAMPLE = Path(__file__).parents[2] / "examples" / "disk_field.py"


def test_a_flat_disk_has_the_stress_of_plane_elasticity_in_each_cell():
    design = [[40, 130, 160, 185, 32, 32]]
    (stress,), ((r, z),) = disk.stress_field(design, 2), disk.cell_corners(design, 2)
    assert stress.shape == (92, 14) and r.shape == (93, 15)
    assert (r[0, 0], r[-1, 0], z[0, 0], z[0, -1]) == pytest.approx((40, 230, 0, 16))

    # Timoshenko's spinning annulus, plus Lame's under the rim's pull of 50 MPa.
    a, b, r = 40, 230, (r[1:, 0] + r[:-1, 0]) / 2
    spin, pull = 7.85e-9 * (10_000 * np.pi / 30) ** 2 * 3.3 / 8, 50 * b**2 / (b**2 - a**2)
    radial = spin * (a**2 + b**2 - (a * b / r) ** 2 - r**2) + pull * (1 - (a / r) ** 2)
    hoop = spin * (a**2 + b**2 + (a * b / r) ** 2 - 1.9 / 3.3 * r**2) + pull * (1 + (a / r) ** 2)
    expected = np.sqrt(radial**2 - radial * hoop + hoop**2)
    np.testing.assert_allclose(stress, np.tile(expected[:, None], 14), rtol=0.03)


@pytest.mark.slow
def test_the_example_beats_the_fine_runs_alone_and_draws_its_picture(tmp_path, monkeypatch, capsys):
    arguments = ["--output", str(tmp_path), "--runs", "30", "8", "4", "--refinement", "2"]
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), *arguments])
    with few_bands():
        runpy.run_path(str(EXAMPLE), run_name="__main__")
    plt.close("all")

    alone, plain, given = map(float, re.findall(r": RRMS ([^,]+),", capsys.readouterr().out))
    assert given < plain < alone
    assert plt.imread(tmp_path / "disk_field.png").std() > 0
