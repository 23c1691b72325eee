"""The steps of `fit`, and what each leaves in the model."""

import time
from typing import TYPE_CHECKING

import numpy as np

from .._data.scaling import warn_of_mixed_units
from .._fitting import joint as joint_fit
from .._fitting import top_level
from .._fitting.report import FitReport
from .._fitting.space import MOST_LENGTHSCALES, leaves_kernel
from .._fitting.staged import FEW_ROWS, Outcome, StagedFit, Start, space_for_draws, too_few
from .._numerics.progress import progress_bar
from .._posteriors.chain import Chain
from .._posteriors.leave_one_out import has_closed_form
from .._prior.draws import Draws
from .._prior.process import Process
from . import encoded, factors, parts, reporting, state

if TYPE_CHECKING:
    from .model import CoKriging


def fit(
    model: "CoKriging",
    seed: int | None,
    joint: bool,
    progress: bool | None,
    search: bool,
    discount: bool,
    warm: bool = False,
) -> FitReport:
    """Choose the logarithms and the groups of outputs, and train the model and each group.

    A `warm` fit keeps those choices, and starts from the last fit.
    """
    started, rng, before = time.perf_counter(), np.random.default_rng(seed), parts.fitted(model)
    if not warm:
        encoded.choose_logs(model, search, rng)
    splits = search and encoded.left_to_fit(model)
    if not splits and model.num_latent_gps > 1:
        warn_of_mixed_units(model._dataset.tables, model._dataset.scaling.logs)
    groups, reports = [] if not splits else before if warm else parts.chosen(model, rng), []
    for columns, part in groups:
        begun = time.perf_counter()
        outcomes = train(part, seed, joint, progress, True, discount, warm)
        reports.append((columns, reporting.of_levels(part, outcomes, begun)))
    outcomes = train(model, seed, joint, progress, search and not groups, discount, warm)
    if groups != before:
        model._revision.assign_add(1.0)
    parts.keep(model, groups)
    tied = (
        search and model._columns.input_dim > MOST_LENGTHSCALES and leaves_kernel(model.levels[-1])
    )
    return reporting.whole(model, reporting.of_levels(model, outcomes, started), reports, tied)


def train(
    model: "CoKriging",
    seed: int | None,
    joint: bool,
    progress: bool | None,
    search: bool,
    discount: bool,
    warm: bool = False,
) -> list[Outcome]:
    """Fit the levels in turn, then all together if asked, and then draw the top level's members."""
    dataset, options, levels = model._dataset, model._state.options, model.levels
    sizes, rng, top = factors.sizes_of(model), np.random.default_rng(seed), len(levels) - 1
    factors.keep(model, None)
    with progress_bar(len(levels) + joint, "fit", progress) as bar:
        run = StagedFit(
            levels=levels,
            sizes=sizes,
            plan=options.plan(dataset, model.executor),
            chain=Chain(factors.process_of(model)),
            undecided=[
                options.noise == "auto" and options.may_share(dataset, t) for t in range(top)
            ],
            approximation=options.approximation,
            search=search,
            discount=discount,
            rng=rng,
            bar=bar,
            starts=model._state.starts if warm else (),
        )
        outcomes = [run.fit_level(t) for t in range(len(levels))]
        model._state.starts = [Start(outcome.weighed, outcome.discounted) for outcome in outcomes]
        state.discount(model, [outcome.discounted for outcome in outcomes])
        state.tune(
            model, [outcome.neighbours and outcome.neighbours.tuning for outcome in outcomes]
        )
        if options.approximation is not None and options.joint:
            state.set_base_points(
                model, 0, options.approximation.choose(run.chain.process, run.plan, 0, rng)
            )
        else:
            for t, outcome in enumerate(outcomes):
                state.set_base_points(model, t, outcome.base_points)
            factors.keep(model, run.chain)
        if joint:
            bar.set_postfix_str("all levels")
            live = Process.of(levels, dataset, options.backend)
            converged = joint_fit.refine(live, factors.plan_of(model).steps(), outcomes)
            outcomes = [outcome._replace(converged=converged) for outcome in outcomes]

    # With more rows, the form and the hyperparameters are as good as known.
    chain, index = (
        factors.chain_of(model),
        np.intersect1d(run.plan.used[top], dataset.levels[top].informative),
    )
    values, weights = np.zeros((0, 0)), np.zeros(0)
    if outcomes[top].weighed and has_closed_form(run.plan) and len(index) <= FEW_ROWS:
        few = too_few(levels[top], dataset.levels[top])
        space, rows = (
            space_for_draws(levels, sizes, dataset.levels[top], True),
            dataset.levels[top][index],
        )
        candidates = [] if few else outcomes[top].weighed
        values, weights = top_level.members(space, candidates, chain.below(top), rows, rng)
    if not model._draws.fits(levels):
        model._draws = Draws.none(levels)
    model._draws.keep(levels, values, weights)
    factors.keep(model, chain)
    return outcomes
