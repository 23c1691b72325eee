"""What an exported model of fields computes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import tensorflow as tf

from .._fields.model import FieldCoKriging, interval
from .._fields.terms import Stack, Stage, each_array
from .signatures import Tensors, in_chunks, signature, variable_for, with_members


def _in_variables(stage: Stage, variables: dict[int, tf.Variable]) -> Stage:
    """Move a stage's arrays out of the graph, which is limited to 2 GB."""

    def held(tensor: tf.Tensor) -> tf.Variable:
        return variable_for(tensor, variables)

    return replace(
        stage,
        predictors=tuple(with_members(predictor, variables) for predictor in stage.predictors),
        link=stage.link and each_array(held, stage.link),
        novelty=stage.novelty and each_array(held, stage.novelty),
        centre=held(stage.centre),
        modes=held(stage.modes),
        patterns=tuple(map(held, stage.patterns)),
    )


def servable(model: FieldCoKriging, probability: float) -> tuple[tf.Module, dict[str, Any]]:
    """Return the variables and the signatures of the top level."""
    variables: dict[int, tf.Variable] = {}
    top, columns = model.num_levels - 1, model._columns
    stack = Stack(tuple(_in_variables(stage, variables) for stage in model._stack(top).stages))
    module, low, mesh = tf.Module(), model._mesh(0), model._mesh(top)
    module.factors = list(variables.values())

    def mean(x: tf.Tensor) -> list[tf.Tensor]:
        return [mesh.shaped(stack.mean(stack.parts(x, "none", {})))]

    def moments(x: tf.Tensor, y_low: tf.Tensor | None = None) -> list[tf.Tensor]:
        parts = stack.parts(x, "diagonal", {} if y_low is None else {0: low.filled(y_low, "y_low")})
        return [mesh.shaped(stack.mean(parts)), mesh.shaped(stack.variance(parts))]

    def ends(x: tf.Tensor) -> list[tf.Tensor]:
        mean, variance = moments(x)
        return list(interval(mean, variance, probability))

    def served(
        function: Callable[..., list[tf.Tensor]], *names: str, **more: tuple[int, ...]
    ) -> Any:
        def chunked(*tensors: tf.Tensor) -> Tensors:
            return in_chunks(function, {name: list(mesh.shape) for name in names}, *tensors)

        return signature(chunked, columns, **more)

    return module, {
        "serving_default": served(moments, "mean", "variance"),
        "predict_mean": served(mean, "mean"),
        "predict_interval": served(ends, "lower", "upper"),
        "predict_given_low": served(moments, "mean", "variance", y_low=low.shape),
    }
