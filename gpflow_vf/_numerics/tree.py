"""Split nested objects into tensors and a hashable structure.

One mechanism gives snapshots of kernels, losses that are pure functions of a vector, graphs that
are traced once for all models of the same form, and the saved format.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .runtime import require_threads
from .tensorflow_private import is_bookkeeping

T = TypeVar("T")

TFP_TYPES = (tfp.distributions.Distribution, tfp.bijectors.Bijector)
_LEAF_TYPES = (tf.Tensor, tf.Variable, gpflow.Parameter)


class Node(NamedTuple):
    """One object in a structure: what kind it is, what identifies it, and its parts."""

    kind: str
    value: Any = None
    children: tuple["Node", ...] = ()


class _Opaque:
    """An object that cannot be taken apart, compared by identity."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and other.target is self.target


class Flattener:
    """Collects the leaves of the objects that it describes; a shared leaf is listed once."""

    def __init__(self) -> None:
        self.leaves: list[Any] = []
        self._index: dict[int, int] = {}

    def describe(self, item: Any, static: bool = False) -> Node:
        """Return the structure of `item`. Shapes and arrays are part of it only if `static`."""
        if item is None or isinstance(item, bool | int | float | str | Node):
            return Node("constant", item)
        if isinstance(item, np.ndarray | np.generic) and static:
            return Node("array", (item.dtype.str, item.shape, tuple(item.ravel().tolist())))
        if isinstance(item, (*_LEAF_TYPES, np.ndarray)):
            return self._leaf(item, static)
        if isinstance(item, slice):
            return Node("slice", (item.start, item.stop, item.step))
        if isinstance(item, tuple) and hasattr(item, "_asdict"):
            return self._named("dataclass", type(item), item._asdict(), static)
        if isinstance(item, list | tuple):
            kind = "list" if isinstance(item, list) else "tuple"
            return Node(kind, None, tuple(self.describe(part, static) for part in item))
        if isinstance(item, dict):
            return self._named("dict", None, item, static)
        if isinstance(item, TFP_TYPES):
            arguments = {k: v for k, v in item.parameters.items() if k != "parameters"}
            return self._named("tfp", type(item), arguments, True)
        if isinstance(item, gpflow.Module):
            own = {k: v for k, v in vars(item).items() if not is_bookkeeping(k)}
            return self._named("module", type(item), own, True)
        if dataclasses.is_dataclass(item) and not static:
            fields = {f.name: getattr(item, f.name) for f in dataclasses.fields(item)}
            return self._named("dataclass", type(item), fields, False)
        return Node("opaque", _Opaque(item))

    def _named(self, kind: str, cls: type | None, parts: dict[Any, Any], static: bool) -> Node:
        children = tuple(self.describe(part, static) for part in parts.values())
        return Node(kind, (cls, tuple(parts)), children)

    def _leaf(self, item: Any, static: bool) -> Node:
        # Only modules tie leaves: elsewhere the structure would hang on accidents of identity.
        index = self._index.get(id(item)) if static or isinstance(item, gpflow.Parameter) else None
        if index is None:
            index = self._index[id(item)] = len(self.leaves)
            self.leaves.append(item)
        shape = tuple(item.shape) if static else (None,) * len(item.shape)
        return Node("leaf", (index, shape, tf.as_dtype(item.dtype).name))


def flatten(item: Any) -> tuple[list[Any], Node]:
    """Return the tensors, variables and parameters in `item`, and its structure."""
    require_threads()  # every snapshot, cache key and call of a graph comes through here first
    flattener = Flattener()
    structure = flattener.describe(item)
    return flattener.leaves, structure


def unflatten(node: Node, leaves: Sequence[Any]) -> Any:
    """Rebuild an object around other leaves."""
    parts = [unflatten(child, leaves) for child in node.children]
    match node.kind:
        case "constant":
            return node.value
        case "opaque":
            return node.value.target
        case "leaf":
            return leaves[node.value[0]]
        case "array":
            dtype, shape, values = node.value
            return np.array(values, dtype).reshape(shape)[()]
        case "slice":
            return slice(*node.value)
        case "list":
            return parts
        case "tuple":
            return tuple(parts)
    cls, names = node.value
    named = dict(zip(names, parts, strict=True))
    if node.kind == "dict":
        return named
    return bare_module(cls, named) if node.kind == "module" else cls(**named)


def bare_module(cls: Any, attributes: dict[str, Any]) -> Any:
    """Make a module from its attributes; its constructor would wrap them in new parameters."""
    module = cls.__new__(cls)
    tf.Module.__init__(module)
    for name, part in attributes.items():
        setattr(module, name, part)
    return module


def leaf_specs(node: Node) -> list[tf.TensorSpec]:
    """Return the shape and type of each leaf, in order."""
    specs: dict[int, tf.TensorSpec] = {}
    pending = [node]
    while pending:
        node = pending.pop()
        pending.extend(node.children)
        if node.kind == "leaf":
            index, shape, dtype = node.value
            if index not in specs or None not in shape:
                specs[index] = tf.TensorSpec(shape, dtype)
    return [specs[index] for index in range(len(specs))]


def snapshot(item: T) -> T:
    """Copy `item` with the present values of its parameters; gradients still reach them."""
    leaves, structure = flatten(item)
    return unflatten(structure, [tf.convert_to_tensor(leaf) for leaf in leaves])


def in_variables(item: T) -> tuple[T, tuple[tf.Variable, ...]]:
    """Copy `item` with its tensors held in variables that can change their number of rows."""
    leaves, structure = flatten(item)
    variables = tuple(
        tf.Variable(tf.convert_to_tensor(leaf), shape=spec.shape, trainable=False)
        for leaf, spec in zip(leaves, leaf_specs(structure), strict=True)
    )
    return unflatten(structure, variables), variables
