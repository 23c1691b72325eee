"""Groups of a model's outputs that have factors of their own. Each is a model without a face.

*Fitted* parts have their own hyperparameters, and like the draws, count while the model's own are
as `fit` left them. *Views* have the model's own, and serve outputs that failed in different runs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import gpflow
import numpy as np
import tensorflow as tf

from .._data.dataset import Dataset
from .._fitting import encoding
from .._posteriors.predictors import Predictor, SideBySide
from .._prior.construction import LevelChoices, build_levels, data_sizes
from .._prior.level import Level
from . import encoded, factors
from .state import Part

if TYPE_CHECKING:
    from .model import CoKriging

_CHANGED = (
    "A parameter changed after this function was traced, so the outputs no longer have "
    "hyperparameters of their own. Trace it again."
)


class SomeColumns(gpflow.functions.MeanFunction):
    """Some of the outputs of a mean function."""

    def __init__(self, function: Any, outputs: int, columns: Sequence[int]) -> None:
        super().__init__()
        self.function, self.choice = function, tf.constant(np.eye(outputs)[:, columns])

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return (self.function(X) * tf.ones_like(self.choice[:, 0])) @ self.choice


def _assembled(model: "CoKriging", dataset: Dataset, levels: list[Level]) -> "CoKriging":
    part, held = type(model).__new__(type(model)), model._state
    part._assemble(dataset, held.options, levels, held.workers, None)
    return adopted(model, part)


def adopted(model: "CoKriging", part: "CoKriging") -> "CoKriging":
    """Give a part the model's workers and blackbox, and let the model's graphs see it change."""
    part._state.workers, part._blackbox = model._state.workers, model._blackbox
    part._revision = model._revision
    return part


def _own_dataset(dataset: Dataset, columns: Sequence[int]) -> Dataset:
    first = [table.only(columns) for table in dataset.first_tables]
    return dataset.only(columns, dataset.scaling.only(columns).standardised(first))


def _fresh(model: "CoKriging", columns: Sequence[int]) -> Part:
    dataset = _own_dataset(encoded.dataset_of(model), columns)
    levels = build_levels(dataset, LevelChoices())
    for t, level in enumerate(levels):
        level.shared.assign(float(model._state.options.may_share(dataset, t)))
    return Part(tuple(columns), _assembled(model, dataset, levels))


def _view(model: "CoKriging", columns: tuple[int, ...]) -> Part:
    whole, levels = encoded.dataset_of(model), []
    dataset = whole.only(columns, whole.scaling.only(columns))
    for t, own in enumerate(model.levels):
        mean = SomeColumns(own.mean_function, whole.columns.output_dim, columns)
        level = Level(own.kernel, mean, own.noise_variance, own.rho, own._unit, False, None, ())
        if model._state.options.may_share(dataset, t):
            level.shared = own.shared
        levels.append(level)
    view = _assembled(model, dataset, levels)
    if view._state.start and model._state.start:  # base points must not depend on when this is
        view._state.start = replace(view._state.start, levels=model._state.start.levels)
    view._discounted, view._tunings = model._discounted, model._tunings
    pairs = zip(model._base_points, view._base_points, strict=True)
    view._base_points = [spare if Z is None else Z for Z, spare in pairs]
    return Part(columns, view)


def _variables(part: "CoKriging") -> list[tf.Variable]:
    return [variable for variable in part.variables if variable is not part._revision]


def keep(model: "CoKriging", parts: Sequence[Part]) -> None:
    """Make those the fitted parts, and copy all that they are into one variable of the model.

    That keeps their parameters from optimisers, and lets a checkpoint restore into a fresh model.
    """
    pieces: list[Any] = [np.zeros(0)]
    for columns, part in parts:
        for values in (columns, *_variables(part)):
            pieces += [[np.size(values)], np.ravel(values)]
    model._parts.assign(np.concatenate(pieces))
    model._state.parts, model._state.parts_key = list(parts), model._parts.numpy().tobytes()


def _restored(model: "CoKriging") -> list[Part]:
    rest, parts = model._parts.numpy(), []

    def taken() -> np.ndarray:
        nonlocal rest
        values, rest = np.split(rest[1:], [int(rest[0])])
        return values

    while len(rest):
        parts.append(_fresh(model, taken().astype(int).tolist()))
        for variable in _variables(parts[-1].model):
            variable.assign(taken().reshape([-1 if n is None else n for n in variable.shape]))
    return parts


def fitted(model: "CoKriging") -> list[Part]:
    """Return the parts that `fit` made, whether or not they still count."""
    held = model._state
    with tf.init_scope():
        if (key := model._parts.numpy().tobytes()) != held.parts_key:
            held.parts, held.parts_key = _restored(model), key
    return held.parts


def views(model: "CoKriging") -> list[Part]:
    """Return a view for each pattern of failed runs, or none if all outputs have the same."""
    held, dataset = model._state, encoded.dataset_of(model)
    if not any(len(table.failed) for table in dataset.tables) or len(dataset.alike_in_gaps) == 1:
        return []
    shared = [(t.kernel, t.mean_function, t.noise_variance, t.rho) for t in model.levels]
    key = [dataset, *model._discounted, *model._base_points, *(p for t in shared for p in t)]
    if list(map(id, key)) != list(map(id, held.views_key)):
        with tf.init_scope():
            held.views = [_view(model, columns) for columns in dataset.alike_in_gaps]
        held.views_key = key
    return held.views


def _counting(model: "CoKriging") -> list[Part]:
    with tf.init_scope():
        return held if (held := fitted(model)) and model._draws.unchanged(model.levels) else []


def leaves(model: "CoKriging") -> list[Part]:
    """Return the models whose own factors predict this one's outputs: itself, or its parts'."""
    found = [
        Part(tuple(columns[p] for p in some), leaf)
        for columns, part in _counting(model) or views(model)
        for some, leaf in leaves(part)
    ]
    return found or [Part(tuple(range(model.num_latent_gps)), model)]


def _side_by_side(model: "CoKriging", function: Any, *arguments: Any) -> Predictor:
    if not tf.executing_eagerly() and _counting(model):
        tf.debugging.Assert(model._draws.unchanged(model.levels), [_CHANGED])
    columns, models = zip(*leaves(model), strict=True)
    members = tuple(function(part, *arguments) for part in models)
    return members[0] if len(members) == 1 else SideBySide(members, columns)


def predictor(model: "CoKriging", general: bool = False) -> Predictor:
    """Return what predicts. The structure of a `general` one outlasts a `fit`."""
    return _side_by_side(model, factors.predictor, general)


def averaged(model: "CoKriging", seed: int, num_draws: int, general: bool) -> Predictor:
    """Return what predicts from fresh draws."""
    return _side_by_side(model, factors.averaged, seed, num_draws, general)


def chosen(model: "CoKriging", rng: np.random.Generator) -> list[Part]:
    """Return a part to fit for each group of like outputs, or none if all are alike."""
    dataset, groups = encoded.dataset_of(model), []
    for columns in dataset.alike_in_gaps if model.num_latent_gps > 1 else ():
        found = [np.zeros(1, int)]
        if len(columns) > 1:
            own = _own_dataset(dataset, columns)
            found = encoding.groups(own, data_sizes(own, [False] * model.num_levels), rng)
        groups += [tuple(columns[p] for p in group) for group in found]

    # Graphs that were traced from a part can follow its next fit.
    def suits(part: Part) -> bool:
        logs = dataset.scaling.only(part.columns).logs
        return part.model._state.dataset.scaling.logs.chosen == logs.chosen

    old = {part.columns: part for part in fitted(model) if suits(part)}
    return [old.get(g) or _fresh(model, g) for g in sorted(groups)] if len(groups) > 1 else []


def grow(model: "CoKriging", dataset: Dataset) -> None:
    """Switch the model and its parts to a dataset that has more rows."""
    held = fitted(model)
    factors.grow(model, dataset)
    for columns, part in held:
        factors.grow(part, dataset.only(columns, part._state.dataset.scaling))
    keep(model, held)
