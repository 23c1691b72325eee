"""The paper's methods, as the paper has them: a squared exponential kernel and one MAP fit.

The staged fit of level 0 does not depend on the level above. It is by far the dearest part, so it
is done once per low-fidelity sample, and every model on that sample takes over its parameters.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import gpflow
import numpy as np

import gpflow_vf as vf

Sample = tuple[np.ndarray, np.ndarray]  # X [N, D], Y [N, P]

GP, VFGP, SVFGP = "GP", "VFGP", "SVFGP"
BB = "BB VFGP"  # as in the paper, on the design of VFGP
NESTED = "BB VFGP, nested"  # the blackbox also runs at the high-fidelity inputs
METHODS = (GP, VFGP, SVFGP, BB, NESTED)


class Fitted(NamedTuple):
    """A model, and the time that it took to train, with the shared fit of level 0 in full."""

    model: Any
    seconds: float


@dataclass
class LowFidelity:
    """Low-fidelity data, from which any method can be fitted for any high-fidelity sample.

    Attributes:
        sample: level 0 of VFGP and BB VFGP.
        blackbox: the low-fidelity solver, [N, D] -> [N, P].
        large_sample: level 0 of SVFGP.
        num_base_points: of SVFGP.
    """

    sample: Sample
    blackbox: Callable[[np.ndarray], np.ndarray]
    large_sample: Sample | None = None
    num_base_points: int = 1000

    def fit(self, method: str, high: Sample) -> Fitted:
        """Fit a method, with a model of its own for each output column."""
        if method == GP:
            return _fit_alone(vf.CoKrigingGPR, high)
        sparse = method == SVFGP and len(self.large_sample[0]) > self.num_base_points
        low = self._sparse if sparse else self.exact
        started = time.perf_counter()
        if sparse:
            model = vf.per_output(
                vf.NystromCoKriging, [self.large_sample, high], self.num_base_points
            )
        elif method in (BB, NESTED):
            data, nest = [self.sample, high], method == NESTED
            model = vf.per_output(vf.BlackboxCoKriging, data, self.blackbox, nest=nest)
        else:  # SVFGP with every row as a base point is VFGP
            model = vf.per_output(vf.CoKrigingGPR, [self.sample, high])
        for source, target in zip(low.model.models, model.models, strict=True):
            fix_level_0(source, target)
        report = model.fit(progress=False, search=False)
        # Level 0 is factorised again here, which one fit of both levels would not do.
        repeated = sum(output.levels[0].seconds for output in report.outputs)
        return Fitted(model, low.seconds + time.perf_counter() - started - repeated)

    @cached_property
    def exact(self) -> Fitted:
        """The exact model of level 0 alone."""
        return _fit_alone(vf.CoKrigingGPR, self.sample)

    @cached_property
    def _sparse(self) -> Fitted:
        return _fit_alone(vf.NystromCoKriging, self.large_sample, self.num_base_points)


def _fit_alone(model_class: type, sample: Sample, *arguments: Any) -> Fitted:
    started = time.perf_counter()
    model = vf.per_output(model_class, [sample], *arguments)
    model.fit(progress=False, search=False)
    return Fitted(model, time.perf_counter() - started)


def fix_level_0(source: Any, target: Any) -> None:
    """Give one single-output model the level 0 of another, and keep `fit` from changing it."""
    old, new = source.levels[0], target.levels[0]
    # Parameters are in scaled units, and each model scales by its own rows.
    (old_span, old_mean, old_sd), (span, mean, sd) = _scaling(source), _scaling(target)
    new.kernel.lengthscales.assign(old.kernel.lengthscales * old_span / span)
    new.kernel.variance.assign(old.kernel.variance * (old_sd / sd) ** 2)
    new.noise_variance.assign(old.noise_variance * (old_sd / sd) ** 2)
    new.mean_function.c.assign((old_mean + old_sd * old.mean_function.c - mean) / sd)
    gpflow.set_trainable(new.parameters, False)


def _scaling(model: Any) -> tuple[np.ndarray, float, float]:
    """Return the inputs' ranges [D], and the mean and standard deviation of level 0."""
    data = model.level_data
    return np.ptp(np.vstack([X for X, _ in data]), axis=0), data[0][1].mean(), data[0][1].std()
