"""From a Nystrom block to its level's neighbours: a second pass, for what the block leaves."""

import functools
from dataclasses import replace

import numpy as np
import tensorflow as tf

from .._data.checks import slices
from .._data.tables import Rows
from .._numerics import linalg
from .._numerics.tracing import Traced, no_autograph
from .._numerics.tree import flatten, unflatten
from .cells import Cells
from .chain import Chain
from .neighbours import Neighbours, Sites, Tuning
from .nystrom import NystromBlock, layered_block
from .refined import neighbours_of, with_neighbours
from .streaming import Basis, Stream, over_shards, reader, sums


def sites_of(stream: Stream, metric: np.ndarray, count: int) -> tuple[Sites, np.ndarray]:
    """Return the stream's sites, to find `count` at a time, and the site [N] of each row."""
    data, index = stream.data, stream.index
    first, site = np.unique(data.keys[index], return_index=True, return_inverse=True)[1:]
    X, known = np.empty((len(first), len(metric))), np.zeros(len(first))
    for part in slices(len(index)):
        rows = data[index[part]]
        X[site[part]] = rows.X * metric
        np.add.at(known, site[part], rows.noise)
    cells, order = Cells.of(X, count)
    del X
    repeats = np.bincount(site)[order].astype(float)
    with tf.init_scope():
        sites = Sites(cells, tf.constant(repeats), tf.constant(known[order] / repeats))
    return sites, np.argsort(order).astype(np.int32)[site]


def _left_by(chain: Chain, t: int, trend: bool, rows: Rows) -> tf.Tensor:
    points = chain.training_points(rows.X, t)
    return rows.Y - chain.mean(points if trend else points.without({t}))


def _task(chain: Chain, t: int, trend: bool, size: int, shard: Rows) -> np.ndarray:
    left = Traced(_left_by, chain, t, trend, optional=True)
    return np.vstack([left(Rows(*(a[part] for a in shard))) for part in slices(len(shard.X), size)])


def residuals(chain: Chain, stream: Stream, trend: bool) -> tf.Tensor:
    """Return the rows [N, P] less the chain's mean, or without `trend` less the levels below."""
    t, n, size = stream.data.level, len(stream.index), stream.chunk_size
    if linalg.values_only():
        task = functools.partial(_task, chain, t, trend, size)
        return tf.constant(np.vstack(list(over_shards(task, stream, len(chain.blocks[-1].L)))))
    read, size = reader(stream, linalg.use_lapack(chain.process.backend)), min(size, n)
    leaves, structure = flatten(chain)
    real = [i for i, leaf in enumerate(leaves) if leaf.dtype == tf.float64]

    def chunk(index: tf.Tensor) -> tf.Tensor:
        @tf.recompute_grad  # so that no chunk's covariances are kept for the gradient
        @no_autograph
        def left(*tensors: tf.Tensor) -> tf.Tensor:
            swapped = dict(enumerate(leaves)) | dict(zip(real, tensors, strict=True))
            return _left_by(unflatten(structure, list(swapped.values())), t, trend, read(index))

        return left(*(leaves[i] for i in real))

    index = tf.reshape(tf.minimum(tf.range(-(-n // size) * size), n - 1), [-1, size])
    parts = tf.map_fn(
        no_autograph(chunk), index, fn_output_signature=tf.float64, parallel_iterations=1
    )
    return tf.reshape(parts, [-1, chain.process.output_dim])[:n]


def gathered(
    chain: Chain,
    stream: Stream,
    tuning: Tuning,
    count: int,
    found: tuple[Sites, np.ndarray] | None = None,
) -> Neighbours:
    """Return the neighbours of the chain's last block, whose sites may have been `found` already.

    A `tuning` that is off gives a placeholder of the form that `count` neighbours would have.
    """
    if not tuning.count:
        stream, tuning = replace(stream, index=stream.index[:1]), tuning._replace(trend=0.0)
    sites, site = found or sites_of(stream, tuning.metric, count)
    left = residuals(chain, stream, bool(tuning.trend))
    left = tf.math.unsorted_segment_sum(left, site, len(sites.repeats)) / sites.repeats[:, None]
    numbers = Tuning(*(tf.constant(value, tf.float64) for value in tuning))
    return Neighbours(sites, left, chain.blocks[-1].points, chain.alphas[-1], numbers, count)


def refined(chain: Chain, neighbours: Neighbours) -> Chain:
    """Let `neighbours` stand in for the own term of the level of the chain's last block."""
    known = {**neighbours_of(chain.process), chain.blocks[-1].level: neighbours}
    return replace(chain, process=with_neighbours(chain.process, known))


def without_rows(chain: Chain, stream: Stream, out: np.ndarray) -> Chain:
    """Take the stream's rows where `out` [N] is true out of the last block; no neighbours stay."""
    block, before = chain.blocks[-1], chain.first(len(chain.blocks) - 1)
    assert isinstance(block, NystromBlock)
    basis = Basis(before, block.points, block.cross, block.L)
    gone, kept = (replace(stream, index=stream.index[rows]) for rows in (out, ~out))
    return before.extended(layered_block(basis, kept, block.sums.minus(sums(basis, gone))))
