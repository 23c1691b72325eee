"""What a model holds beside its parameters. What `fit` sets is in variables, for checkpoints."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._data.dataset import Dataset
from .._numerics.workers import Workers
from .._posteriors.chain import Chain
from .._posteriors.neighbours import Tuning
from .._posteriors.predictors import Single
from .._prior.level import state_of
from .._prior.process import Process
from .options import Options

if TYPE_CHECKING:
    from .model import CoKriging


class Part(NamedTuple):
    """Some of a model's outputs, and a model of those."""

    columns: tuple[int, ...]
    model: "CoKriging"


@dataclass
class State:
    """Everything that TensorFlow should not track. The factors are valid for `key` only."""

    dataset: Dataset
    options: Options
    workers: Workers
    # The levels as they were built, and the base points that those give once any are needed.
    start: Process | None = None
    start_points: dict[int, tf.Tensor] = field(default_factory=dict)
    key: Any = None
    chain: Chain | None = None
    predictor: Single | None = None
    parts: list[Part] = field(default_factory=list)
    parts_key: bytes = b""
    views: list[Part] = field(default_factory=list)
    views_key: list[Any] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        caches: Any = {"key": None, "chain": None, "predictor": None, "views": [], "views_key": []}
        return {**vars(self), **caches}


def settings(model: "CoKriging") -> list[tf.Variable]:
    own = [model._revision, model._tunings, *model._base_points, *model._discounted]
    own += [model._logs, model._parts, *model._draws.variables]
    return own + [variable for level in model.levels for variable in state_of(level)]


def require_live(model: "CoKriging", action: str) -> None:
    if not isinstance(model._revision, tf.Variable):
        raise ValueError(f"A frozen model cannot {action}. Use the model that it was frozen from.")


def discounted_rows(model: "CoKriging") -> list[np.ndarray]:
    return [rows.numpy().astype(int) for rows in model._discounted]


def discount(model: "CoKriging", rows: Sequence[np.ndarray]) -> None:
    if not all(map(np.array_equal, rows, discounted_rows(model))):
        model._discounted = list(map(row_numbers, rows))
        model._revision.assign_add(1.0)


def tune(model: "CoKriging", chosen: Sequence[Tuning | None]) -> None:
    tunings = model._state.options.tunings(model._dataset, chosen)
    if not np.array_equal(tunings, model._tunings):
        model._tunings.assign(tunings)
        model._revision.assign_add(1.0)


def set_base_points(model: "CoKriging", i: int, Z: np.ndarray | None) -> None:
    old = model._base_points[i]
    if old is not None and Z is not None and old.shape == Z.shape:
        old.assign(Z)
    elif Z is not None:
        if old is not None:
            model._revision.assign_add(1.0)
        new = tf.Variable(Z, trainable=False)
        model._base_points = [new if j == i else old for j, old in enumerate(model._base_points)]


def row_numbers(rows: np.ndarray) -> tf.Variable:
    return tf.Variable(rows.astype(float), shape=[None], trainable=False)


@contextlib.contextmanager
def all_or_nothing(models: Sequence["CoKriging"]) -> Iterator[None]:
    """Put the models back as they were if the block fails or is interrupted."""
    models = [*models, *(part.model for model in models for part in model._state.parts)]
    rhos = [(t, t._unit, getattr(t.rho, "prior", None)) for m in models for t in m.levels[1:]]
    states = [
        (replace(m._state), list(m._base_points), list(m._discounted), m._draws) for m in models
    ]
    values = [(variable, variable.numpy()) for m in models for variable in m.variables]
    try:
        yield
    except BaseException:
        for variable, value in values:
            variable.assign(value)
        for level, unit, prior in rhos:
            level._unit = unit
            if level.rho is not None and prior is not None:
                level.rho.prior = prior
        for model, state in zip(models, states, strict=True):
            model._state, model._base_points, model._discounted, model._draws = state
        raise
