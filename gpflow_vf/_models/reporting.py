"""Read a fitted model back in the user's units."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from .._data.checks import warn
from .._data.description import sentences
from .._data.wording import listed
from .._fitting.candidates import error_alone, weights
from .._fitting.report import FitReport, LevelReport
from .._fitting.staged import FEW_ROWS, Outcome
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Step
from .._posteriors.leave_one_out import has_closed_form, left_out
from .._posteriors.nystrom import NystromBlock
from .._prior import roles
from .._prior.forms import DefaultKernel, KernelForm, LinkForm
from .._prior.priors import Sizes
from . import encoded, factors

if TYPE_CHECKING:
    from .model import CoKriging

_ROWS_FOR_MEAN_RHO = 1000
_KERNELS = dict(
    zip(KernelForm, ("smooth", "Matern 5/2", "Matern 3/2", "additive", "quadratic"), strict=True)
)
_LINKS: dict[LinkForm | None, str] = {form: form.name.lower() for form in LinkForm}
_LINKS[None] = "none"


def unexplained_shares(chain: Chain, steps: Sequence[Step], sizes: Sequence[Sizes]) -> np.ndarray:
    """Return, per level, the mean of k - q over the variance of the outputs."""
    shares = np.zeros(len(sizes))
    for step, block in zip(steps, chain.blocks, strict=True):
        if isinstance(block, NystromBlock):
            for t in (stream.data.level for stream in step.streams):
                shares[t] = min(float(block.unexplained) / sizes[t].variance, 1.0)
    return shares


def of_levels(model: "CoKriging", outcomes: Sequence[Outcome], started: float) -> FitReport:
    """Describe the training of a model's own levels, which began at the time `started`."""
    base_points, shares = model.base_points, model.unexplained_variance
    levels = tuple(
        _level_report(model, t, outcome, base_points[t], shares[t])
        for t, outcome in enumerate(outcomes)
    )
    error, alone = _errors(model, outcomes[-1])
    likelihood = float(model.log_marginal_likelihood())
    return FitReport(levels, likelihood, time.perf_counter() - started, (), error, alone)


def whole(
    model: "CoKriging",
    own: FitReport,
    groups: Sequence[tuple[tuple[int, ...], FitReport]],
    tied: bool,
) -> FitReport:
    """Add the columns and the groups to a model's `own` report, and warn of rows left out."""
    columns = model._columns
    for outputs, report in groups or [((), own)]:
        of = f"For output {listed(map(columns.output_name, outputs))}, at " if outputs else ""
        for level in report.levels:
            if level.discounted_rows:
                warn(of + level._discount_notice())
    if groups:
        own = replace(own, levels=tuple(_of_all(t, groups) for t in own.levels))
        own = replace(
            own, error=_pooled("error", groups), error_alone=_pooled("error_alone", groups)
        )
    inputs, outputs = model._dataset.scaling.logs.chosen
    said = sentences(model._dataset, encoded.sizes_of(model)[-1].spans, tied)
    said += [
        f"group {g}: output {listed(map(columns.output_name, outputs))}, fitted apart"
        for g, (outputs, _) in enumerate(groups)
    ]
    return replace(
        own, columns=tuple(said), log_inputs=inputs, log_outputs=outputs, groups=tuple(groups)
    )


def _of_all(own: LevelReport, groups: Sequence[tuple[Any, FitReport]]) -> LevelReport:
    """Name the rows that any group left out."""
    levels = [report.levels[own.level] for _, report in groups]
    rows = tuple(sorted({row for level in levels for row in level.discounted_rows}))
    suspects = (level.suspect_row for level in levels if level.suspect_row is not None)
    return replace(own, discounted_rows=rows, suspect_row=next(suspects, None))


def _pooled(name: str, groups: Sequence[tuple[Any, FitReport]]) -> float | None:
    errors = [getattr(report, name) for outputs, report in groups for _ in outputs]
    return None if None in errors else float(np.sqrt(np.mean(np.square(errors))))


def _level_report(
    model: "CoKriging", t: int, outcome: Outcome, base: np.ndarray | None, unexplained: float
) -> LevelReport:
    level, data, form = model.levels[t], model._dataset.levels[t], outcome.loss.form
    rho, scaling = level.rho, data.scaling
    rho = rho(tf.constant(data.evenly(_ROWS_FOR_MEAN_RHO).X)) if callable(rho) else rho
    units = np.r_[
        np.where(model._columns.present(t), 1 / scaling.gain, np.inf),
        scaling.scale[t - 1][: level.nonlinear],
    ]
    lengthscales = [p.numpy() * active for p, _, active in roles.lengthscales(level.kernel, units)]
    ours = isinstance(level.kernel, DefaultKernel)
    kernel = _KERNELS[KernelForm(int(level.kernel.form))] if ours else type(level.kernel).__name__
    link = (
        "nonlinear" if level.nonlinear else "varying" if callable(level.rho) else _LINKS[form.link]
    )

    def chance(choice: str, was_open: bool) -> float | None:
        if not (was_open and outcome.weighed):
            return None
        same = [getattr(c.form, choice) is getattr(form, choice) for c in outcome.weighed]
        return float(weights(outcome.weighed) @ same)

    discounted = tuple(outcome.discounted.tolist())
    near, sd = outcome.neighbours, np.sqrt(outcome.loss.space.sizes.variance)
    return LevelReport(
        level=t,
        rows=len(data),
        rho=None if rho is None else float(tf.reduce_mean(rho)),
        noise_variance=level.noise_variance.numpy() * scaling.scale[t] ** 2,
        noise=model.noise_models[t],
        lengthscales=np.concatenate([np.zeros(0), *lengthscales]),
        converged=outcome.converged,
        seconds=outcome.seconds,
        base_points=None if base is None else len(base),
        unexplained_variance=None if base is None else float(unexplained),
        suspect_row=discounted[0] if discounted else outcome.suspect_row,
        kernel=kernel,
        kernel_probability=chance("kernel", outcome.loss.space.open_kernel),
        link=link if t else None,
        link_probability=chance("link", outcome.loss.space.open_link),
        discounted_rows=discounted,
        neighbours=near.tuning.count if near else 0,
        held_out_errors=near and near.errors and (near.errors[0] / sd, near.errors[1] / sd),
        failed_runs=len(data.table.failed),
    )


def _errors(model: "CoKriging", top: Outcome) -> tuple[float | None, float | None]:
    """Return the leave-one-out RRMS at new inputs, and that of the top level's rows alone."""
    plan, sample = factors.plan_of(model), top.loss.sample
    spread, kept = sample.rows.Y.var(axis=0), plan.used[-1]
    if not (top.weighed and has_closed_form(plan) and 2 < len(kept) <= FEW_ROWS and spread.any()):
        return None, None

    def relative(errors: np.ndarray) -> float:
        return float(np.sqrt(np.mean(errors[:, spread > 0] ** 2 / spread[spread > 0])))

    # At a new input, a blackbox supplies the level-0 row that the others would have lost.
    mean = left_out(factors.cached(model).gp, plan, None, model._blackbox is None, roughly=True)[0]
    error = relative(mean[kept] - plan.dataset.levels[-1][kept].Y)
    if model.num_levels == 1 or model.levels[-1].nonlinear:
        return error, None
    return error, relative(error_alone(top.loss.space, sample, top.weighed))
