"""The file: a zip archive that is written atomically and checked as it is read."""

import json
import os
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._fields.model import FieldCoKriging
from .._models.per_output import Model
from .._numerics.runtime import require_threads
from . import fields
from .manifest import build, describe
from .objects import Json, Store, custom_classes
from .paths import local_path, replacing

FORMAT, VERSION = "gpflow_vf", 3

_MANIFEST = "model.json"


def save(model: Model | FieldCoKriging, path: str | os.PathLike[str]) -> None:
    """Write a model to one file, without pickle. An existing file is replaced whole or not at all.

    A blackbox and the code of custom classes are not stored: `load` asks for them.
    """
    if not isinstance(model, Model | FieldCoKriging):
        raise TypeError(
            f"save takes a gpflow_vf model and then a path; got {type(model).__name__}."
        )
    path = local_path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, but a model is one file. Add a file name.")
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "written_with": {m.__name__: m.__version__ for m in (gpflow, tf, tfp)},
            **_described(model, Store(archive)),
            "arrays": archive.namelist(),
        }
        # A bare ZipInfo has a fixed date, so the same model gives the same bytes.
        text = json.dumps(manifest, indent=1, allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text, zipfile.ZIP_DEFLATED)


def _described(model: Model | FieldCoKriging, store: Store) -> Json:
    if isinstance(model, FieldCoKriging):
        return fields.describe(model, store)
    return describe(model, store)


def load(
    path: str | os.PathLike[str],
    blackbox: Callable[[Any], Any] | None = None,
    *,
    custom_objects: Iterable[Any] = (),
) -> Any:
    """Read a model written by `save`, in this release or any earlier one.

    Args:
        path: the file.
        blackbox: the low-fidelity function, for a model that had one.
        custom_objects: the classes of any kernels, functions or priors that are not GPflow's or
            TensorFlow Probability's.
    """
    require_threads()
    path = local_path(path)
    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder, but a saved model is one file. If export_saved_model wrote it, "
            "open one of its numbered folders with tf.saved_model.load."
        )
    with open(path, "rb") as file:
        manifest, arrays = _read(file, path)
    name = manifest.get("models", [manifest])[0]["class"]
    solves = name == "BlackboxCoKriging" or manifest.get("blackbox", False)
    if solves and blackbox is None:
        raise ValueError(
            f"{path} holds a blackbox model. Pass its function: load(path, blackbox=...)."
        )
    if not solves and blackbox is not None:
        raise ValueError(
            f"{path} holds a {name}, which takes no blackbox. Leave that argument out."
        )
    builder = fields.build if name == fields.CLASS else build
    return builder(manifest, arrays.__getitem__, blackbox, custom_classes(custom_objects))


def _read(file: BinaryIO, path: Path) -> tuple[Json, dict[str, np.ndarray]]:
    """Return the manifest and the arrays, all verified against the archive's checksums."""
    try:
        with zipfile.ZipFile(file) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != FORMAT or manifest["version"] < 1:
                raise ValueError("its manifest is of another format")
            if manifest["version"] <= VERSION:
                return manifest, {name: _array(archive, name) for name in manifest["arrays"]}
    except MemoryError:
        raise
    except Exception as error:  # zipfile and NumPy report damage by a dozen kinds of error
        raise ValueError(
            f"{path} is truncated, damaged or not a gpflow_vf model ({error!r}). "
            "Copy or save it again."
        ) from error
    raise ValueError(
        f"{path} has format version {manifest['version']}, newer than the version {VERSION} "
        "that this release reads. Upgrade gpflow_vf."
    )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is compared only at the member's end
            raise ValueError(f"{name} is longer than its header says")
    return array
