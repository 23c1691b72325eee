"""Which logarithms a model takes. A variable says so, and the scaled rows follow that variable."""

from dataclasses import replace
from typing import TYPE_CHECKING, TypeGuard

import gpflow
import numpy as np
import tensorflow as tf

from .._data.dataset import Dataset
from .._data.logarithms import Logs
from .._fitting import encoding
from .._fitting.space import leaves_all, leaves_inputs
from .._prior import priors
from .._prior.construction import data_sizes
from .._prior.forms import DefaultKernel
from .._prior.priors import Sizes

if TYPE_CHECKING:
    from .model import CoKriging


def flags(dataset: Dataset, inputs: tuple[int, ...], outputs: tuple[int, ...]) -> np.ndarray:
    """Return 1 for each of those columns, and 0 for the others: [D + P]."""
    D, P = dataset.columns.input_dim, dataset.columns.output_dim
    return np.r_[np.isin(np.arange(D), inputs), np.isin(np.arange(P), outputs)].astype(float)


def _is_ours(rho: object) -> TypeGuard[gpflow.Parameter]:
    return isinstance(rho, gpflow.Parameter) and priors.is_default(rho)


def dataset_of(model: "CoKriging") -> Dataset:
    """Return the rows, scaled anew if `fit` or a checkpoint has changed the logarithms."""
    held = model._state
    with tf.init_scope():
        now, old = model._logs.numpy(), held.dataset
        if np.array_equal(now, flags(old, *old.scaling.logs.chosen)):
            return old
        held.dataset = old.with_logs(*Logs(*np.split(now, [old.columns.input_dim])).chosen)
        scaling, approximation = held.dataset.scaling, held.options.approximation
        if approximation is not None:
            given = [
                Z
                if Z is None
                else scaling.inputs(old.scaling.to_inputs(Z)) * old.columns.present(t)
                for t, Z in enumerate(approximation.given)
            ]
            held.options = replace(
                held.options, approximation=replace(approximation, given=tuple(given))
            )
            held.start_points = {}
        # All else is in scaled units, and so suits any encoding.
        for t, (level, sizes) in enumerate(zip(model.levels, sizes_of(model), strict=True)):
            level._unit = tf.constant(scaling.unit(t), tf.float64)
            if _is_ours(level.rho):
                level.rho.prior = priors.rho_prior(sizes)
    return held.dataset


def sizes_of(model: "CoKriging") -> list[Sizes]:
    """Measure each level's scaled rows."""
    return data_sizes(dataset_of(model), [level.nonlinear for level in model.levels])


def left_to_fit(model: "CoKriging") -> bool:
    """Say whether nothing of the user's holds the outputs to their units, or to each other."""
    dataset = dataset_of(model)
    known = any(table.has_known_noise for table in dataset.tables)
    return dataset.scaling.standardises and not known and leaves_all(model.levels)


def choose_logs(model: "CoKriging", search: bool, rng: np.random.Generator) -> None:
    """Weigh the logarithms that the user left open, or without `search` take none of those."""
    dataset, options = dataset_of(model), model._state.options
    present = dataset.scaling.logs.chosen  # parameters that the user has fixed are in these units
    if any(type(level.kernel) is not DefaultKernel for level in model.levels):
        present = options.log_inputs or (), options.log_outputs or ()
    free = dataset.scaling.standardises and leaves_inputs(model.levels), left_to_fit(model)
    inputs, outputs = (
        now if not is_free else asked if search else asked or ()
        for now, is_free, asked in zip(
            present, free, (options.log_inputs, options.log_outputs), strict=True
        )
    )
    if inputs is None or outputs is None:
        inputs, outputs = encoding.logarithms(dataset, sizes_of(model), inputs, outputs, rng)
    take_logs(model, inputs, outputs)


def take_logs(model: "CoKriging", inputs: tuple[int, ...], outputs: tuple[int, ...]) -> None:
    """Encode by just those logarithms. If that is news, the model needs a fit."""
    dataset = dataset_of(model)
    if (inputs, outputs) == dataset.scaling.logs.chosen:
        return
    model._logs.assign(flags(dataset, inputs, outputs))
    model._revision.assign_add(1.0)
    if outputs != dataset.scaling.logs.chosen[1]:
        for level, sizes in zip(model.levels[1:], sizes_of(model)[1:], strict=True):
            if _is_ours(level.rho) and level.rho.trainable:
                level.rho.assign(sizes.typical_rho)
