"""`--help` of every benchmark prints help and runs nothing."""

import re
import runpy
import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock

import gpflow
import pytest

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = [
    path.relative_to(ROOT)
    for path in sorted((ROOT / "benchmarks").rglob("*.py"))
    if path.name == "__main__.py" or '__name__ == "__main__"' in path.read_text("utf-8")
]
PEER_IMPORT = re.compile(r"^(?:from|import) ((?:smt|emukit|GPy|gpboost|trieste)\b[\w.]*)", re.M)


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("path", PROGRAMS, ids=str)
def test_help(path, monkeypatch, capsys):
    def work(*_, **__):
        pytest.fail("--help started the benchmark")

    # A peer's worker is a script for an environment that has the peer.
    for name in PEER_IMPORT.findall((ROOT / path).read_text("utf-8")):
        monkeypatch.setitem(sys.modules, name, MagicMock())
    monkeypatch.syspath_prepend(ROOT / "benchmarks" / "peers")
    monkeypatch.setattr(gpflow.Module, "__init__", work)
    monkeypatch.setattr(subprocess.Popen, "__init__", work)
    monkeypatch.setattr(sys, "argv", [str(path), "--help"])
    with pytest.raises(SystemExit) as caught:
        runpy.run_module(".".join(path.with_suffix("").parts), run_name="__main__")
    assert caught.value.code == 0
    assert capsys.readouterr().out.startswith("usage:")
