"""The steps of `fit`, and what each leaves in the model."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._data.scaling import warn_of_mixed_units
from .._fitting import joint as joint_fit
from .._fitting import top_level
from .._fitting.report import FitReport
from .._fitting.slopes import share_of_slopes
from .._fitting.space import MOST_LENGTHSCALES, leaves_kernel
from .._fitting.staged import FEW_ROWS, Outcome, StagedFit, Start, space_for_draws, too_few
from .._numerics.progress import progress_bar
from .._posteriors.chain import Chain
from .._posteriors.leave_one_out import has_closed_form
from .._prior.draws import Draws
from .._prior.level import settled
from .._prior.process import Process
from . import encoded, factors, parts, reporting, state

if TYPE_CHECKING:
    from .model import CoKriging


class Request(NamedTuple):
    """The arguments of `fit`. A `warm` fit keeps the last one's choices, and starts from it."""

    seed: int | None = 0
    joint: bool = False
    progress: bool | None = False
    search: bool = True
    discount: bool = True
    warm: bool = False


def fit(model: "CoKriging", request: Request) -> FitReport:
    """Choose the logarithms and the groups of outputs, and train the model and each group."""
    started, search = time.perf_counter(), request.search
    rng, before = np.random.default_rng(request.seed), parts.fitted(model)
    if not request.warm:
        encoded.choose_logs(model, search, rng)
    groups, reports = [], []
    if search and encoded.left_to_fit(model):
        groups = before if request.warm else parts.chosen(model, rng)
    elif model.num_latent_gps > 1:
        warn_of_mixed_units(model._dataset.tables, model._dataset.scaling.logs)
    for columns, part in groups:
        begun = time.perf_counter()
        reports.append((columns, reporting.of_levels(part, train(part, request), begun)))
    outcomes = train(model, request._replace(search=search and not groups))
    if groups != before:
        model._revision.assign_add(1.0)
    parts.keep(model, groups)
    many = model._columns.input_dim > MOST_LENGTHSCALES
    tied = search and many and leaves_kernel(model.levels[-1])
    return reporting.whole(model, reporting.of_levels(model, outcomes, started), reports, tied)


def train(model: "CoKriging", request: Request) -> list[Outcome]:
    """Fit the levels in turn, then all together if asked, and then draw the top level's members."""
    dataset, options, levels = model._dataset, model._state.options, model.levels
    factors.keep(model, None)
    with progress_bar(len(levels) + request.joint, "fit", request.progress) as bar:
        run = StagedFit(
            levels=levels,
            sizes=encoded.sizes_of(model),
            plan=options.plan(dataset, model.executor),
            chain=Chain(factors.process_of(model)),
            undecided=[
                options.noise == "auto" and options.may_share(dataset, t)
                for t in range(len(levels) - 1)
            ],
            approximation=options.approximation,
            search=request.search,
            discount=request.discount,
            rng=np.random.default_rng(request.seed),
            bar=bar,
            starts=model._state.starts if request.warm else (),
        )
        outcomes = [run.fit_level(t) for t in range(len(levels))]
        _record(model, run, outcomes)
        if request.joint:
            bar.set_postfix_str("all levels")
            live = Process.of(levels, dataset, options.backend)
            converged = joint_fit.refine(live, factors.plan_of(model).steps(), outcomes)
            outcomes = [outcome._replace(converged=converged) for outcome in outcomes]
    _draw_members(model, run, outcomes[-1])
    _share_slopes(model, outcomes)
    return outcomes


def _record(model: "CoKriging", run: StagedFit, outcomes: list[Outcome]) -> None:
    """Give the model what the run found beside the parameters, which it has assigned itself."""
    options = model._state.options
    model._state.starts = [Start(outcome.weighed, outcome.discounted) for outcome in outcomes]
    state.discount(model, [outcome.discounted for outcome in outcomes])
    state.tune(model, [outcome.neighbours and outcome.neighbours.tuning for outcome in outcomes])
    if options.approximation is not None and options.joint:
        chosen = options.approximation.choose(run.chain.process, run.plan, 0, run.rng)
        state.set_base_points(model, 0, chosen)
    else:
        for t, outcome in enumerate(outcomes):
            state.set_base_points(model, t, outcome.base_points)
        factors.keep(model, run.chain)


def _draw_members(model: "CoKriging", run: StagedFit, top: Outcome) -> None:
    levels, data, chain = model.levels, model._dataset.levels[-1], factors.chain_of(model)
    index = np.intersect1d(run.plan.used[-1], data.informative)
    values, weights = np.zeros((0, 0)), np.zeros(0)
    # With more rows, the form and the hyperparameters are as good as known.
    if top.weighed and has_closed_form(run.plan) and len(index) <= FEW_ROWS:
        space, below = space_for_draws(levels, run.sizes, data, True), chain.below(data.level)
        candidates = [] if too_few(levels[-1], data) else top.weighed
        values, weights = top_level.members(space, candidates, below, data[index], run.rng)
    if not model._draws.fits(levels):
        model._draws = Draws.none(levels)
    model._draws.keep(levels, values, weights)
    factors.keep(model, chain)


def _share_slopes(model: "CoKriging", outcomes: list[Outcome]) -> None:
    for t, (level, outcome) in enumerate(zip(model.levels, outcomes, strict=True)):
        chain = factors.chain_of(model)
        gp = factors.cached(model).gp if level is model.levels[-1] else chain.below(t + 1)
        if (share := share_of_slopes(gp, t, outcome.loss, outcome.z)) < 1:
            level._slopes.assign(share)  # no factor depends on it
            factors.keep(model, replace(chain, process=chain.process.with_level(t, settled(level))))
