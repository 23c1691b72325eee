"""Calls to the user's low-fidelity solver: checked, and differentiated only where that is right."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from .._numerics.tracing import calls_python, op_by_op
from .._numerics.workers import Workers, map_tasks
from . import checks
from .columns import Columns

FALLBACK = "Those rows fall back to plain co-kriging."
_TASKS_PER_BATCH = 32
_NO_GRADIENT = (
    "The prediction depends on X through the blackbox, which TensorFlow cannot differentiate. "
    "Write the blackbox in TensorFlow operations, or differentiate "
    "predict_f_given_low(X, Y_low) in both arguments and apply the chain rule."
)


def warn_of_gaps(Y: np.ndarray, source: str, consequence: str) -> None:
    """Warn if rows of Y [N, P] are not finite."""
    missing = np.flatnonzero(~np.isfinite(Y).all(axis=1))
    if len(missing):
        checks.warn(
            f"{source} gave NaN or infinite values for {len(missing)} of {len(Y)} rows (the first "
            f"is row {missing[0]}). {consequence}",
            RuntimeWarning,
        )


def _solve(function: Callable[[Any], Any], columns: Columns, X: np.ndarray) -> np.ndarray:
    """Run the solver on X [N, D] and return its values [N, P] in a new array.

    This is a worker's whole task: the solver may refill whatever it returned on its next call.
    """
    rows, outputs = len(X), columns.output_dim
    try:
        result = function(columns.written(X, 0))  # a copy, as it may write to its argument
    except Exception as error:
        note = f"The blackbox raised this on a batch of {rows} rows."
        vars(error).setdefault("__notes__", []).append(note)  # add_note needs Python 3.11
        raise
    Y = checks.numbers(result, "The blackbox's result", columns.matched_outputs)
    if Y.shape != (rows, outputs) and not (outputs == 1 and Y.shape == (rows,)):
        raise ValueError(
            f"The blackbox returned the shape {Y.shape} for {rows} rows. It must take all rows "
            f"at once and return [{rows}, {outputs}]" + (f" or [{rows}]." if outputs == 1 else ".")
        )
    Y = np.asarray(Y, np.float64).reshape(rows, outputs)
    return np.where(np.isfinite(Y).all(axis=1, keepdims=True), Y, np.nan)


@dataclass
class Blackbox:
    """A function from arrays [N, D] to arrays [N, P] or [N], in the user's units."""

    function: Callable[[Any], Any]
    columns: Columns
    workers: Workers

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                "blackbox must be a function from an array [N, D] to an array [N, P] or [N]; "
                f"got {type(self.function).__name__}."
            )

    def __deepcopy__(self, memo: dict[int, object]) -> "Blackbox":
        # A solver may hold a licence, a process or a lock, so copies of a model share it.
        return Blackbox(self.function, self.columns, Workers(self.workers.executor))

    def evaluate(self, X: np.ndarray) -> np.ndarray:
        """Return the values [N, P] at X [N, D], by one call or by the executor.

        A row that failed in any column is NaN in all.
        """
        if len(X) == 0:
            return np.zeros((0, self.columns.output_dim))
        executor = self.workers.executor
        count = 1 if executor is None else min(len(X), _TASKS_PER_BATCH)
        solve = functools.partial(_solve, self.function, self.columns)
        return np.vstack(list(map_tasks(executor, solve, np.array_split(X, count))))

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        """Return the values [N, P] at X [N, D], eagerly or in a graph."""

        def on_host(X: np.ndarray) -> np.ndarray:
            Y = self.evaluate(X)
            warn_of_gaps(Y, "The blackbox", FALLBACK)
            return Y

        @tf.custom_gradient
        def call(X: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
            if tf.executing_eagerly():
                Y = tf.constant(on_host(X.numpy()))
            else:
                Y = tf.numpy_function(op_by_op()(on_host), [X], tf.float64)
                Y.set_shape([X.shape[0], self.columns.output_dim])

            def gradient(upstream: tf.Tensor, variables: Any = None) -> Any:
                slope = self._gradient(X, upstream)
                return slope if variables is None else (slope, [None] * len(variables))

            return Y, gradient

        return call(X)

    def _gradient(self, X: tf.Tensor, upstream: tf.Tensor) -> tf.Tensor:
        def pull_back(X: tf.Tensor, upstream: tf.Tensor) -> tf.Tensor:
            own = self.columns.partial.get(0)
            Y = self.function(X if own is None else tf.gather(X, own, axis=1))
            Y = tf.reshape(tf.cast(Y, tf.float64), tf.shape(upstream))
            return tf.convert_to_tensor(tf.gradients(Y, X, upstream)[0])

        # Tracing fails on any NumPy step, whereas a tape would silently treat it as a constant.
        try:
            traced = tf.function(pull_back, autograph=False).get_concrete_function(X, upstream)
            if calls_python(traced):
                raise TypeError("it calls back into Python")
        except Exception as error:
            if tf.executing_eagerly():
                raise TypeError(_NO_GRADIENT) from error
            # TensorFlow builds a graph's gradient before anyone asks for it: fail only if it runs.
            return tf.debugging.check_numerics(X * np.nan, _NO_GRADIENT)
        return traced(X, upstream)
