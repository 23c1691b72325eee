"""What the three co-kriging models share: levels, data, and factors that follow them."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .. import _checks
from .._blackbox import Blackbox, Workers
from .._dataset import Dataset
from .._fitting import joint as joint_fit
from .._fitting import roles, sampling
from .._fitting.objective import Sample
from .._fitting.report import FitReport
from .._fitting.search import Search
from .._fitting.staged import StagedFit
from .._linalg import values_only
from .._posteriors import conditioning, leave_one_out
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Plan, Step
from .._posteriors.interface import MeanAndVariance
from .._posteriors.predictors import Mixture, Single
from .._process import Level, Process
from .._progress import progress_bar
from .._tables import checked_rows
from .._tree import flatten, no_autograph, snapshot
from . import reporting
from .levels import data_sizes
from .nesting import nested
from .options import Options
from .surrogate import Surrogate

_MOST_ROWS_FOR_DRAWS = 1000
_STALE = (
    "The model's rows or blocks changed after this function was traced. Trace it again, or predict "
    "from model.posterior('variable') and call its update_cache()."
)


@dataclass
class _State:
    """Everything that TensorFlow should not track. The factors are valid for `key` only."""

    dataset: Dataset
    options: Options
    workers: Workers
    key: Any = None
    predictor: Single | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "key": None, "predictor": None}


@contextlib.contextmanager
def all_or_nothing(models: Sequence["CoKriging"]) -> Iterator[None]:
    """Put the models back as they were if the block fails or is interrupted."""
    states = [(replace(m._state), list(m._base_points)) for m in models]
    values = [(variable, variable.numpy()) for m in models for variable in m.variables]
    try:
        yield
    except BaseException:
        for variable, value in values:
            variable.assign(value)
        for model, (state, base_points) in zip(models, states, strict=True):
            model._state, model._base_points = state, base_points
        raise


class CoKriging(Surrogate):
    """The common part of `CoKrigingGPR`, `NystromCoKriging` and `BlackboxCoKriging`.

    Attributes:
        levels: the hyperparameters of each `Level`, lowest first.
        num_levels: how many there are.
    """

    def _assemble(
        self,
        dataset: Dataset,
        options: Options,
        levels: list[Level],
        workers: Workers,
        blackbox: Blackbox | None,
        base_points: Sequence[np.ndarray | None] | None = None,
    ) -> None:
        gpflow.Module.__init__(self)
        self.levels = levels
        self.num_levels, self.num_latent_gps = len(levels), dataset.columns.output_dim
        self.likelihood = gpflow.likelihoods.Gaussian(1.0, variance_lower_bound=0.0)
        self.likelihood.variance = levels[-1].noise_variance
        self._columns, self._blackbox = dataset.columns, blackbox
        self._state = _State(dataset, options, workers)
        self._revision = tf.Variable(0.0, dtype=tf.float64, trainable=False)
        self._base_points: list[Any] = [None] * (1 if options.joint else len(levels))
        for i, Z in enumerate(base_points or ()):
            self._set_base_points(i, Z)
        self._fill_base_points()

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
        """The noise variance [T, P] of each level and output, in the user's units."""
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

    @property
    def executor(self) -> Executor | None:
        """Runs the Nystrom pass and the blackbox. It can be set, and is not saved or pickled."""
        return self._state.workers.executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        self._state.workers.executor = executor
        if self._blackbox is not None:
            self._blackbox.workers.executor = executor

    @property
    def level_data(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [level.table[:][:2] for level in self._state.dataset.levels]

    def _settings(self) -> list[Any]:
        return [self._revision, *self._base_points, *(level.shared for level in self.levels)]

    def _sizes(self) -> Any:
        return data_sizes(self._state.dataset, [level.nonlinear for level in self.levels])

    # From parameters and data to factors.

    def _process(self) -> Process:
        columns = self._columns
        return Process(
            tuple(self.levels), columns.input_dim, columns.output_dim, self._state.options.backend
        )

    def _plan(self) -> Plan:
        return self._state.options.plan(self._state.dataset, self.executor)

    def _steps(self) -> list[Step]:
        if self._state.options.joint:
            return [self._plan().joint_step(self._base_points[0])]
        return self._plan().layered_steps(self._base_points)

    def _set_base_points(self, i: int, Z: np.ndarray | None) -> None:
        old = self._base_points[i]
        if old is not None and Z is not None and old.shape == Z.shape:
            old.assign(Z)
        elif Z is not None:
            if old is not None:
                self._revision.assign_add(1.0)
            new = tf.Variable(Z, trainable=False)
            self._base_points = [
                new if j == i else held for j, held in enumerate(self._base_points)
            ]

    def _fill_base_points(self) -> None:
        """Choose base points wherever they are needed and missing."""
        plan, approximation = self._plan(), self._state.options.approximation
        if approximation is None:
            return
        process, rng = snapshot(self._process()), np.random.default_rng(0)
        for i, Z in enumerate(list(self._base_points)):
            if Z is None and self._state.options.joint:
                self._set_base_points(i, approximation.for_all_levels(process, plan.dataset, rng))
            elif Z is None and plan.approximated[i]:
                self._set_base_points(i, approximation.for_level(process, plan.dataset, i, rng))

    def _key(self) -> Any:
        """Return something that changes whenever a hyperparameter, kernel or base point does."""
        leaves, structure = flatten((self.levels, self._base_points))
        return structure, [
            getattr(leaf, "unconstrained_variable", leaf).numpy().tobytes() for leaf in leaves
        ]

    def _keep(self, chain: Chain) -> Single:
        self._state.predictor = predictor = Single(chain, self._state.dataset.scaling)
        self._state.key = self._key()
        return predictor

    def _cached(self) -> Single:
        if self._state.predictor is not None and self._state.key == self._key():
            return self._state.predictor
        self._state.predictor = None  # free the old factors first
        return self._keep(
            conditioning.condition(snapshot(self._process()), self._steps(), prune=True)
        )

    def _live(self) -> Process:
        """Return a snapshot for a graph or tape. A graph holds the rows, so it checks them."""
        if tf.executing_eagerly() or not isinstance(self._revision, tf.Variable):
            return snapshot(self._process())
        with tf.init_scope():
            revision = self._revision.numpy()
        with tf.control_dependencies([tf.debugging.Assert(self._revision == revision, [_STALE])]):
            return snapshot(self._process())

    def _predictor(self, prune: bool = True) -> Single:
        if prune and values_only():
            return self._cached()
        if prune and not isinstance(self._revision, tf.Variable):  # frozen: nothing can change
            with tf.init_scope():
                return self._cached()
        return Single(
            conditioning.condition(self._live(), self._steps(), False), self._state.dataset.scaling
        )

    @no_autograph
    def log_marginal_likelihood(self) -> tf.Tensor:
        if values_only():
            scaled = tf.add_n([block.log_density for block in self._cached().chain.blocks])
        else:
            scaled = conditioning.log_likelihood(self._live(), self._steps())
        plan = self._plan()
        rows = np.array([len(index) for index in plan.used])
        return scaled - rows @ np.log(plan.dataset.scaling.scale).sum(axis=1)

    # What users do with a model.

    def _require_live(self, action: str) -> None:
        if not isinstance(self._revision, tf.Variable):
            raise ValueError(
                f"A frozen model cannot {action}. Use the model that it was frozen from."
            )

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
        t = _checks.level_index(fidelity, self.num_levels)
        rows = checked_rows(X, Y, known_noise, t, self._columns)
        dataset = self._state.dataset.appended(rows, t)
        if self._state.options.nest and self._blackbox is not None and t:
            dataset = nested(dataset, self._blackbox, rows.X)
        with all_or_nothing([self]):
            self._grow(dataset)

    def _grow(self, dataset: Dataset) -> None:
        """Switch to a dataset that has more rows."""
        self._require_live("take more rows")
        state, old_steps = self._state, self._steps()
        for t, level in enumerate(self.levels):
            if not state.options.may_share(dataset, t):
                level.shared.assign(0.0)
        old = state.predictor if state.key == self._key() else None
        state.dataset, state.predictor = dataset, None
        self._revision.assign_add(1.0)
        self._fill_base_points()
        if old is not None:
            self._keep(conditioning.recondition(old.chain, old_steps, self._steps()))

    def leave_one_out(self) -> MeanAndVariance:
        return self._leave_one_out(
            None if self._blackbox is None else self._blackbox(self._top_inputs())
        )

    def _top_inputs(self) -> tf.Tensor:
        return tf.constant(self._state.dataset.levels[-1].table[:].X)

    def _leave_one_out(self, y_low: tf.Tensor | None) -> MeanAndVariance:
        chain, step, scaling = self._cached().chain, self._steps()[-1], self._state.dataset.scaling
        if step.base is None:
            y_low = None if y_low is None else scaling.outputs(y_low, 0)
            mean, variance = leave_one_out.from_exact_block(chain, step.rows(), y_low)
        else:
            mean, variance = leave_one_out.from_nystrom_block(chain, step.streams[-1])
        return scaling.shift[-1] + scaling.scale[-1] * mean, scaling.scale[-1] ** 2 * variance[
            :, None
        ]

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
