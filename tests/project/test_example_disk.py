import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "rotating_disk.py"


@pytest.mark.slow
@pytest.mark.usefixtures("untraced")
def test_the_example_beats_the_cheap_solver_and_draws_its_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), "--output", str(tmp_path / "new")])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    plt.close("all")

    errors = re.findall(r"RRMS (\S+); the cheap solver's is (\S+)", capsys.readouterr().out)
    assert len(errors) == 2
    assert all(float(ours) < 0.8 * float(cheap) for ours, cheap in errors)
    assert plt.imread(tmp_path / "new" / "rotating_disk.png").std() > 0
