"""Every private name of TensorFlow that the package uses, where no public one serves.

tests/numerics/test_tensorflow_private.py has a test for each, which names it when it breaks.
"""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import context, record


def on_tape() -> bool:
    """Say whether a gradient tape is recording."""
    return record.could_possibly_record()


def in_xla() -> bool:
    """Say whether the present code is being traced for XLA."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def runtime_started() -> bool:
    """Say whether TensorFlow has started its threads, without making it start them."""
    state = context.context_safe()
    return state is not None and state._initialized


def call_flat(graph: Any, tensors: Sequence[tf.Tensor]) -> Any:
    """Return `graph(*tensors)` for a concrete function whose arguments are known to fit.

    The public call checks each argument again, which takes longer than a small GP does.
    """
    return graph._call_flat(tensors, graph.captured_inputs)


def is_bookkeeping(attribute: str) -> bool:
    """Say whether `tf.Module` keeps an attribute of this name for its own use."""
    return attribute.startswith("_self_") or attribute in ("_name", "_name_scope")
