"""What a new process loads and prints."""

import ast
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import gpflow_vf as vf

ROOT = Path(__file__).parents[2]


def python(*arguments):
    environment = {k: v for k, v in os.environ.items() if k != "TF_CPP_MIN_LOG_LEVEL"}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300
    )


@pytest.mark.parametrize(
    ("line", "status", "unloaded"),
    [
        ("fit --help", 0, "numpy"),
        ("predict", 2, "numpy"),
        ("fit setup.cfg absent.csv", 1, "tensorflow"),
    ],
)
def test_help_and_mistakes_need_nothing_heavy(line, status, unloaded):
    result = python("-X", "importtime", "-m", "gpflow_vf", *line.split())
    loaded = {entry.rpartition("|")[2].strip() for entry in result.stderr.splitlines()}
    assert result.returncode == status and "Traceback" not in result.stderr
    assert "argparse" in loaded and unloaded not in loaded


def test_every_public_name_is_there_for_programs_and_for_type_checkers():
    tree, everything = ast.parse(Path(vf.__file__).read_text("utf-8")), {}
    checked = next(node for node in tree.body if isinstance(node, ast.If)).body
    homes = {alias.asname: f".{node.module}" for node in checked for alias in node.names}
    exec("from gpflow_vf import *", everything)
    assert homes == vf._HOMES
    assert {name for name in dir(vf) if not name.startswith("_")} >= set(homes)
    assert set(everything) - {"__builtins__"} == set(homes)
    assert all(pickle.loads(pickle.dumps(everything[name])) is getattr(vf, name) for name in homes)
    assert not hasattr(vf, "CoKriging")


FORK_BEFORE_ANY_NAME_IS_USED = """
import os, sys
import gpflow_vf as vf
from gpflow_vf._cli.startup import load_tensorflow_quietly

load_tensorflow_quietly()
print("back", file=sys.stderr, flush=True)
if not os.fork():
    try:
        vf.load("absent.vf")
    except Exception as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_tensorflow_starts_quietly_and_a_fork_is_still_caught():
    result = python("-W", "ignore::DeprecationWarning", "-c", FORK_BEFORE_ANY_NAME_IS_USED)
    assert result.stderr == "back\n"
    assert "forked after TensorFlow had started" in result.stdout
