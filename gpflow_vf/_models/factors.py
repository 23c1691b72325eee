"""From a model's parameters and rows to its factors, which are kept until either changes."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from .._data.dataset import Dataset
from .._fitting import top_level
from .._fitting.candidates import reweighed
from .._fitting.staged import FEW_ROWS, space_for_draws
from .._numerics.linalg import values_only
from .._numerics.tree import flatten, snapshot
from .._posteriors import conditioning
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Plan
from .._posteriors.ensemble import Ensemble
from .._posteriors.leave_one_out import has_closed_form
from .._posteriors.neighbours import Tuning
from .._posteriors.predictors import Single
from .._prior.draws import Template
from .._prior.level import settled
from .._prior.process import Process
from . import state
from .encoded import sizes_of

if TYPE_CHECKING:
    from .model import CoKriging

_MOST_ROWS_FOR_DRAWS = 1000
_STALE = (
    "The model's rows, blocks or logarithms changed after this function was traced. Trace it "
    "again, or predict from model.posterior('variable') and call its update_cache()."
)


def plan_of(model: "CoKriging") -> Plan:
    """Return the blocks of the rows that count, with their base points."""
    dataset, held = model._dataset, model._state
    plan, bases = held.options.plan(dataset, model.executor), list(model._base_points)
    with tf.init_scope():
        if plan.most_neighbours:
            plan = replace(plan, tunings=tuple(map(Tuning.of, model._tunings.numpy())))
        for t, rows in enumerate(state.discounted_rows(model)):
            plan = plan.without(t, rows)
        unset = [i for i, Z in enumerate(bases) if Z is not None and not Z.numpy().any()]
        rng, approximation = np.random.default_rng(0), held.options.approximation
        for i in unset:
            if i not in held.start_points and approximation and held.start:
                held.start_points[i] = tf.constant(approximation.choose(held.start, plan, i, rng))
    for i in unset:  # a graph that is traced now must still follow a `fit`
        bases[i] = tf.where(tf.reduce_any(bases[i] != 0), bases[i], held.start_points[i])
    return replace(plan, bases=tuple(bases))


def process_of(model: "CoKriging", general: bool = False) -> Process:
    """Return a snapshot of the levels. A `general` one can take any form."""
    dataset, checked = model._dataset, []
    if not tf.executing_eagerly() and isinstance(model._revision, tf.Variable):
        with tf.init_scope():
            revision = model._revision.numpy()
        # A graph holds the rows, so it checks that they are still the model's.
        checked = [tf.debugging.Assert(model._revision == revision, [_STALE])]
    with tf.control_dependencies(checked):
        levels = tuple(snapshot(t) if general else settled(t) for t in model.levels)
    return Process.of(levels, dataset, model._state.options.backend)


def _key(model: "CoKriging") -> Any:
    """Return something that changes whenever a parameter, kernel or setting does."""
    settings = (model._base_points, model._discounted, model._draws, model._tunings, model._logs)
    leaves, structure = flatten((tf.constant(model._dataset.lenses), model.levels, settings))
    return structure, [
        getattr(leaf, "unconstrained_variable", leaf).numpy().tobytes() for leaf in leaves
    ]


def keep(model: "CoKriging", chain: Chain | None) -> None:
    model._state.chain, model._state.predictor, model._state.key = chain, None, _key(model)


def chain_of(model: "CoKriging") -> Chain:
    """Return the factors of the model's own parameters."""
    if model._state.chain is None or model._state.key != _key(model):
        keep(model, None)  # free the old factors first
        steps = plan_of(model).steps()
        keep(model, conditioning.condition(process_of(model), steps, prune=True))
    assert model._state.chain is not None
    return model._state.chain


def cached(model: "CoKriging") -> Single:
    chain, held = chain_of(model), model._state
    held.predictor = held.predictor or _with_draws(model, chain, general=False, prune=True)
    return held.predictor


def _averages(model: "CoKriging", plan: Plan) -> bool:
    with tf.init_scope():
        return has_closed_form(plan) and bool(model._draws.current(model.levels))


def predictor(model: "CoKriging", general: bool = False) -> Single:
    """Return what predicts from the model's own factors."""
    if not general and values_only():
        return cached(model)
    if not general and not isinstance(model._revision, tf.Variable):  # frozen: nothing changes
        with tf.init_scope():
            return cached(model)
    steps, general = plan_of(model).steps(general), general or not tf.executing_eagerly()
    chain = conditioning.condition(process_of(model, general), steps, prune=False)
    return _with_draws(model, chain, general, prune=False)


def _with_draws(model: "CoKriging", chain: Chain, general: bool, prune: bool) -> Single:
    plan, scaling = plan_of(model), model._dataset.scaling
    few = has_closed_form(plan) and len(plan.used[-1]) <= FEW_ROWS
    if not ((general and few and model._draws.fits(model.levels)) or _averages(model, plan)):
        return Single(chain, scaling)
    template, members = Template.of(model.levels[-1]), model._draws.members(model.levels)
    return Single(Ensemble.of(chain, plan.steps()[-1], template, *members, prune), scaling)


def averaged(model: "CoKriging", seed: int, num_draws: int, general: bool) -> Single:
    state.require_live(model, "be averaged over hyperparameters")
    if model._state.options.joint:
        raise ValueError(
            "Averaging keeps the lower levels' factors fixed, but method='joint' has one "
            "factor for all levels. Use method='layered'."
        )
    t, plan, rng = model.num_levels - 1, plan_of(model), np.random.default_rng(seed)
    if plan.steps()[-1].tuning is not None:  # the neighbours' error is measured, not drawn
        return predictor(model, general)
    searched = _averages(model, plan)
    space = space_for_draws(model.levels, sizes_of(model), plan.dataset.levels[t], searched)
    index = np.intersect1d(plan.used[t], plan.dataset.levels[t].informative)
    rows = plan.dataset.levels[t][index[:: -(-len(index) // _MOST_ROWS_FOR_DRAWS)]]
    chain, steps = chain_of(model), plan.steps()
    values = tf.constant(top_level.draws(space, chain.below(t), rows, num_draws, rng))
    if general:
        chain = conditioning.condition(process_of(model, general), steps, prune=False)
    weights, template = tf.ones_like(values[:, 0]) / num_draws, Template.of(model.levels[t])
    ensemble = Ensemble.of(chain, steps[-1], template, values, weights, not general)
    return Single(ensemble, plan.dataset.scaling)


def grow(model: "CoKriging", dataset: Dataset) -> None:
    """Switch to a dataset that has more rows."""
    state.require_live(model, "take more rows")
    held, old_steps = model._state, plan_of(model).steps()
    before = cached(model).gp if _averages(model, plan_of(model)) else None
    for s, level in enumerate(model.levels):
        if not held.options.may_share(dataset, s):
            level.shared.assign(0.0)
    held.dataset = dataset
    old = held.chain if held.key == _key(model) else None
    keep(model, None)
    model._revision.assign_add(1.0)
    plan, approximation = plan_of(model), held.options.approximation
    for i, Z in enumerate(plan.bases):
        if approximation is not None and Z is None and plan.approximated[i]:
            rng = np.random.default_rng(0)
            state.set_base_points(model, i, approximation.choose(process_of(model), plan, i, rng))
    steps = plan_of(model).steps()
    if old is not None:
        keep(model, conditioning.recondition(old, old_steps, steps))
    if isinstance(before, Ensemble) and isinstance(after := cached(model).gp, Ensemble):
        gains = (after.log_densities() - before.log_densities()).numpy()
        model._draws.weights.assign(reweighed(before.weights.numpy(), gains))
        after = replace(after, weights=model._draws.weights.read_value())
        held.key, held.predictor = _key(model), Single(after, dataset.scaling)
