"""A process in which the package cannot work says so at once."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor

import gpflow
import numpy as np
import pytest
from gpflow.config import Config, as_context
from numpy.testing import assert_array_equal

import gpflow_vf as vf
from gpflow_vf._numerics import runtime

from ..toy import X_TEST, build, each_kind, high, moments, sample

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
ADVICE = r"forked after TensorFlow had started.*'spawn'"


@each_kind
def test_float32_is_named_as_the_cause(kind):
    with as_context(Config(float=np.float32)):
        with pytest.raises(TypeError, match=r"default_float is float32.*set_default_float"):
            build(kind)
        assert gpflow.default_float() is np.float32


def test_a_model_built_in_float64_works_under_float32(tmp_path):
    expected = moments(build("exact"))
    with as_context(Config(float=np.float32)):
        with as_context(Config(float=np.float64)):
            model = build("exact")
        vf.save(model, tmp_path / "m.vf")
        assert_array_equal(moments(model), expected)
        assert_array_equal(moments(vf.load(tmp_path / "m.vf")), expected)


def end_within(seconds):
    """End this process if it hangs."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(seconds)


@pytest.fixture
def pool():
    """A pool that forks at its first task."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), end_within, (60,)) as pool:
        yield pool


ACTIONS = {
    "construct": lambda model, posterior, path: build("exact"),
    "load": lambda model, posterior, path: vf.load(path),
    "fit": lambda model, posterior, path: model.fit(),
    "predict": lambda model, posterior, path: model.predict_f(X_TEST),
    "posterior": lambda model, posterior, path: posterior.predict_f(X_TEST),
    "loss": lambda model, posterior, path: model.training_loss(),
    "update": lambda model, posterior, path: model.update(X_TEST, high(X_TEST)),
}


@forks
@pytest.mark.parametrize("action", ACTIONS)
def test_a_forked_process_is_told_to_spawn(action, tmp_path):
    model = build("exact")
    arguments = model, model.posterior(), tmp_path / "m.vf"
    vf.save(model, arguments[-1])

    def child():
        end_within(60)
        with pytest.raises(RuntimeError, match=ADVICE):
            ACTIONS[action](*arguments)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == 0


@forks
def test_a_forked_executor_cannot_take_the_nystrom_pass(pool):
    with pytest.raises(RuntimeError, match=ADVICE):
        build("nystrom", sample(sizes=(900, 12)), executor=pool).predict_f(X_TEST)


@forks
def test_a_forked_executor_can_run_a_solver_in_numpy(pool):
    assert_array_equal(moments(build("blackbox", executor=pool)), moments(build("blackbox")))


def test_a_fork_before_tensorflow_starts_is_allowed(monkeypatch):
    monkeypatch.setattr(runtime, "runtime_started", lambda: False)
    runtime._after_fork()
    runtime.require_threads()
