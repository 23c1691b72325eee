"""Export for TensorFlow Serving: a graph of plain TensorFlow operations over the cached factors."""

import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import tensorflow as tf

from ._models.surrogate import Surrogate
from ._posteriors.posterior import Posterior
from ._posteriors.predictors import Query
from ._tree import flatten, unflatten


def _servable(source: Surrogate | Posterior) -> tuple[tf.Module, dict[str, Any]]:
    leaves, structure = flatten(source._predictor())
    module = tf.Module()
    # Variables, not constants: a graph is limited to 2 GB, and each signature would copy them.
    unique = {id(leaf): leaf for leaf in leaves}
    variables = {key: tf.Variable(leaf, trainable=False) for key, leaf in unique.items()}
    module.factors = list(variables.values())
    predictor = unflatten(structure, [variables[id(leaf)] for leaf in leaves])
    top, columns = source.num_levels - 1, source._columns
    x = tf.TensorSpec([None, columns.input_dim], tf.float64, "x")
    y_low = tf.TensorSpec([None, columns.output_dim], tf.float64, "y_low")

    def moments(x: tf.Tensor, y_low: tf.Tensor | None = None) -> dict[str, tf.Tensor]:
        mean, variance = predictor.predict(Query(top, "diagonal"), x, y_low)
        return {"mean": shaped(mean), "variance": shaped(variance)}

    def mean(x: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"mean": shaped(predictor.predict(Query(top, "none"), x, None)[0])}

    def shaped(values: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(values, y_low.shape)

    def gradient(x: tf.Tensor) -> dict[str, tf.Tensor]:
        def of_column(p: tf.Tensor) -> tf.Tensor:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(x)
                # A row's mean depends on that row alone, so the sum's gradient is every row's.
                total = tf.reduce_sum(mean(x)["mean"][:, p])
            return tf.convert_to_tensor(tape.gradient(total, x, unconnected_gradients="zero"))

        slopes = tf.map_fn(of_column, tf.range(columns.output_dim), fn_output_signature=tf.float64)
        return {**mean(x), "gradient": tf.transpose(slopes, [1, 0, 2])}

    definitions: dict[str, Any] = {
        "serving_default": (lambda x: moments(x), [x]),
        "predict_mean": (mean, [x]),
        "predict_gradient": (gradient, [x]),
        "predict_given_low": (moments, [x, y_low]),
    }
    signatures = {
        name: tf.function(function, input_signature=specs, autograph=False).get_concrete_function()
        for name, (function, specs) in definitions.items()
    }
    return module, signatures


def export_saved_model(model: Surrogate | Posterior, path: str | os.PathLike[str]) -> Path:
    """Write the next version, `path/1`, `path/2` and so on, for TensorFlow Serving; return it.

    `model` is a model or any of its posteriors. Tensors are float64, in the user's units, for the
    top level and any number N of rows:

    - `serving_default`: x [N, D] to `mean` and `variance` [N, P], with no blackbox.
    - `predict_mean`: x to `mean` alone, which is much faster.
    - `predict_gradient`: x to `mean` and its `gradient` [N, P, D].
    - `predict_given_low`: x and y_low [N, P] to `mean` and `variance`. This serves a blackbox
      model: the client runs the blackbox.
    """
    if not isinstance(model, Surrogate | Posterior):
        raise TypeError(
            "export_saved_model takes a gpflow_vf model or posterior and then a path; "
            f"got {type(model).__name__}."
        )
    path = Path(path)
    path.mkdir(parents=True, exist_ok=True)
    module, signatures = _servable(model)
    # A server watches for numbered folders, so it must never see a half-written one.
    partial = path / f".{uuid.uuid4().hex}.partial"
    try:
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(module, str(partial), signatures, options)
        versions = [int(entry.name) for entry in path.iterdir() if entry.name.isdecimal()]
        return partial.rename(path / str(max(versions, default=0) + 1))
    finally:
        shutil.rmtree(partial, ignore_errors=True)
