"""Which rows form which block, and conditioning on them in turn with as much reuse as is valid."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from .._data.dataset import Dataset
from .._data.tables import Rows
from .._numerics.tracing import no_autograph, op_by_op
from .._numerics.tree import flatten, unflatten
from .._prior.level import forms_of, sees_lower
from .._prior.process import Process
from . import exact, nystrom, residuals
from .chain import Block, Chain
from .neighbours import Neighbours, Tuning
from .refined import neighbours_of
from .streaming import Basis, Stream, sums


@dataclass(frozen=True)
class Step:
    """The rows of one block: one stream, or with Theorem 1 one per level.

    `base` holds scaled base points, or None for an exact block. A step with a `tuning` also
    gathers neighbours, with room for `count` a query.
    """

    streams: tuple[Stream, ...]
    base: Any = None
    joint: bool = False
    tuning: Tuning | None = None
    count: int = 0

    @property
    def level(self) -> int:
        """The highest level among the rows."""
        return self.streams[-1].data.level

    def rows(self) -> Rows:
        """Read the rows of an exact block."""
        (stream,) = self.streams
        return Rows(*map(tf.constant, stream.data[stream.index]))

    def beyond(self, old: "Step") -> tuple[Stream, ...] | None:
        """Return the rows that this step appends to `old`, or None if it differs otherwise."""
        if self.level != old.level or (self.base is None) != (old.base is None):
            return None
        pairs = list(zip(self.streams, old.streams, strict=True))
        if not all(np.array_equal(a.index[: len(b.index)], b.index) for a, b in pairs):
            return None
        return tuple(replace(a, index=a.index[len(b.index) :]) for a, b in pairs)


@dataclass(frozen=True)
class Plan:
    """How a dataset is split into blocks.

    Attributes:
        used: per level, the rows that count.
        approximated: per level, whether it goes through base points.
        bases: per level, its scaled base points or None; with `joint`, those of all levels.
        joint: whether all rows form Theorem 1's single block.
        tunings: per level, how it uses its neighbours; empty if no level can.
        most_neighbours: the count of a tuning that is on.
    """

    dataset: Dataset
    used: tuple[np.ndarray, ...]
    approximated: tuple[bool, ...]
    chunk_size: int
    executor: Executor | None
    joint: bool
    bases: tuple[tf.Tensor | None, ...] = ()
    tunings: tuple[Tuning, ...] = ()
    most_neighbours: int = 0

    def without(self, t: int, rows: np.ndarray) -> "Plan":
        """Leave out some rows of level t."""
        used = (*self.used[:t], self.used[t][~np.isin(self.used[t], rows)], *self.used[t + 1 :])
        return replace(self, used=used) if len(rows) else self

    def stream(self, t: int, index: np.ndarray) -> Stream:
        """Return some rows of level t."""
        return Stream(self.dataset.levels[t], index, self.chunk_size, self.executor)

    def level_steps(self, t: int, base: Any, general: bool = False) -> list[Step]:
        """Return the blocks of level t.

        Rows of a large level at the inputs of an exact level above stay exact: there are few of
        them, and they are what makes a design nested.
        """
        index, levels = self.used[t], self.dataset.levels
        if not self.approximated[t]:
            return [Step((self.stream(t, index),))]
        above = [levels[s].keys for s in range(t + 1, len(levels)) if not self.approximated[s]]
        nested = np.isin(levels[t].keys[index], np.concatenate([np.zeros(0, np.uint64), *above]))
        many, few = (Step((self.stream(t, index[rows]),)) for rows in (~nested, nested))
        many = replace(many, base=base)
        if self.tunings and (general or self.tunings[t].count):
            many = replace(many, tuning=self.tunings[t], count=self.most_neighbours)
        return [step for step in (many, few) if len(step.streams[0].index)]

    def steps(self, general: bool = False) -> list[Step]:
        """Return the blocks of all levels. `general` ones keep room for neighbours that are off."""
        if self.joint:
            streams = tuple(self.stream(t, rows) for t, rows in enumerate(self.used))
            return [Step(streams, self.bases[0], joint=True)]
        return [
            step for t, base in enumerate(self.bases) for step in self.level_steps(t, base, general)
        ]


def advance(
    chain: Chain,
    step: Step,
    prune: bool,
    block: Block | None = None,
    near: Neighbours | None = None,
) -> Chain:
    """Condition `chain` on one more step, whose block and neighbours may be at hand already."""
    t = step.level
    if step.base is None:
        rows = step.rows()
        return chain.extended(block or exact.exact_block(chain, rows, t, prune)).observing(rows, t)
    base = tf.convert_to_tensor(step.base)
    if step.joint:
        block = block or nystrom.joint_block(nystrom.joint_basis(chain, base), step.streams, None)
        return replace(chain.extended(block), low_rank=True)
    if block is None:
        basis = nystrom.level_basis(chain, base, t)
        block = nystrom.layered_block(basis, step.streams[0], sums(basis, step.streams[0]))
    chain = chain.extended(block)
    if step.tuning is None:
        return chain
    near = near or residuals.gathered(chain, step.streams[0], step.tuning, step.count)
    return residuals.refined(chain, near)


def condition(process: Process, steps: Sequence[Step], prune: bool) -> Chain:
    """Condition the prior on all steps."""
    chain = Chain(process)
    for step in steps:
        chain = advance(chain, step, prune)
    return chain


def recondition(old: Chain, old_steps: Sequence[Step], steps: Sequence[Step]) -> Chain:
    """Return what `condition` would, from a chain with the same hyperparameters and fewer rows.

    Blocks below the new rows are kept, theirs is extended, and those above are conditioned anew.
    """
    chain = old.first(0)
    earlier = list(zip(old_steps, old.blocks, strict=True))
    for i, step in enumerate(steps):
        added = step.beyond(earlier[i][0]) if i < len(earlier) else None
        block = None if added is None else earlier[i][1]
        if added is None or any(len(stream.index) for stream in added):
            earlier = []
            if block is not None and added is not None:
                block = _extended(chain, block, step, added)
        near = neighbours_of(old.process).get(step.level) if earlier else None
        chain = advance(chain, step, True, block, near)
    return chain


def _extended(chain: Chain, block: Block, step: Step, added: tuple[Stream, ...]) -> Block:
    if not isinstance(block, nystrom.NystromBlock):
        return exact.extended_block(chain, block, step.rows(), step.level)
    basis, earlier = Basis(chain, block.points, block.cross, block.L), block.sums
    if step.joint:
        return nystrom.joint_block(basis, added, earlier)
    return nystrom.layered_block(basis, step.streams[0], earlier.plus(sums(basis, added[0])))


def log_likelihood(process: Process, steps: Sequence[Step]) -> tf.Tensor:
    """Return the log marginal likelihood in scaled units, arranged for a fast gradient."""
    start = max(t for t, level in enumerate(process.levels) if t == 0 or sees_lower(level))
    needs_factors = [i for i, s in enumerate(steps) if s.base is not None or s.level < start]
    split = max(needs_factors, default=-1) + 1
    chain = condition(process, steps[:split], prune=False)
    terms = [block.log_density for block in chain.blocks]
    if steps[split:]:
        terms.append(exact.joint_log_density(chain, [(s.rows(), s.level) for s in steps[split:]]))
    return tf.add_n(terms)


def traced_log_likelihood(now: Process, general: Process, steps: Sequence[Step]) -> tf.Tensor:
    """Return `log_likelihood` in a graph that holds only the forms that the levels have `now`.

    One for all forms would be several times slower. If a `fit` changes them, it calls back.
    """
    leaves, structure = flatten(general)
    forms = [[forms_of(level) for level in process.levels] for process in (now, general)]
    same = tf.reduce_all(tf.equal(*forms))

    @no_autograph
    def eagerly(*leaves: tf.Tensor) -> tf.Tensor:
        with op_by_op():
            return log_likelihood(unflatten(structure, leaves), steps)

    def callback() -> tf.Tensor:
        return tf.ensure_shape(tf.py_function(eagerly, leaves, tf.float64), [])

    value = log_likelihood(now, steps)
    return tf.cond(same, lambda: value, callback)
