"""The pass over many rows that a Nystrom block needs, in O(m^2) memory."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.linalg import blas, lapack

from .._data.checks import slices
from .._data.dataset import LevelData
from .._data.tables import Rows
from .._numerics import linalg
from .._numerics.tracing import Traced
from .._numerics.tree import flatten, unflatten
from .._numerics.workers import map_tasks
from .._prior.process import Points
from .chain import Chain, Features

_CHUNKS_PER_TASK = 8
_ROWS_TO_REPAY_INVERSE = 4  # per base point
_BYTES_IN_FLIGHT = 2**30
_BYTES_IN_GRAPH = 2**26


@dataclass(frozen=True)
class Basis:
    """Base points, their features under `chain`, and the factor L of their covariance."""

    chain: Chain
    points: Points
    cross: Features
    L: tf.Tensor


@dataclass(frozen=True)
class Stream:
    """The rows `index` of a level, and how to go through them."""

    data: LevelData
    index: np.ndarray
    chunk_size: int
    executor: Executor | None = None


class Sums(NamedTuple):
    """Sums over rows, with features V [N, M], residuals r [N, P] and row weights W."""

    gram: Any  # V^T W V
    moment: Any  # V^T W r
    square: Any  # trace(r^T W r)
    log_weight: Any
    unexplained: Any  # of the variances k - q
    count: Any

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums over both sets of rows."""
        return Sums(*(a + b for a, b in zip(self, other, strict=True)))

    def minus(self, other: "Sums") -> "Sums":
        """Return the sums without those of some of the rows."""
        return Sums(*(a - b for a, b in zip(self, other, strict=True)))

    def weighted(self, weight: tf.Tensor) -> "Sums":
        """Multiply every row's weight by the same number."""
        scaled = (weight * part for part in (self.gram, self.moment, self.square))
        log_weight = self.log_weight + self.count * tf.math.log(weight)
        return Sums(*scaled, log_weight, self.unexplained, self.count)  # type: ignore[call-arg]


def row_terms(basis: Basis, t: int, extra: tf.Tensor | None, rows: Rows) -> tuple[tf.Tensor, ...]:
    """Return covariances with the base points [M, N], variances [N], residuals [N, P], weights [N].

    A weight is 1 if `extra` is None, and otherwise one over the row's noise plus `extra`.
    """
    chain = basis.chain
    whole = chain.training_points(rows.X, t)
    points = replace(whole, nuggets=basis.points.nuggets)
    F = chain.features(points)
    C = chain.covariance(basis.points, basis.cross, points, F)
    variance = chain.between(points, F, points, F, full=False)
    weight = tf.ones_like(variance)
    if extra is not None:
        noise = chain.process.levels[t].noise_variance + rows.noise + extra
        for j in range(points.nuggets, t):  # Theorem 1 counts shared noise from below as noise
            level = chain.process.levels[j]
            noise += points.weight(j) ** 2 * level.shared * level.noise_variance
        weight /= noise
    return C, variance, rows.Y - chain.mean(points), weight


def sums(basis: Basis, stream: Stream, extra: tf.Tensor | None = None) -> Sums:
    """Go through the rows once."""
    if not (linalg.values_only() and linalg.use_lapack(basis.chain.process.backend)):
        return _differentiable_sums(basis, stream, extra)
    task = functools.partial(_task_sums, basis, stream.data.level, extra, stream.chunk_size)
    results = over_shards(task, stream, basis.L.shape[0])
    return Sums(*(tf.constant(part, tf.float64) for part in functools.reduce(Sums.plus, results)))


def over_shards(task: Callable[[Rows], Any], stream: Stream, base_points: int) -> Iterator[Any]:
    """Yield `task` of a few chunks at a time, in order, from the stream's executor if any."""
    size = stream.chunk_size * _CHUNKS_PER_TASK
    shards = (stream.data[stream.index[s]] for s in slices(len(stream.index), size))
    task_bytes = 16 * base_points**2 + 8 * size * len(stream.data.scaling.gain)
    return map_tasks(stream.executor, task, shards, _BYTES_IN_FLIGHT // task_bytes)


def _task_sums(basis: Basis, t: int, extra: tf.Tensor | None, size: int, shard: Rows) -> Sums:
    terms = Traced(row_terms, basis, t, extra, optional=True)
    L = np.asarray(basis.L)
    # BLAS multiplies faster than it solves, and the round-off in C costs both the same digits.
    pays = linalg.SMALL < len(L) < len(shard.X) / _ROWS_TO_REPAY_INVERSE
    inverse = lapack.dtrtri(L.T)[0] if pays else None
    gram, rest = np.zeros(L.shape, order="F"), Sums(*[0.0] * 6)
    for chunk in slices(len(shard.X), size):
        C, variance, r, weight = map(np.asarray, terms(Rows(*(part[chunk] for part in shard))))
        # Whitening before summing keeps the condition number of L from being squared.
        V = linalg.solve_rows(L, C) if inverse is None else blas.dtrmm(1.0, inverse, C.T, side=1)
        unexplained = np.maximum(variance - np.einsum("nm,nm->n", V, V), 0).sum()
        if extra is not None:
            V *= np.sqrt(weight)[:, None]
            r = r * np.sqrt(weight)[:, None]
        gram = blas.dsyrk(1.0, V, beta=1.0, c=gram, trans=1, overwrite_c=True)
        moment = blas.dgemm(1.0, V, r, trans_a=True)
        rest = rest.plus(Sums(0, moment, np.sum(r**2), np.log(weight).sum(), unexplained, len(r)))
    return rest._replace(gram=gram + np.triu(gram, 1).T)


def _differentiable_sums(basis: Basis, stream: Stream, extra: tf.Tensor | None) -> Sums:
    """The same in TensorFlow. The gradient makes a second pass, so that no chunk is kept."""
    n = len(stream.index)
    size = min(stream.chunk_size, n)
    read = reader(stream, linalg.use_lapack(basis.chain.process.backend))
    leaves, structure = flatten((basis, extra))

    def chunk_sums(start: tf.Tensor, leaves: list[tf.Tensor]) -> list[tf.Tensor]:
        basis, extra = unflatten(structure, leaves)
        # Chunks are all of one size, as XLA needs; the last one's padding has no weight.
        index = start + tf.range(size)
        real = tf.cast(index < n, tf.float64)
        rows = read(tf.minimum(index, n - 1))
        C, variance, r, weight = row_terms(basis, stream.data.level, extra, rows)
        V = tf.linalg.triangular_solve(basis.L, C)
        weighted = V * (real * weight)
        unexplained = tf.maximum(variance - tf.reduce_sum(V**2, axis=0), 0.0)
        per_row = (weight * tf.reduce_sum(r**2, axis=1), tf.math.log(weight), unexplained)
        products = [tf.matmul(weighted, V, transpose_b=True), weighted @ r]
        return products + [tf.reduce_sum(real * values) for values in per_row]

    def over_chunks(term: Callable[[tf.Tensor], list[tf.Tensor]], zeros: list[tf.Tensor]) -> Any:
        def add(start: tf.Tensor, total: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
            parts = zip(total, term(start), strict=True)
            return start + size, [tf.ensure_shape(a + b, a.shape) for a, b in parts]

        return tf.while_loop(lambda start, _: start < n, add, (0, zeros), parallel_iterations=1)[1]

    @tf.custom_gradient
    def total(*tensors: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
        values = [tf.stop_gradient(tensor) for tensor in tensors]
        m = tf.shape(basis.L)[0]
        shapes: Any = ([m, m], [m, basis.chain.process.output_dim], [], [], [])

        def gradient(*upstream: tf.Tensor) -> Any:
            def term(start: tf.Tensor) -> list[tf.Tensor]:
                inputs = [tf.identity(tensor) for tensor in tensors]
                with tf.GradientTape(watch_accessed_variables=False) as tape:
                    tape.watch(inputs)
                    outputs = chunk_sums(start, inputs)
                parts = tape.gradient(outputs, inputs, list(upstream), "zero")
                return [tf.convert_to_tensor(part) for part in parts]

            return over_chunks(term, [tf.zeros_like(value) for value in values])

        zeros = [tf.zeros(shape, tf.float64) for shape in shapes]
        return over_chunks(lambda start: chunk_sums(start, values), zeros), gradient

    return Sums(*total(*leaves), tf.constant(n, tf.float64))  # type: ignore[call-arg]


def reader(stream: Stream, on_host: bool) -> Callable[[tf.Tensor], Rows]:
    """Return a function from positions in the stream to rows."""
    sample = stream.data[stream.index[:1]]
    if not on_host or len(stream.index) * sum(part.nbytes for part in sample) <= _BYTES_IN_GRAPH:
        whole = [tf.constant(part) for part in stream.data[stream.index]]
        return lambda positions: Rows(*(tf.gather(part, positions) for part in whole))

    def read(positions: tf.Tensor) -> Rows:
        parts = tf.numpy_function(
            lambda p: stream.data[stream.index[p]], [positions], [tf.float64] * 3
        )
        shapes = ([*positions.shape, *part.shape[1:]] for part in sample)
        return Rows(*map(tf.ensure_shape, parts, shapes))

    return read
