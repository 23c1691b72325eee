"""Read a fitted model back in the user's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._fitting.report import LevelReport
from .._fitting.staged import Outcome
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Step
from .._posteriors.nystrom import NystromBlock
from .._prior import roles
from .._prior.priors import Sizes

_ROWS_FOR_MEAN_RHO = 1000


def unexplained_shares(chain: Chain, steps: Sequence[Step], sizes: Sequence[Sizes]) -> np.ndarray:
    """Return, per level, the mean of k - q over the variance of the outputs."""
    shares = np.zeros(len(sizes))
    for step, block in zip(steps, chain.blocks, strict=True):
        if isinstance(block, NystromBlock):
            for t in (stream.data.level for stream in step.streams):
                shares[t] = min(float(block.unexplained) / sizes[t].variance, 1.0)
    return shares


def level_reports(model: Any, outcomes: Sequence[Outcome]) -> tuple[LevelReport, ...]:
    """Describe each level of a `CoKriging` model."""
    dataset = model._state.dataset
    base_points, shares = model.base_points, model.unexplained_variance
    reports = []
    for t, (level, data, outcome) in enumerate(
        zip(model.levels, dataset.levels, outcomes, strict=True)
    ):
        rho = (
            level.rho(tf.constant(data.evenly(_ROWS_FOR_MEAN_RHO).X))
            if callable(level.rho)
            else level.rho
        )
        units = np.r_[1 / dataset.scaling.gain, dataset.scaling.scale[t - 1][: level.nonlinear]]
        lengthscales = [
            p.numpy() * active for p, _, active in roles.lengthscales(level.kernel, units)
        ]
        exact = base_points[t] is None
        reports.append(
            LevelReport(
                level=t,
                rows=len(data),
                rho=None if rho is None else float(tf.reduce_mean(rho)),
                noise_variance=model.noise_variances[t],
                noise=model.noise_models[t],
                lengthscales=np.concatenate([np.zeros(0), *lengthscales]),
                converged=outcome.converged,
                seconds=outcome.seconds,
                base_points=None if exact else len(base_points[t]),
                unexplained_variance=None if exact else float(shares[t]),
                suspect_row=outcome.suspect_row,
            )
        )
    return tuple(reports)
