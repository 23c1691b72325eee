"""Importing, fitting and predicting leave the process as GPflow alone would."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

# This needs a new process: in pytest's, other tests have imported and changed things already.
SCRIPT = """
import json, logging, os, pickle, random, sys, warnings

import gpflow
import numpy as np
import tensorflow as tf
from tensorflow.python.eager import context

tf.random.set_seed(1)
tf.random.set_global_generator(tf.random.Generator.from_seed(1))
loggers = [logging.getLogger(name) for name in ("", "tensorflow", "absl", "py.warnings")]


def state():
    threading = tf.config.threading
    return {
        "gpflow": repr(gpflow.config.config()),
        "numpy random": pickle.dumps(np.random.get_state()),
        "numpy errors": np.geterr(),
        "numpy printing": np.get_printoptions(),
        "python random": random.getstate(),
        "tensorflow seed": (context.global_seed(), context.context()._rng.getstate()),
        "tensorflow generator": tf.random.get_global_generator().state.numpy().tolist(),
        "tensorflow options": (
            tf.config.functions_run_eagerly(),
            tf.config.optimizer.get_experimental_options(),
            tf.config.optimizer.get_jit(),
        ),
        "threads": (
            threading.get_inter_op_parallelism_threads(),
            threading.get_intra_op_parallelism_threads(),
        ),
        "logging": [(log.level, log.handlers[:], log.filters[:]) for log in loggers],
        "warnings": (warnings.filters[:], warnings.showwarning),
        "environment": dict(os.environ),
        "recursion": sys.getrecursionlimit(),
    }


def note(step):
    changes[step] = [name for name, value in state().items() if value != start[name]]


start, changes = state(), {}
from tests import toy
note("import")
for kind in toy.KINDS[1:]:  # these two have exact levels too
    model = toy.build(kind)
    model.fit()
    note("fit")
    model.predict_y(toy.X_TEST)
    model.posterior().predict_f_samples(toy.X_TEST, seed=0)
    note("predict")
model.averaged_posterior(num_draws=2).predict_f(toy.X_TEST)
note("average")
tf.random.uniform([])
note("control")
print(json.dumps(changes))
"""


@pytest.mark.slow
def test_no_global_state_changes():
    root = Path(__file__).parents[2]
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == {
        "import": [],
        "fit": [],
        "predict": [],
        "average": [],
        "control": ["tensorflow seed"],
    }
