"""What an exported model computes: plain TensorFlow operations over the cached factors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import tensorflow as tf

from .._models.per_output import Model
from .._models.posterior import Posterior
from .._numerics.tracing import calls_python
from .._numerics.tree import Node, flatten, leaf_specs, unflatten
from .._posteriors.predictors import Query, SideBySide, Single

_ROWS_PER_CHUNK = 2048
# A graph is limited to 2 GB and each signature would copy a constant, so large tensors become
# variables. Small ones do not, as every variable slows the export.
_LARGEST_CONSTANT = 64

Tensors = dict[str, tf.Tensor]


def _moments(single: Single, query: Query, x: tf.Tensor, y_low: Any = None) -> list[tf.Tensor]:
    return single.in_one_piece(query, x, y_low)  # the signatures do the chunking


def _slopes(single: Single, query: Query, x: tf.Tensor) -> tf.Tensor:
    """Return the gradient [N, P, D] of the mean."""

    def of_column(p: Any) -> tf.Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            # A row's mean depends on that row alone, so the sum's gradient is every row's.
            total = tf.reduce_sum(_moments(single, query, x)[0][:, p])
        return tf.convert_to_tensor(tape.gradient(total, x, unconnected_gradients="zero"))

    outputs = single.gp.process.output_dim
    if outputs == 1:
        return of_column(0)[:, None]
    slopes = tf.map_fn(of_column, tf.range(outputs), fn_output_signature=tf.float64)
    return tf.transpose(slopes, [1, 0, 2])


@functools.lru_cache(maxsize=32)
def _graph(function: Callable[..., Any], form: Node, query: Query, widths: tuple[int, ...]) -> Any:
    specs = leaf_specs(form)

    def flat(*tensors: tf.Tensor) -> Any:
        return function(unflatten(form, tensors), query, *tensors[len(specs) :])

    rows = [tf.TensorSpec([None, width], tf.float64) for width in widths]
    graph = tf.function(flat, autograph=False).get_concrete_function(*specs, *rows)
    if calls_python(graph):
        raise ValueError(
            "A kernel, mean function or rho calls back into Python, which TensorFlow Serving "
            "cannot run. Write it in TensorFlow operations."
        )
    return graph


@dataclass(frozen=True)
class _Member:
    """Stands in for a `Single`. Outputs of the same form share one trace."""

    form: Node
    leaves: list[Any]

    def call(self, function: Callable[..., Any], query: Query, *rows: tf.Tensor) -> Any:
        graph = _graph(function, self.form, query, tuple(tensor.shape[1] for tensor in rows))
        return graph(*map(tf.convert_to_tensor, self.leaves), *rows)

    def predict(self, query: Query, X: tf.Tensor, y_low: tf.Tensor | None) -> list[tf.Tensor]:
        return self.call(_moments, query, *([X] if y_low is None else [X, y_low]))


def _with_members(predictor: Any, variables: dict[int, tf.Variable]) -> Any:
    """Swap each `Single` for a `_Member`, and collect the variables that those need."""
    if not isinstance(predictor, Single):
        members = tuple(_with_members(member, variables) for member in predictor.members)
        return replace(predictor, members=members)
    leaves, form = flatten(predictor)
    for leaf in leaves:
        if tf.size(leaf) > _LARGEST_CONSTANT and id(leaf) not in variables:
            variables[id(leaf)] = tf.Variable(tf.convert_to_tensor(leaf), trainable=False)
    held = [
        variables[id(leaf)] if id(leaf) in variables else tf.convert_to_tensor(leaf).numpy()
        for leaf in leaves
    ]
    return _Member(form, held)


def _gradient(predictor: Any, query: Query, x: tf.Tensor) -> tf.Tensor:
    if isinstance(predictor, SideBySide):
        return tf.concat([_gradient(member, query, x) for member in predictor.members], axis=1)
    return predictor.call(_slopes, query, x)


def _in_chunks(
    function: Callable[..., list[tf.Tensor]], shapes: dict[str, list[int]], *inputs: tf.Tensor
) -> Tensors:
    """Apply `function` to a few rows at a time; `shapes` names its results and gives one row's."""

    def step(i: tf.Tensor, arrays: list[tf.TensorArray]) -> Any:
        rows = slice(i * _ROWS_PER_CHUNK, (i + 1) * _ROWS_PER_CHUNK)
        results = function(*(tensor[rows] for tensor in inputs))
        return i + 1, [array.write(i, r) for array, r in zip(arrays, results, strict=True)]

    count = (tf.shape(inputs[0])[0] + _ROWS_PER_CHUNK - 1) // _ROWS_PER_CHUNK
    empty = [
        tf.TensorArray(tf.float64, count, infer_shape=False, element_shape=[None, *shape])
        for shape in shapes.values()
    ]
    _, arrays = tf.while_loop(lambda i, _: i < count, step, (0, empty), parallel_iterations=1)
    return {
        name: tf.reshape(array.concat(), [-1, *shape])
        for (name, shape), array in zip(shapes.items(), arrays, strict=True)
    }


def servable(source: Model | Posterior) -> tuple[tf.Module, dict[str, Any]]:
    variables: dict[int, tf.Variable] = {}
    predictor = _with_members(source._predictor(), variables)
    module = tf.Module()
    module.factors = list(variables.values())
    D, P = source._columns.input_dim, source._columns.output_dim
    both, mean_only = (Query(source.num_levels - 1, spread) for spread in ("diagonal", "none"))

    def moments(x: tf.Tensor, y_low: tf.Tensor | None = None) -> list[tf.Tensor]:
        return predictor.predict(both, x, y_low)

    def mean(x: tf.Tensor) -> list[tf.Tensor]:
        return predictor.predict(mean_only, x, None)

    def serving_default(x: tf.Tensor) -> Tensors:
        return _in_chunks(moments, {"mean": [P], "variance": [P]}, x)

    def predict_mean(x: tf.Tensor) -> Tensors:
        return _in_chunks(mean, {"mean": [P]}, x)

    def predict_gradient(x: tf.Tensor) -> Tensors:
        shapes = {"mean": [P], "gradient": [P, D]}
        return _in_chunks(lambda x: [*mean(x), _gradient(predictor, mean_only, x)], shapes, x)

    def predict_given_low(x: tf.Tensor, y_low: tf.Tensor) -> Tensors:
        tf.debugging.Assert(
            tf.shape(x)[0] == tf.shape(y_low)[0], ["Give one row of y_low for each row of x."]
        )
        return _in_chunks(moments, {"mean": [P], "variance": [P]}, x, y_low)

    def signature(function: Callable[..., Tensors], **widths: int) -> Any:
        def checked(*tensors: tf.Tensor) -> Tensors:
            # A server does not hold requests to the signature, and one column would broadcast.
            pairs = zip(tensors, widths.values(), strict=True)
            return function(*(tf.ensure_shape(tensor, [None, width]) for tensor, width in pairs))

        specs = [tf.TensorSpec([None, width], tf.float64, name) for name, width in widths.items()]
        return tf.function(checked, input_signature=specs, autograph=False).get_concrete_function()

    return module, {
        "serving_default": signature(serving_default, x=D),
        "predict_mean": signature(predict_mean, x=D),
        "predict_gradient": signature(predict_gradient, x=D),
        "predict_given_low": signature(predict_given_low, x=D, y_low=P),
    }
