"""One test per private name of TensorFlow. If one fails, mend _numerics/tensorflow_private.py."""

import re
from pathlib import Path

import tensorflow as tf
from tensorflow.python.eager import context

from gpflow_vf._numerics import tensorflow_private as private


def test_record_could_possibly_record():
    assert not private.on_tape()
    with tf.GradientTape() as tape:
        assert private.on_tape()
        with tape.stop_recording():
            assert not private.on_tape()
    with tf.autodiff.ForwardAccumulator(tf.constant(1.0), tf.constant(1.0)):
        assert private.on_tape()


def test_internal_get_enclosing_xla_context():
    def traced(jit_compile):
        ask = tf.function(lambda: private.in_xla(), jit_compile=jit_compile, autograph=False)
        return bool(ask())

    assert (private.in_xla(), traced(False), traced(True)) == (False, False, True)


def test_context_safe_and_context_initialized(monkeypatch):
    tf.constant(1.0)
    assert private.runtime_started()
    for unstarted in (context.Context(), None):
        with monkeypatch.context() as patch:
            patch.setattr(context, "_context", unstarted)
            assert not private.runtime_started()


def test_concrete_function_call_flat():
    captured, x, y = tf.constant(5.0), tf.constant(2.0), tf.constant(3.0)
    function = tf.function(lambda x, y: {"value": [captured * x - y]}, autograph=False)
    graph = function.get_concrete_function(x, y)
    with tf.GradientTape() as tape:
        tape.watch(x)
        result = private.call_flat(graph, [x, y])
    assert result == {"value": [7.0]}
    assert tape.gradient(result, x) == 5.0


def test_module_attributes_self_name_and_name_scope(tmp_path):
    module = tf.Module()
    module.weights, module._hidden = [tf.Variable(1.0)], 2
    checkpoint = tf.train.Checkpoint(module)
    checkpoint.read(checkpoint.write(str(tmp_path / "module")))  # this adds bookkeeping
    own = {name for name in vars(module) if not private.is_bookkeeping(name)}
    assert own == {"weights", "_hidden"}


def test_no_other_file_uses_them():
    names = re.compile(r"tensorflow\.python|__internal__|\._call_flat|\b_self_|\b_flatten\b")
    package = Path(private.__file__).parents[1]
    users = [path.name for path in package.rglob("*.py") if names.search(path.read_text("utf-8"))]
    assert users == ["tensorflow_private.py"]
