"""What users read from, and do with, each of the three co-kriging models."""

import time
from dataclasses import replace
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._data import checks
from .._data.nesting import nested, warn_of_mismatch
from .._data.tables import checked_rows
from .._fitting import joint as joint_fit
from .._fitting import sampling
from .._fitting.conditional import Sample
from .._fitting.report import FitReport
from .._fitting.search import Search
from .._fitting.staged import StagedFit
from .._numerics.progress import progress_bar
from .._numerics.tree import snapshot
from .._posteriors import conditioning, leave_one_out
from .._posteriors.chain import Chain
from .._posteriors.predictors import Mixture, Single
from .._prior import roles
from . import reporting
from .factored import Factored, all_or_nothing
from .predictions import MeanAndVariance

_MOST_ROWS_FOR_DRAWS = 1000


class CoKriging(Factored):
    """The common part of `CoKrigingGPR`, `NystromCoKriging` and `BlackboxCoKriging`.

    Attributes:
        levels: the hyperparameters of each `Level`, lowest first.
        num_levels: how many there are.
    """

    # Views of the hyperparameters and data.

    @property
    def kernel(self) -> gpflow.kernels.Kernel:
        """The kernel of the top level."""
        return self.levels[-1].kernel

    @kernel.setter
    def kernel(self, kernel: gpflow.kernels.Kernel) -> None:
        self.levels[-1].kernel = kernel

    @property
    def mean_function(self) -> gpflow.functions.MeanFunction:
        """The mean function of the top level."""
        return self.levels[-1].mean_function

    @mean_function.setter
    def mean_function(self, function: gpflow.functions.MeanFunction) -> None:
        self.levels[-1].mean_function = function

    @property
    def kernels(self) -> tuple[gpflow.kernels.Kernel, ...]:
        """The kernel of each level, on scaled inputs and outputs."""
        return tuple(level.kernel for level in self.levels)

    @property
    def rho(self) -> tuple[Any, ...]:
        """The parameter or function of each link, in the user's units."""
        return tuple(level.rho for level in self.levels[1:])

    @property
    def noise_variances(self) -> np.ndarray:
        """A copy of the noise variance [T, P] of each level and output, in the user's units."""
        noise = np.array([level.noise_variance.numpy() for level in self.levels])
        return noise[:, None] * self._state.dataset.scaling.scale**2

    @property
    def noise_models(self) -> tuple[str, ...]:
        """For each level, "shared" or "independent"; the top level's is always the latter."""
        return tuple("shared" if level.shared.numpy() else "independent" for level in self.levels)

    @property
    def base_points(self) -> list[np.ndarray | None]:
        """The base points [M, D] of each level in the user's units; None for an exact level."""
        scaling = self._state.dataset.scaling
        scaled = [None if Z is None else Z.numpy() for Z in self._base_points]
        if self._state.options.joint:
            Z = self._base_points[0].numpy()
            scaled = [Z[Z[:, -1] == t, :-1] for t in range(self.num_levels)]
        return [None if Z is None else Z / scaling.gain + scaling.origin for Z in scaled]

    @property
    def unexplained_variance(self) -> np.ndarray:
        """The share [T] of each level's output variance that its base points miss; 0 if exact.

        Its square root is about the RRMS that the approximation costs: if that is near the error
        that you see, raise `num_base_points`.
        """
        return reporting.unexplained_shares(self._cached().chain, self._steps(), self._sizes())

    # What users do with a model.

    def fit(
        self, seed: int | None = 0, *, joint: bool = False, progress: bool | None = None
    ) -> FitReport:
        self._require_live("be fitted")
        started, options = time.perf_counter(), self._state.options
        plan, sizes, rng = self._plan(), self._sizes(), np.random.default_rng(seed)
        with all_or_nothing([self]), progress_bar(self.num_levels + joint, "fit", progress) as bar:
            self._state.predictor = None
            undecided = [
                options.noise == "auto" and options.may_share(plan.dataset, t)
                for t in range(self.num_levels)
            ]
            run = StagedFit(
                self.levels,
                sizes,
                plan,
                Chain(snapshot(self._process())),
                undecided,
                options.approximation,
                rng,
                bar,
            )
            outcomes = [run.fit_level(t) for t in range(self.num_levels)]
            if options.approximation is not None and options.joint:
                self._set_base_points(
                    0, options.approximation.for_all_levels(run.chain.process, plan.dataset, rng)
                )
            else:
                for t, outcome in enumerate(outcomes):
                    self._set_base_points(t, outcome.base_points)
                self._keep(run.chain)
            if joint:
                bar.set_postfix_str("all levels")
                converged = joint_fit.refine(self._process(), self._steps(), sizes)
                outcomes = [outcome._replace(converged=converged) for outcome in outcomes]
            levels = reporting.level_reports(self, outcomes)
            return FitReport(
                levels, float(self.log_marginal_likelihood()), time.perf_counter() - started
            )

    def update(
        self, X: Any, Y: Any, fidelity: int | None = None, *, known_noise: Any = None
    ) -> None:
        t = checks.level_index(fidelity, self.num_levels)
        rows = checked_rows(X, Y, known_noise, t, self._columns)
        dataset = self._state.dataset.appended(rows, t)
        if self._state.options.nest and self._blackbox is not None and t:
            dataset = nested(dataset, self._blackbox, rows.X)
        with all_or_nothing([self]):
            self._grow(dataset)

    def leave_one_out(self, *, all_levels: bool = False) -> MeanAndVariance:
        y_low = None if self._blackbox is None else self._blackbox(self._top_inputs())
        return self._leave_one_out(y_low, all_levels)

    def _top_inputs(self) -> tf.Tensor:
        return tf.constant(self._state.dataset.levels[-1].table[:].X)

    def _leave_one_out(self, y_low: tf.Tensor | None, all_levels: bool) -> MeanAndVariance:
        chain, step, dataset = self._cached().chain, self._steps()[-1], self._state.dataset
        if y_low is not None:
            y_low = dataset.scaling.outputs(y_low, 0)
            warn_of_mismatch(
                dataset, np.asarray(y_low), float(self.levels[0].noise_variance.numpy())
            )
        # A deterministic blackbox gives back the very row that level 0 would lose, but the closed
        # form of a Nystrom block does not use it.
        restored = (
            y_low is not None
            and np.isfinite(y_low).all()
            and self.noise_models[0] == "shared"
            and step.base is None
        )
        if checks.flag("all_levels", all_levels) and dataset.repeats_top_inputs(int(restored)):
            mean, variance = leave_one_out.by_input(chain.process, self._plan(), self._steps, y_low)
        elif step.base is None:
            mean, variance = leave_one_out.from_exact_block(chain, step.rows(), y_low)
        else:
            mean, variance = leave_one_out.from_nystrom_block(chain, step.streams[-1])
        shift, scale = dataset.scaling.shift[-1], dataset.scaling.scale[-1]
        return shift + scale * mean, scale**2 * variance[:, None]

    def _averaged(self, seed: int, num_draws: int, prune: bool) -> Mixture:
        self._require_live("be averaged over hyperparameters")
        if self._state.options.joint:
            raise ValueError(
                "Averaging keeps the lower levels' factors fixed, but method='joint' has one "
                "factor for all levels. Use method='layered'."
            )
        t, dataset = self.num_levels - 1, self._state.dataset
        *lower_steps, top = self._steps()
        whole = self._predictor(prune).chain
        below = Chain(whole.process)
        for step, block in zip(lower_steps, whole.blocks, strict=False):
            below = conditioning.advance(below, step, prune, block)
        held = [p for level in self.levels[:t] for p in roles.parameters(level)]
        search = Search(self.levels[t], self._sizes()[t], held)
        sample = Sample.of(below, dataset.levels[t].evenly(_MOST_ROWS_FOR_DRAWS), t)
        chains = (
            conditioning.advance(
                replace(below, process=below.process.with_level(t, level)), top, prune
            )
            for level in sampling.draw_levels(search, sample, num_draws, seed)
        )
        return Mixture(tuple(Single(chain, dataset.scaling) for chain in chains))
