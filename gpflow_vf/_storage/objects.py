"""Kernels, functions, parameters and priors as JSON, with no code in it."""

import hashlib
import inspect
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._numerics.tree import Flattener, Node, bare_module, unflatten
from .._prior.distributions import LogScalePrior, PeakAndSlab, PeakAndTails
from .._prior.forms import DefaultKernel, Link
from .._prior.likeness import Likeness

Json = Any
Fetch = Callable[[str], np.ndarray]

# A file can name only these classes, and those that the user hands to `load`.
_LIBRARIES = {
    "gpflow.kernels": (gpflow.kernels, gpflow.kernels.Kernel),
    "gpflow.functions": (gpflow.functions, gpflow.functions.Function),
    "tfp.distributions": (tfp.distributions, tfp.distributions.Distribution),
    "tfp.bijectors": (tfp.bijectors, tfp.bijectors.Bijector),
}
_OWN = {
    "gpflow_vf.DefaultKernel": DefaultKernel,
    "gpflow_vf.Link": Link,
    "gpflow_vf.Likeness": Likeness,
    "gpflow_vf.LogScalePrior": LogScalePrior,
    "gpflow_vf.PeakAndTails": PeakAndTails,
    "gpflow_vf.PeakAndSlab": PeakAndSlab,
}


def custom_classes(objects: Any) -> dict[str, type]:
    """Name the user's classes as a file does. A dict gives the names, say of renamed classes."""
    if isinstance(objects, Mapping):
        return {f"custom.{name}": _class_of(item) for name, item in objects.items()}
    classes: dict[str, type] = {}
    for item in [objects] if isinstance(objects, type | tf.Module) else objects:
        _add_custom(classes, _class_of(item), "Pass only the one that the model was saved with.")
    return classes


def _class_of(item: Any) -> type:
    return item if isinstance(item, type) else type(item)


def _add_custom(classes: dict[str, type], cls: type, remedy: str) -> str:
    """Enter a class under its name in a file, which no other may have, and return that name."""
    name = f"custom.{cls.__name__}"
    if classes.setdefault(name, cls) is not cls:
        raise ValueError(
            f"Two different classes are named {cls.__name__} ({classes[name]} and {cls}), but a "
            f"file knows a class by its name alone. {remedy}"
        )
    return name


class Store:
    """What all parts of a file share as it is written: its arrays and the names of its classes."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._arrays: dict[Any, str] = {}
        self._custom: dict[str, type] = {}

    def __call__(self, values: Any) -> str:
        """Add an array to the archive, once, and return its name."""
        array, digest = np.asarray(values), hashlib.sha256()
        for chunk in np.nditer(array, ["external_loop", "buffered", "zerosize_ok"], order="C"):
            digest.update(np.asarray(chunk).tobytes())
        key = (array.dtype, array.shape, digest.digest())
        if key not in self._arrays:
            self._arrays[key] = f"arrays/{len(self._arrays)}.npy"
            with self._archive.open(self._arrays[key], "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        return self._arrays[key]

    def class_name(self, cls: type) -> str:
        """Return the name by which the file knows a class."""
        for prefix, (library, _) in _LIBRARIES.items():
            if getattr(library, cls.__name__, None) is cls:
                return f"{prefix}.{cls.__name__}"
        own = f"gpflow_vf.{cls.__name__}"
        if _OWN.get(own) is cls:
            return own
        remedy = "Rename one or, if a definition was run twice, build all parts from the same one."
        return _add_custom(self._custom, cls, remedy)


def _is_default(cls: type, name: str, node: Node) -> bool:
    """Say whether an argument is code that the constructor supplies by itself."""
    if node.kind != "opaque" or not inspect.isfunction(node.value.target):
        return False
    signatures = (
        inspect.signature(vars(c)["__init__"]) for c in cls.__mro__ if "__init__" in vars(c)
    )
    return any(
        name in s.parameters and s.parameters[name].default is node.value.target for s in signatures
    )


class Encoder:
    """Describes objects; `leaves()` then lists each parameter, variable and tensor in them once."""

    def __init__(self, store: Store) -> None:
        self._store, self._flattener = store, Flattener()

    def encode(self, item: Any, where: str) -> Json:
        """Return the description of `item`, which errors call `where`."""
        return self._json(self._flattener.describe(item, static=True), where)

    def _json(self, node: Node, where: str) -> Json:
        match node.kind:
            case "constant" if isinstance(node.value, np.float64):
                return {"array": self._store(node.value)}  # TFP takes a plain float for float32
            case "constant" if isinstance(node.value, float) and not np.isfinite(node.value):
                return {"float": str(node.value)}  # JSON has no such numbers
            case "constant":
                return node.value
            case "leaf":
                return {"leaf": node.value[0]}
            case "array":
                return {"array": self._store(np.asarray(unflatten(node, [])))}
            case "slice":
                return {"slice": [None if i is None else int(i) for i in node.value]}
            case "list" | "tuple":
                return {node.kind: [self._json(child, where) for child in node.children]}
            case "opaque" if isinstance(node.value.target, tf.DType):
                return {"dtype": node.value.target.name}
            case "dict" | "module" | "tfp" if all(isinstance(k, str) for k in node.value[1]):
                cls, names = node.value
                pairs = zip(names, node.children, strict=True)
                parts = {
                    name: self._json(child, f"{where}.{name}")
                    for name, child in pairs
                    if not (node.kind == "tfp" and _is_default(cls, name, child))
                }
                return (
                    {"dict": parts}
                    if cls is None
                    else {node.kind: self._store.class_name(cls), "parts": parts}
                )
        raise TypeError(
            f"Cannot save {where}: it is not made of parameters, arrays, numbers, strings and "
            "GPflow modules. Make it a method or class attribute of a class of your own."
        )

    def leaves(self) -> Json:
        """Return the table of leaves. Call it last: priors can add to it."""
        table = []
        for leaf in self._flattener.leaves:
            if isinstance(leaf, gpflow.Parameter):
                entry = {
                    "unconstrained": self._store(np.asarray(leaf.unconstrained_variable)),
                    "transform": self.encode(leaf.transform, "a parameter's transform"),
                    "prior": self.encode(leaf.prior, "a parameter's prior"),
                    "prior_on": leaf.prior_on.value,
                }
            else:
                entry = {"value": self._store(np.asarray(leaf))}
            table.append(
                entry if isinstance(leaf, tf.Tensor) else {**entry, "trainable": leaf.trainable}
            )
        return table


class Decoder:
    """Rebuilds what an `Encoder` described."""

    def __init__(self, leaves: Json, fetch: Fetch, custom: Mapping[str, type]) -> None:
        self._table, self._fetch, self._classes = leaves, fetch, {**_OWN, **custom}
        self._built: dict[int, Any] = {}

    def decode(self, item: Json) -> Any:
        """Return the object that `item` describes."""
        match item:
            case {"leaf": index}:
                return self._leaf(index)
            case {"array": name}:
                return self._fetch(name).copy()[()]  # equal arrays are stored once
            case {"float": text}:
                return float(text)
            case {"slice": bounds}:
                return slice(*bounds)
            case {"dtype": name}:
                return tf.as_dtype(name)
            case {"list": parts}:
                return [self.decode(part) for part in parts]
            case {"tuple": parts}:
                return tuple(self.decode(part) for part in parts)
            case {"dict": parts}:
                return {name: self.decode(part) for name, part in parts.items()}
            case {"tfp": name, "parts": parts}:
                return self._class(name)(**self.decode({"dict": parts}))
            case {"module": name, "parts": parts}:
                return bare_module(self._class(name), self.decode({"dict": parts}))
        return item

    def _class(self, name: str) -> type:
        prefix, _, short = name.rpartition(".")
        library, base = _LIBRARIES.get(prefix, (None, object))
        cls = self._classes.get(name) or getattr(library, short, None)
        if isinstance(cls, type) and issubclass(cls, base):
            return cls
        if prefix == "custom":
            raise ValueError(
                f"The model uses the custom class {short}. "
                f"Pass it: load(path, custom_objects=[{short}])."
            )
        raise ValueError(
            f"The model uses {name}, which is not installed here. Upgrade that package."
        )

    def _leaf(self, index: int) -> Any:
        if index in self._built:
            return self._built[index]
        entry = self._table[index]
        if "unconstrained" in entry:
            value, transform = self._fetch(entry["unconstrained"]), self.decode(entry["transform"])
            # Assigning the unconstrained value afterwards keeps every bit of it.
            leaf = gpflow.Parameter(
                transform.forward(tf.zeros_like(value)),
                transform=transform,
                prior_on=entry["prior_on"],
                trainable=entry["trainable"],
                dtype=value.dtype,
            )
            leaf.unconstrained_variable.assign(value)
            self._built[index] = leaf
            leaf.prior = self.decode(entry["prior"])
        elif "trainable" in entry:
            leaf = tf.Variable(self._fetch(entry["value"]), trainable=entry["trainable"])
        else:
            leaf = tf.constant(self._fetch(entry["value"]))
        self._built[index] = leaf
        return leaf
