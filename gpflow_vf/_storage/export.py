"""The numbered folders that TensorFlow Serving reads."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import tensorflow as tf

from .._data import checks
from .._data.columns import Columns
from .._fields.model import FieldCoKriging
from .._models.per_output import Model
from .._models.posterior import Posterior
from . import field_signatures
from .paths import local_path, partial_name
from .signatures import servable, served_inputs


def _names(columns: Columns) -> dict[str, Any]:
    names, served = columns.input_names, served_inputs(columns)
    listed: dict[str, Any] = {key: names and [names[d] for d in served[key]] for key in served}
    listed["mean"] = columns.output_names
    if columns.categories:
        listed["categories"] = {
            names[d] if names else d: found.labels for d, found in columns.categories.items()
        }
    return listed


def export_saved_model(
    model: Model | Posterior | FieldCoKriging,
    path: str | os.PathLike[str],
    *,
    probability: float = 0.95,
) -> Path:
    """Write the next version, `path/1`, `path/2` and so on, for TensorFlow Serving; return it.

    `model` is a model or any of its posteriors. Tensors are float64, in the user's units, for the
    top level and any number N of rows:

    - `serving_default`: x [N, D] to `mean` and `variance` [N, P], with no blackbox.
    - `predict_mean`: x to `mean` alone, which is much faster.
    - `predict_interval`: x to `lower` and `upper` [N, P], which hold a run with `probability`.
    - `predict_gradient`: x to `mean` and its `gradient` [N, P, D].
    - `predict_given_low`: x and y_low [N, P] to `mean` and `variance`. This serves a blackbox
      model: the client runs the blackbox.

    A `FieldCoKriging` has the shapes of its fields in the place of P, and no `predict_gradient`.

    Inputs that are words go in the string tensor `words` [N, W], and x has only the others.
    Categories, and column names that frames gave are in the version's `assets.extra/columns.json`.
    """
    if not isinstance(model, Model | Posterior | FieldCoKriging):
        raise TypeError(
            "export_saved_model takes a gpflow_vf model or posterior and then a path; "
            f"got {type(model).__name__}."
        )
    path = local_path(path)
    probability = checks.probability(probability)
    if isinstance(model, FieldCoKriging):
        module, signatures = field_signatures.servable(model, probability)
    else:
        module, signatures = servable(model, probability)
    path.mkdir(parents=True, exist_ok=True)
    # A server watches for numbered folders, so it must never see a half-written one.
    partial = path / partial_name()
    try:
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(module, str(partial), signatures, options)
        (partial / "assets.extra").mkdir()
        (partial / "assets.extra" / "columns.json").write_text(json.dumps(_names(model._columns)))
        versions = [int(entry.name) for entry in path.iterdir() if entry.name.isdecimal()]
        return partial.rename(path / str(max(versions, default=0) + 1))
    finally:
        shutil.rmtree(partial, ignore_errors=True)
