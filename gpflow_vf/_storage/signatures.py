"""What an exported model computes: plain TensorFlow operations over the cached factors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from .._data.columns import Columns
from .._models.per_output import Model
from .._models.posterior import Posterior
from .._numerics.tracing import calls_python
from .._numerics.tree import Node, flatten, leaf_specs, unflatten
from .._posteriors.predictors import Predictor, Query, SideBySide, Single

_ROWS_PER_CHUNK = 2048
# A graph is limited to 2 GB and each signature would copy a constant, so large tensors become
# variables. Small ones do not, as every variable slows the export.
_LARGEST_CONSTANT = 64

Tensors = dict[str, tf.Tensor]


def _moments(
    single: Single, query: Query, x: tf.Tensor, y_low: tf.Tensor | None = None
) -> list[tf.Tensor]:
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


def variable_for(tensor: tf.Tensor, variables: dict[int, tf.Variable]) -> tf.Variable:
    """Return the variable that holds a tensor in the export, which has each only once."""
    if id(tensor) not in variables:
        variables[id(tensor)] = tf.Variable(tf.convert_to_tensor(tensor), trainable=False)
    return variables[id(tensor)]


def with_members(predictor: Predictor, variables: dict[int, tf.Variable]) -> Any:
    """Swap each `Single` for a `_Member`, and collect the variables that those need."""
    if not isinstance(predictor, Single):
        members = tuple(with_members(member, variables) for member in predictor.members)
        return replace(predictor, members=members)
    leaves, form = flatten(predictor)
    held = [
        variable_for(leaf, variables)
        if tf.size(leaf) > _LARGEST_CONSTANT
        else tf.convert_to_tensor(leaf).numpy()
        for leaf in leaves
    ]
    return _Member(form, held)


def _gradient(predictor: Any, query: Query, x: tf.Tensor) -> tf.Tensor:
    if isinstance(predictor, SideBySide):
        return predictor.joined([_gradient(member, query, x) for member in predictor.members], 1)
    return predictor.call(_slopes, query, x)


def in_chunks(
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


def served_inputs(columns: Columns) -> dict[str, list[int]]:
    """Return the model's inputs that each tensor of a request holds: `x`, `words` or both."""
    words = [d for d, categories in columns.categories.items() if categories.words]
    found = {"x": [d for d in range(columns.input_dim) if d not in words], "words": words}
    return {name: inputs for name, inputs in found.items() if inputs}


def _as_numbers(columns: Columns, request: Tensors) -> tf.Tensor:
    """Return a request's inputs [N, D]."""
    if not columns.categories:
        return request["x"]
    found: dict[int, tf.Tensor] = {}
    for name, inputs in served_inputs(columns).items():
        found |= dict(zip(inputs, tf.unstack(request[name], axis=1), strict=True))
    for d, categories in columns.categories.items():
        if categories.words:
            same = tf.strings.strip(found[d])[:, None] == categories.labels
        else:  # a JSON parser can be a little off, and NaN is the empty cell
            values = np.array(categories.values)
            same = tf.abs(found[d][:, None] - values) <= 1e-7 * np.minimum(np.abs(values), 1e6)
            same |= tf.math.is_nan(found[d])[:, None] & np.isnan(values)
        known = tf.reduce_any(same, axis=1)
        message = f"The known categories of input {columns.name(d)} are {categories.listing}; got"
        tf.debugging.Assert(tf.reduce_all(known), [message, tf.boolean_mask(found[d], ~known)])
        found[d] = tf.linalg.matvec(tf.cast(same, tf.float64), np.array(categories.numbers))
    return tf.stack([found[d] for d in range(columns.input_dim)], axis=1)


def signature(
    function: Callable[..., Tensors], columns: Columns, **widths: int | tuple[int, ...]
) -> Any:
    """Trace `function(X, *more)`, where X [N, D] is a request's inputs as numbers.

    `widths` names the further tensors [N, width] of the request; a width may be a shape.
    """
    specs = [
        tf.TensorSpec([None, *np.ravel(width)], tf.string if name == "words" else tf.float64, name)
        for name, width in ({n: len(d) for n, d in served_inputs(columns).items()} | widths).items()
    ]

    def checked(*tensors: tf.Tensor) -> Tensors:
        # A server does not hold requests to the signature, and one column would broadcast.
        request = {s.name: tf.ensure_shape(t, s.shape) for t, s in zip(tensors, specs, strict=True)}
        for spec in specs[1:]:
            same = tf.shape(request[spec.name])[0] == tf.shape(tensors[0])[0]
            tf.debugging.Assert(
                same, [f"Give one row of {spec.name} for each row of {specs[0].name}."]
            )
        return function(_as_numbers(columns, request), *(request[name] for name in widths))

    return tf.function(checked, input_signature=specs, autograph=False).get_concrete_function()


def servable(source: Model | Posterior, probability: float) -> tuple[tf.Module, dict[str, Any]]:
    """Return the variables and the signatures of the top level."""
    variables: dict[int, tf.Variable] = {}
    predictor = with_members(source._predictor(), variables)
    module = tf.Module()
    module.factors = list(variables.values())
    columns, top = source._columns, source.num_levels - 1
    P, numeric = columns.output_dim, served_inputs(columns).get("x", [])

    def served(query: Query, *names: str) -> Callable[..., Tensors]:
        def predict(x: tf.Tensor, y_low: tf.Tensor | None = None) -> list[tf.Tensor]:
            return predictor.predict(query, x, y_low)

        return functools.partial(in_chunks, predict, {name: [P] for name in names})

    def with_gradient(x: tf.Tensor) -> list[tf.Tensor]:
        query = Query(top, "none")
        slopes = tf.gather(_gradient(predictor, query, x), np.array(numeric, int), axis=2)
        return [*predictor.predict(query, x, None), slopes]

    moments = served(Query(top, "diagonal"), "mean", "variance")
    interval = served(Query(top, "diagonal", True, probability), "lower", "upper")
    signatures = {
        "serving_default": signature(moments, columns),
        "predict_mean": signature(served(Query(top, "none"), "mean"), columns),
        "predict_interval": signature(interval, columns),
        "predict_given_low": signature(moments, columns, y_low=P),
    }
    if numeric:
        shapes = {"mean": [P], "gradient": [P, len(numeric)]}
        gradient = functools.partial(in_chunks, with_gradient, shapes)
        signatures["predict_gradient"] = signature(gradient, columns)
    return module, signatures
