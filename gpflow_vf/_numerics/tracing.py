"""Graphs that are traced once for all objects of the same structure."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import tensorflow as tf

from .tensorflow_private import call_flat
from .tree import Node, flatten, leaf_specs, unflatten

T = TypeVar("T")

_MAX_GRAPHS = 128
_OP_BY_OP = contextvars.ContextVar("op_by_op", default=False)
_PYTHON_OPS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}


def calls_python(traced: Any) -> bool:
    """Say whether a concrete function, or any that it calls, has a Python operation."""
    graph = traced.graph.as_graph_def()
    nodes = [*graph.node, *(node for f in graph.library.function for node in f.node_def)]
    return any(node.op in _PYTHON_OPS for node in nodes)


def no_autograph(method: T) -> T:
    """Keep a user's `tf.function` from rewriting what `method` calls: slow, and never needed."""
    return functools.wraps(method)(tf.autograph.experimental.do_not_convert(method))  # type: ignore[arg-type, return-value]


@functools.lru_cache(maxsize=_MAX_GRAPHS)
def _graph(function: Callable[..., Any], fixed: Node, varying: Node) -> Callable[..., Any]:
    first, second = leaf_specs(fixed), leaf_specs(varying)

    def flat(*leaves: tf.Tensor) -> Any:
        head, tail = leaves[: len(first)], leaves[len(first) :]
        return function(*unflatten(fixed, head), *unflatten(varying, tail))

    return tf.function(flat, autograph=False).get_concrete_function(*first, *second)


@contextlib.contextmanager
def op_by_op(active: bool = True) -> Iterator[None]:
    """Skip optional graphs on this thread, as code must that a graph calls back.

    A callback occupies one of TensorFlow's threads. A graph inside it would wait for another, and
    so for ever once all are taken, as the only one is on a single core.
    """
    token = _OP_BY_OP.set(active)
    try:
        yield
    finally:
        _OP_BY_OP.reset(token)


def for_workers(task: Callable[..., Any]) -> Callable[..., Any]:
    """Return `task` such that an executor runs it within `op_by_op` if this thread is."""
    return functools.partial(_within, _OP_BY_OP.get(), task)  # a closure could not be pickled


def _within(active: bool, task: Callable[..., Any], *arguments: Any) -> Any:
    with op_by_op(active):
        return task(*arguments)


class Traced:
    """`function(*fixed, *arguments)` as a graph that all arguments of the same form share.

    The graph is `optional` if it is only there for speed.
    """

    def __init__(self, function: Callable[..., Any], *fixed: Any, optional: bool = False) -> None:
        self._function, self._optional = function, optional
        self._leaves, self._structure = flatten(fixed)
        self._graphs: dict[Node, Any] = {}  # spares hashing the large fixed structure

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_graphs": {}}

    def __call__(self, *arguments: Any) -> Any:
        if not tf.executing_eagerly() or (self._optional and _OP_BY_OP.get()):
            return self._function(*unflatten(self._structure, self._leaves), *arguments)
        leaves, structure = flatten(arguments)
        if structure not in self._graphs:
            self._graphs[structure] = _graph(self._function, self._structure, structure)
        graph = self._graphs[structure]
        tensors = [
            leaf if isinstance(leaf, tf.Tensor) else tf.convert_to_tensor(leaf)
            for leaf in self._leaves + leaves
        ]
        return call_flat(graph, tensors)
