"""Covariances between rows and between nodes, and the refusal of those that cannot be held."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .._models.options import machine_memory
from .meshes import Mesh
from .terms import Part, Stack

_COPIES = 3  # a result, and the intermediates of its size


def of(
    stack: Stack, parts: Sequence[Part], mesh: Mesh, full_cov: bool, full_output_cov: bool
) -> tf.Tensor:
    """Return the variances or covariances, in the shapes that `predict_f` names."""
    if not (full_cov or full_output_cov):
        return mesh.shaped(stack.variance(parts))
    F, C = stack.joined(parts, 0 if full_cov else 1)
    F, n, axes = tf.where(mesh.masked, np.float64("nan"), F), tf.shape(C)[-2:-1], mesh.axes
    if not full_output_cov:
        return tf.reshape(tf.einsum("jm,jab->mab", F**2, C), tf.concat([axes, n, n], 0))
    if not full_cov:
        return tf.reshape(tf.einsum("aj,jm,jp->amp", C, F, F), tf.concat([n, axes, axes], 0))
    return tf.reshape(tf.einsum("jab,jm,jp->ambp", C, F, F), tf.concat([n, axes, n, axes], 0))


def _sizes(stack: Stack) -> tuple[int, int]:
    """Return the numbers of patterns and of nodes."""
    sets = [F for stage in stack.stages for F in stage.patterns]
    return sum(map(len, sets)), sets[0].shape[1]


def require_room(stack: Stack, rows: int | None, full_cov: bool, full_output_cov: bool) -> None:
    """Refuse a prediction at `rows` inputs that would not fit in memory."""
    (patterns, nodes), rows = _sizes(stack), rows or 1
    numbers = rows ** (1 + full_cov) * nodes**full_output_cov * max(nodes, patterns)
    fields = f"{rows:,} fields of {nodes:,} nodes"
    if full_cov or full_output_cov:
        remedy = (
            "Leave out full_cov and full_output_cov for each node's variance, or draw fields by "
            "predict_f_samples, which have this covariance."
        )
        _require(numbers, f"The covariance of {fields}", remedy)
    else:
        _require(numbers, f"Predicting {fields}", "Pass fewer rows at a time.")


def require_room_for_samples(stack: Stack, rows: int | None, count: int, full_cov: bool) -> None:
    """The same for `count` draws."""
    (patterns, nodes), rows = _sizes(stack), rows or 1
    what = f"Drawing {count:,} times {rows:,} fields of {nodes:,} nodes"
    _require(count * rows * max(nodes, patterns), what, "Draw fewer at a time.")
    if full_cov:
        # Each stage has a covariance for each mode, and one each for its leftover and its link.
        coefficients = sum(len(stage.modes) + 2 for stage in stack.stages)
        remedy = "Pass full_cov=False: each field is still coherent, but independent of the others."
        _require(coefficients * rows**2, f"The covariance between {rows:,} rows", remedy)


def _require(numbers: int, what: str, remedy: str) -> None:
    needed, available = 8 * _COPIES * numbers, machine_memory()
    if needed > available:
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.0f} GiB, but this machine has "
            f"{available / 2**30:,.0f} GiB. {remedy}"
        )
