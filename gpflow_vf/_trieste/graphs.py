"""Graphs of a model's predictor, which a traced function reaches through a single operation.

Trieste keeps its traced acquisition functions from step to step, while new rows and fits change the
predictor's structure. So the predictor is not traced into them: that would go stale, and cost tens
of seconds for every function. The operation picks, as it runs, the graph of the present structure.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._models.per_output import Model
from .._numerics.tracing import op_by_op
from .._numerics.tree import Node, flatten, leaf_specs, unflatten
from .._posteriors.ensemble import Ensemble
from .._posteriors.predictors import Predictor

_MOST_GRAPHS = 64


class Task(NamedTuple):
    """`function(predictor, level, X, y_low, *settings, *extras)`, which keeps X's first axis.

    Attributes:
        shape: of Z, whose columns are X's and then those of y_low, if there is a blackbox. If it
            fixes the first axis, shorter arguments are padded.
        inputs: the number of X's columns.
    """

    function: Callable[..., tf.Tensor]
    settings: tuple[int, ...]
    shape: tuple[int | None, ...]
    inputs: int


def _value(predictor: Predictor, task: Task, level: int, Z: tf.Tensor, *extras: Any) -> tf.Tensor:
    Z, D = tf.ensure_shape(Z, task.shape), task.inputs
    X, y_low = (Z, None) if task.shape[-1] == D else (Z[..., :D], Z[..., D:])
    return task.function(predictor, level, X, y_low, *task.settings, *extras)


def _pull_back(
    predictor: Predictor, task: Task, level: int, Z: tf.Tensor, upstream: tf.Tensor, *extras: Any
) -> tf.Tensor:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(Z)
        result = _value(predictor, task, level, Z, *extras)
    return tf.convert_to_tensor(tape.gradient(result, Z, tf.ensure_shape(upstream, result.shape)))


@functools.lru_cache(maxsize=_MOST_GRAPHS)
def _compiled(
    function: Callable[..., tf.Tensor], fixed: Node, task: Task, level: int, varying: Node
) -> Callable[..., np.ndarray]:
    """Return `function` as one of arrays: the predictor's leaves, and then its own arguments.

    It runs inside an operation, which may hold the only thread that TensorFlow has. A `tf.function`
    would wait for another for ever, whereas a session can run on the thread that calls it. For
    thousands of small operations that is also several times faster.
    """
    specs = leaf_specs(fixed)

    def flat(*leaves: tf.Tensor) -> tf.Tensor:
        return function(unflatten(fixed, leaves), task, level, *leaves[len(specs) :])

    traced = tf.function(flat, autograph=False).get_concrete_function(*specs, *leaf_specs(varying))
    if any(tensor.dtype == tf.resource for tensor in traced.captured_inputs):
        # A session cannot read a variable that a user's own function has closed over.
        return op_by_op()(lambda *arrays: flat(*map(tf.constant, arrays)).numpy())
    config = tf.compat.v1.ConfigProto(inter_op_parallelism_threads=-1, device_count={"GPU": 0})
    config.experimental.executor_type = "SINGLE_THREADED_EXECUTOR"
    run = tf.compat.v1.Session(graph=traced.graph, config=config).make_callable(
        traced.outputs[0].name, [tensor.name for tensor in traced.inputs]
    )
    constants = [tensor.numpy() for tensor in traced.captured_inputs]
    return lambda *arrays: run(*arrays, *constants)


def _has_members(node: Node) -> bool:
    return (node.kind == "dataclass" and node.value[0] is Ensemble) or any(
        map(_has_members, node.children)
    )


class Snapshot:
    """A model as it is at the first prediction: an `update` before a fit then costs nothing."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.noise: np.ndarray | None = None  # once it has been asked for

    @functools.cached_property
    def _predictor(self) -> tuple[list[np.ndarray], Node]:
        with op_by_op(), tf.init_scope():  # off any tape
            leaves, structure = flatten(self.model._predictor())
            # The members' forms change with most fits, and their graphs take long to trace.
            if _has_members(structure):
                leaves, structure = flatten(self.model._predictor(general=True))
        return [np.asarray(leaf) for leaf in leaves], structure

    def fill(
        self,
        result: np.ndarray,
        task: Task,
        size: int,
        levels: np.ndarray,
        *arrays: np.ndarray,
        backwards: bool = False,
    ) -> np.ndarray:
        """Write the task's value, or `backwards` its gradient, to `result`, `size` entries at once.

        Each entry of the `arrays` is at its own level; those with a negative one are skipped.
        """
        (leaves, fixed), varying = self._predictor, flatten(arrays)[1]
        for t in np.unique(levels[levels >= 0]).tolist():
            graph = _compiled(_pull_back if backwards else _value, fixed, task, t, varying)
            index = np.flatnonzero(levels == t)
            for rows in np.split(index, range(size, len(index), size)):
                padded = np.resize(rows, task.shape[0] or len(rows))
                result[rows] = graph(*leaves, *(array[padded] for array in arrays))[: len(rows)]
        return result


def on_host(
    value: Callable[..., np.ndarray], pull_back: Callable[..., np.ndarray], Z: tf.Tensor, *rest: Any
) -> tf.Tensor:
    """Return `value(Z, *rest)` of arrays, with the gradient `pull_back(upstream, Z, *rest)`.

    The gradient of `tf.py_function` will not do: it remembers only the latest call.
    """

    def run(function: Callable[..., np.ndarray], *arguments: Any) -> tf.Tensor:
        return tf.convert_to_tensor(tf.numpy_function(function, arguments, tf.float64))

    @tf.custom_gradient
    def call(Z: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        def gradient(upstream: tf.Tensor, variables: Any = None) -> Any:
            slope = run(pull_back, tf.convert_to_tensor(upstream), Z, *rest)
            slope = tf.ensure_shape(slope, Z.shape)
            return slope if variables is None else (slope, [None] * len(variables))

        return run(value, Z, *rest), gradient

    return call(Z)
