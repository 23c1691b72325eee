"""Writing and reading whole models."""

import dataclasses
import hashlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._blackbox import Blackbox, Workers
from .._dataset import Dataset
from .._models.cokriging import BlackboxCoKriging, CoKrigingGPR, NystromCoKriging
from .._models.engine import CoKriging
from .._models.options import Options
from .._models.per_output import PerOutput, column_blackboxes
from .._models.surrogate import Surrogate
from .._posteriors.approximation import Approximation
from .._process import Level
from .._scaling import Scaling
from .._tables import Columns, Rows, Table
from .objects import Decoder, Encoder, Json, MissingClass

FORMAT, VERSION = "gpflow_vf", 1

_MANIFEST = "model.json"
_MODELS = {cls.__name__: cls for cls in (CoKrigingGPR, NystromCoKriging, BlackboxCoKriging)}
_LEVEL_PARTS = ("kernel", "mean_function", "noise_variance", "rho", "common_lengthscales")
_SCALING_ARRAYS = ("origin", "gain", "shift", "scale")


def save(model: Surrogate, path: str | os.PathLike[str]) -> None:
    """Write a model to one file, without pickle. An existing file is replaced whole or not at all.

    A blackbox and the code of custom classes are not stored: `load` asks for them.
    """
    if not isinstance(model, CoKriging | PerOutput):
        raise TypeError(
            f"save takes a gpflow_vf model and then a path; got {type(model).__name__}."
        )
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, but a model is one file. Add a file name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                manifest = {
                    "format": FORMAT,
                    "version": VERSION,
                    **_describe(model, _storer(archive)),
                }
                archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _storer(archive: zipfile.ZipFile) -> Callable[[np.ndarray], str]:
    """Return a function that adds an array to the archive, once, and returns its name."""
    names: dict[Any, str] = {}

    def store(array: np.ndarray) -> str:
        digest = hashlib.sha256()
        for chunk in np.nditer(array, ["external_loop", "buffered", "zerosize_ok"], order="C"):
            digest.update(np.asarray(chunk).tobytes())
        key = (array.dtype, array.shape, digest.digest())
        if key not in names:
            names[key] = f"arrays/{len(names)}.npy"
            with archive.open(names[key], "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        return names[key]

    return store


def _describe(model: CoKriging | PerOutput, store: Callable[[np.ndarray], str]) -> Json:
    columns = dataclasses.asdict(model._columns)
    if isinstance(model, PerOutput):
        models = [_describe(column, store) for column in model.models]
        return {"class": "PerOutput", "columns": columns, "models": models}

    def store_each(arrays: Iterable[Any]) -> list[str | None]:
        return [None if array is None else store(np.asarray(array)) for array in arrays]

    model._require_live("be saved")
    dataset, options, encoder = model._state.dataset, model._state.options, Encoder(store)
    levels = [
        {
            **{n: encoder.encode(getattr(level, n), f"levels[{t}].{n}") for n in _LEVEL_PARTS},
            "shared": bool(level.shared.numpy()),
            "nonlinear": level.nonlinear,
            "rows": [store_each(part) for part in dataset.levels[t].table.parts],
        }
        for t, level in enumerate(model.levels)
    ]
    approximation = options.approximation
    scaling = {name: store(getattr(dataset.scaling, name)) for name in _SCALING_ARRAYS}
    return {
        "class": next(name for name, cls in _MODELS.items() if isinstance(model, cls)),
        "columns": columns,
        "scaling": {**scaling, "standardises": dataset.scaling.standardises},
        "noise": options.noise,
        "backend": options.backend,
        "nest": bool(options.nest),
        "approximation": approximation
        and {**vars(approximation), "given": store_each(approximation.given)},
        "base_points": store_each(model._base_points),
        "levels": levels,
        "leaves": encoder.leaves(),
    }


def load(
    path: str | os.PathLike[str],
    blackbox: Callable[[Any], Any] | None = None,
    *,
    custom_objects: Iterable[Any] = (),
) -> Any:
    """Read a model written by `save`, in this release or any earlier one.

    Args:
        path: the file.
        blackbox: the low-fidelity function, for a `BlackboxCoKriging`.
        custom_objects: the classes of any kernels, functions or priors that are not GPflow's or
            TensorFlow Probability's.
    """
    custom = list(
        custom_objects.values() if isinstance(custom_objects, Mapping) else custom_objects
    )
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            _check_header(manifest, path, blackbox)

            def fetch(name: Any) -> Any:
                if name is None:
                    return None
                with archive.open(name) as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            return _build(manifest, fetch, blackbox, custom)
    except MissingClass as error:
        raise ValueError(
            f"{path} uses the custom class {error}. Pass it: load(path, custom_objects=[{error}])."
        ) from None
    except _Refusal as error:
        raise ValueError(*error.args) from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        ValueError,
        NotImplementedError,
    ) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a gpflow_vf model ({error!r}). "
            "Copy or save it again."
        ) from error


class _Refusal(Exception):
    """A sound file that cannot be opened as asked."""


def _check_header(manifest: Json, path: Any, blackbox: Any) -> None:
    if not isinstance(manifest, dict) or manifest["format"] != FORMAT:
        raise ValueError("its manifest is of another format")
    if manifest["version"] not in range(1, VERSION + 1):
        raise _Refusal(
            f"{path} has format version {manifest['version']}, newer than the version {VERSION} "
            "that this release reads. Upgrade gpflow_vf."
        )
    name = manifest.get("models", [manifest])[0]["class"]
    if name == "BlackboxCoKriging" and blackbox is None:
        raise _Refusal(
            f"{path} holds a blackbox model. Pass its function: load(path, blackbox=...)."
        )
    if name != "BlackboxCoKriging" and blackbox is not None:
        raise _Refusal(f"{path} holds a {name}, which takes no blackbox. Leave that argument out.")


def _build(saved: Json, fetch: Callable[[Any], Any], function: Any, custom: list[Any]) -> Any:
    fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved["columns"].items()}
    columns = Columns(**fields)
    blackbox = None if function is None else Blackbox(function, columns, Workers())
    if saved["class"] == "PerOutput":
        functions = column_blackboxes(blackbox) if blackbox else [None] * columns.output_dim
        pairs = zip(saved["models"], functions, strict=True)
        return PerOutput([_build(model, fetch, f, custom) for model, f in pairs], columns, blackbox)

    arrays = {name: fetch(saved["scaling"][name]) for name in _SCALING_ARRAYS}
    scaling = Scaling(**arrays, standardises=saved["scaling"]["standardises"])
    decoder, levels, tables = Decoder(saved["leaves"], fetch, custom), [], []
    for t, entry in enumerate(saved["levels"]):
        kernel, mean, noise, rho, common = (decoder.decode(entry[name]) for name in _LEVEL_PARTS)
        level = Level(kernel, mean, noise, rho, scaling.unit(t), entry["nonlinear"])
        level.common_lengthscales = common
        level.shared.assign(float(entry["shared"]))
        levels.append(level)
        tables.append(Table(*(Rows(*map(fetch, part)) for part in entry["rows"])))
    chosen = saved["approximation"]
    approximation = chosen and Approximation(
        **{**chosen, "given": tuple(map(fetch, chosen["given"]))}
    )
    options = Options(saved["noise"], saved["backend"], approximation, saved["nest"])
    cls: Any = _MODELS[saved["class"]]
    model = cls.__new__(cls)
    base_points = list(map(fetch, saved["base_points"]))
    model._assemble(
        Dataset.of(tables, scaling, columns), options, levels, Workers(), blackbox, base_points
    )
    return model
