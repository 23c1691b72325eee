"""What a co-kriging model is: levels and rows, and factors of the two that are never stale."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from .._data import checks
from .._data.blackbox import Blackbox
from .._data.dataset import Dataset
from .._data.nesting import nested, warn_of_mismatch
from .._data.tables import checked_rows
from .._fitting import top_level
from .._fitting.candidates import reweighed
from .._fitting.report import FitReport
from .._fitting.staged import FEW_ROWS, space_of, too_few
from .._numerics.linalg import use_lapack, values_only
from .._numerics.runtime import require_threads
from .._numerics.tracing import no_autograph
from .._numerics.tree import flatten, snapshot
from .._numerics.workers import Workers
from .._posteriors import conditioning
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Plan
from .._posteriors.ensemble import Ensemble
from .._posteriors.leave_one_out import has_closed_form, left_out
from .._posteriors.neighbours import Tuning
from .._posteriors.predictors import Single, in_users_units
from .._prior import units
from .._prior.construction import data_sizes
from .._prior.draws import Draws, Template
from .._prior.level import Level, settled, state_of
from .._prior.priors import Sizes
from .._prior.process import Process
from . import common, predictions, reporting, training
from .likelihood import TopNoise
from .options import Options
from .predictions import MeanAndVariance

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
    # The levels as they were built, and the base points that those give once any are needed.
    start: Process | None = None
    start_points: dict[int, tf.Tensor] = field(default_factory=dict)
    key: Any = None
    chain: Chain | None = None
    predictor: Single | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "key": None, "chain": None, "predictor": None}


class CoKriging(gpflow.models.GPModel, gpflow.models.InternalDataTrainingLossMixin):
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
    ) -> None:
        gpflow.Module.__init__(self)
        self.levels = levels
        self.num_levels, self.num_latent_gps = len(levels), dataset.columns.output_dim
        self.likelihood = TopNoise(levels[-1])
        self._columns, self._blackbox = dataset.columns, blackbox
        self._state = _State(dataset, options, workers)
        self._revision = tf.Variable(0.0, dtype=tf.float64, trainable=False)
        self._draws = Draws.none(levels)
        self._discounted = [_row_numbers(np.zeros(0)) for _ in levels]
        self._base_points: list[Any] = [None] * (1 if options.joint else len(levels))
        self._tunings = tf.Variable(options.tunings(dataset), trainable=False)
        if options.approximation is not None:
            self._state.start = self._process()
            for i, shape in enumerate(options.base_shapes(dataset)):  # zeros, until `fit` chooses
                self._set_base_points(i, None if shape is None else np.zeros(shape))

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "likelihood" or isinstance(value, TopNoise):
            super().__setattr__(name, value)
        elif isinstance(value, gpflow.likelihoods.Gaussian) and isinstance(
            value.variance, gpflow.Parameter
        ):
            self.likelihood.variance = value.variance
        else:
            raise TypeError(
                "The likelihood must be Gaussian, with a constant variance; got "
                f"{type(value).__name__}. For noise that differs between rows, pass known_noise."
            )

    predict_f = predictions.predict_f
    predict_y = predictions.predict_y
    predict_f_given_low = predictions.predict_f_given_low
    predict_mean = predictions.predict_mean
    predict_f_samples = predictions.predict_f_samples
    predict_log_density = predictions.predict_log_density
    predict_level_covariance = predictions.predict_level_covariance
    posterior = common.posterior
    averaged_posterior = common.averaged_posterior
    maximum_log_likelihood_objective = common.maximum_log_likelihood_objective
    log_prior_density = common.log_prior_density
    data = property(common.data)
    trainable_variables = property(common.trainable_variables)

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
        scaled = [None if Z is None else Z.numpy() for Z in self._plan().bases]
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
        return reporting.unexplained_shares(self._chain(), self._plan().steps(), self._sizes())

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
        """A copy of the rows: one pair of arrays (X [N, D], Y [N, P]) per level."""
        return [level.table[:][:2] for level in self._state.dataset.levels]

    # What users do with a model.

    def fit(
        self,
        seed: int | None = 0,
        *,
        joint: bool = False,
        progress: bool | None = None,
        search: bool = True,
        discount: bool | None = None,
    ) -> FitReport:
        """Choose each level's form and estimate its hyperparameters, lowest level first.

        Predictions then average over the top level's forms and hyperparameters, until you change a
        parameter. If the fit fails or is interrupted, the model is left as it was.

        Args:
            seed: the same seed gives the same model.
            joint: afterwards, refine all levels together on `training_loss`.
            progress: force the progress bar on or off; by default it shows on long work in a
                terminal or notebook.
            search: False gives the paper's single MAP fit, with its plain intervals.
            discount: whether to leave out rows that are plain wrong; by default as `search`.
        """
        require_threads()
        self._require_live("be fitted")
        units.check_codes(self.levels, self._state.dataset)
        started, search = time.perf_counter(), checks.flag("search", search)
        discount = search if discount is None else checks.flag("discount", discount)
        with all_or_nothing([self]):
            outcomes = training.train(self, seed, joint, progress, search, discount)
            return reporting.fit_report(self, outcomes, started)

    def update(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        fidelity: int | None = None,
        *,
        known_noise: ArrayLike | None = None,
    ) -> None:
        """Add rows X [N, D], Y [N, P] or [N] to a level, by default the highest.

        Forms, hyperparameters, scaling and base points stay, and cached factors are extended. The
        draws that a default `fit` averages over gain or lose weight by how they expected the rows.
        `known_noise` [N] holds the rows' noise variances.
        """
        t = checks.level_index(fidelity, self.num_levels)
        rows = checked_rows(X, Y, known_noise, t, self._columns)
        dataset = self._state.dataset.appended(rows, t)
        units.check_codes(self.levels, dataset)
        if self._state.options.nest and self._blackbox is not None and t:
            dataset = nested(dataset, self._blackbox, rows.X)
        self._require_live("take more rows")
        state, old_steps = self._state, self._plan().steps()
        before = self._cached().gp if self._averages(self._plan()) else None
        with all_or_nothing([self]):
            for s, level in enumerate(self.levels):
                if not state.options.may_share(dataset, s):
                    level.shared.assign(0.0)
            old = state.chain if state.key == self._key() else None
            state.dataset = dataset
            self._keep(None)
            self._revision.assign_add(1.0)
            plan, approximation = self._plan(), state.options.approximation
            for i, Z in enumerate(plan.bases):
                if approximation is not None and Z is None and plan.approximated[i]:
                    rng = np.random.default_rng(0)
                    self._set_base_points(i, approximation.choose(self._process(), plan, i, rng))
            steps = self._plan().steps()
            if old is not None:
                self._keep(conditioning.recondition(old, old_steps, steps))
            if isinstance(before, Ensemble) and isinstance(after := self._cached().gp, Ensemble):
                gains = (after.log_densities() - before.log_densities()).numpy()
                self._draws.weights.assign(reweighed(before.weights.numpy(), gains))
                after = replace(after, weights=self._draws.weights.read_value())
                state.key, state.predictor = self._key(), Single(after, dataset.scaling)

    def leave_one_out(self, *, all_levels: bool = False) -> MeanAndVariance:
        """Predict each top-level row from all the other rows, with the present hyperparameters.

        In a nested design those include the lower levels' rows at the same input. A new input has
        none, so unless a blackbox supplies them, the errors can be far too small.

        Args:
            all_levels: leave out every row at that input, of any level. Under a Nystrom top level,
                a blackbox or `link="nonlinear"`, this can cost an `update` per input.

        Returns:
            The mean [N, P] and the variance [N, P] of the observation, noise included.
        """
        y_low = None if self._blackbox is None else self._blackbox(self._top_inputs())
        return self._left_out(y_low, checks.flag("all_levels", all_levels))

    @no_autograph
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return the log density [] of all levels' outputs, in the user's units.

        It is that of the model's own parameters, without the rows that `fit` discounted.
        """
        plan = self._plan()
        if values_only():
            scaled = tf.add_n([block.log_density for block in self._chain().blocks])
        elif tf.executing_eagerly() or not use_lapack(self._state.options.backend):
            scaled = conditioning.log_likelihood(
                self._process(not tf.executing_eagerly()), plan.steps()
            )
        else:
            scaled = conditioning.traced_log_likelihood(
                self._process(), self._process(general=True), plan.steps()
            )
        rows = np.array([len(index) for index in plan.used])
        return scaled - rows @ np.log(plan.dataset.scaling.scale).sum(axis=1)

    def _top_inputs(self) -> tf.Tensor:
        return tf.constant(self._state.dataset.levels[-1].table[:].X)

    def _left_out(
        self, y_low: tf.Tensor | None, all_levels: bool, roughly: bool = False
    ) -> MeanAndVariance:
        dataset = self._state.dataset
        if y_low is not None:
            y_low = dataset.scaling.outputs(y_low, 0)
            noise = float(self.levels[0].noise_variance.numpy())
            warn_of_mismatch(dataset, np.asarray(y_low), noise, self._discounted_rows()[0])
        mean, variance = left_out(self._cached().gp, self._plan(), y_low, all_levels, roughly)
        mean, variance = in_users_units(dataset.scaling, -1, tf.constant(mean), variance.T)
        return mean, variance

    # The state that `fit` sets beside the parameters. It is in variables, for checkpoints.

    def _settings(self) -> list[tf.Variable]:
        own = [self._revision, self._tunings, *self._base_points, *self._discounted]
        own += self._draws.variables
        return own + [variable for level in self.levels for variable in state_of(level)]

    def _require_live(self, action: str) -> None:
        if not isinstance(self._revision, tf.Variable):
            raise ValueError(
                f"A frozen model cannot {action}. Use the model that it was frozen from."
            )

    def _discounted_rows(self) -> list[np.ndarray]:
        return [rows.numpy().astype(int) for rows in self._discounted]

    def _discount(self, rows: Sequence[np.ndarray]) -> None:
        if not all(map(np.array_equal, rows, self._discounted_rows())):
            self._discounted = list(map(_row_numbers, rows))
            self._revision.assign_add(1.0)

    def _tune(self, chosen: Sequence[Tuning | None]) -> None:
        tunings = self._state.options.tunings(self._state.dataset, chosen)
        if not np.array_equal(tunings, self._tunings):
            self._tunings.assign(tunings)
            self._revision.assign_add(1.0)

    def _set_base_points(self, i: int, Z: np.ndarray | None) -> None:
        old = self._base_points[i]
        if old is not None and Z is not None and old.shape == Z.shape:
            old.assign(Z)
        elif Z is not None:
            if old is not None:
                self._revision.assign_add(1.0)
            new = tf.Variable(Z, trainable=False)
            self._base_points = [new if j == i else old for j, old in enumerate(self._base_points)]

    # From the parameters and rows to factors.

    def _sizes(self) -> list[Sizes]:
        return data_sizes(self._state.dataset, [level.nonlinear for level in self.levels])

    def _plan(self) -> Plan:
        """Return the blocks of the rows that count, with their base points."""
        state = self._state
        plan, bases = state.options.plan(state.dataset, self.executor), list(self._base_points)
        with tf.init_scope():
            if plan.most_neighbours:
                plan = replace(plan, tunings=tuple(map(Tuning.of, self._tunings.numpy())))
            for t, rows in enumerate(self._discounted_rows()):
                plan = plan.without(t, rows)
            unset = [i for i, Z in enumerate(bases) if Z is not None and not Z.numpy().any()]
            rng, approximation = np.random.default_rng(0), state.options.approximation
            for i in unset:
                if i not in state.start_points and approximation and state.start:
                    state.start_points[i] = tf.constant(
                        approximation.choose(state.start, plan, i, rng)
                    )
        for i in unset:  # a graph that is traced now must still follow a `fit`
            bases[i] = tf.where(tf.reduce_any(bases[i] != 0), bases[i], state.start_points[i])
        return replace(plan, bases=tuple(bases))

    def _process(self, general: bool = False) -> Process:
        """Return a snapshot of the levels. A `general` one can take any form."""
        checked = []
        if not tf.executing_eagerly() and isinstance(self._revision, tf.Variable):
            with tf.init_scope():
                revision = self._revision.numpy()
            checked = [
                tf.debugging.Assert(self._revision == revision, [_STALE])
            ]  # it holds the rows
        with tf.control_dependencies(checked):
            levels = tuple(snapshot(t) if general else settled(t) for t in self.levels)
        columns, backend = self._columns, self._state.options.backend
        return Process(levels, columns.input_dim, columns.output_dim, backend)

    def _key(self) -> Any:
        """Return something that changes whenever a parameter, kernel or setting does."""
        settings = (self._base_points, self._discounted, self._draws, self._tunings)
        leaves, structure = flatten((self.levels, settings))
        return structure, [
            getattr(leaf, "unconstrained_variable", leaf).numpy().tobytes() for leaf in leaves
        ]

    def _keep(self, chain: Chain | None) -> None:
        self._state.chain, self._state.predictor, self._state.key = chain, None, self._key()

    def _chain(self) -> Chain:
        """Return the factors of the model's own parameters."""
        if self._state.chain is None or self._state.key != self._key():
            self._keep(None)  # free the old factors first
            steps = self._plan().steps()
            self._keep(conditioning.condition(self._process(), steps, prune=True))
        assert self._state.chain is not None
        return self._state.chain

    def _cached(self) -> Single:
        chain, state = self._chain(), self._state
        state.predictor = state.predictor or self._with_draws(chain, general=False, prune=True)
        return state.predictor

    def _averages(self, plan: Plan) -> bool:
        with tf.init_scope():
            return has_closed_form(plan) and bool(self._draws.current(self.levels))

    def _predictor(self, general: bool = False) -> Single:
        """Return what predicts. The structure of a `general` one outlasts a `fit`."""
        if not general and values_only():
            return self._cached()
        if not general and not isinstance(self._revision, tf.Variable):  # frozen: nothing changes
            with tf.init_scope():
                return self._cached()
        steps, general = self._plan().steps(general), general or not tf.executing_eagerly()
        chain = conditioning.condition(self._process(general), steps, prune=False)
        return self._with_draws(chain, general, prune=False)

    def _with_draws(self, chain: Chain, general: bool, prune: bool) -> Single:
        plan, scaling = self._plan(), self._state.dataset.scaling
        few = has_closed_form(plan) and len(plan.used[-1]) <= FEW_ROWS
        if not (self._averages(plan) or (general and few and self._draws.fits(self.levels))):
            return Single(chain, scaling)
        template, members = Template.of(self.levels[-1]), self._draws.members(self.levels)
        return Single(Ensemble.of(chain, plan.steps()[-1], template, *members, prune), scaling)

    def _averaged(self, seed: int, num_draws: int, general: bool) -> Single:
        self._require_live("be averaged over hyperparameters")
        if self._state.options.joint:
            raise ValueError(
                "Averaging keeps the lower levels' factors fixed, but method='joint' has one "
                "factor for all levels. Use method='layered'."
            )
        t, plan, rng = self.num_levels - 1, self._plan(), np.random.default_rng(seed)
        if plan.steps()[-1].tuning is not None:  # the neighbours' error is measured, not drawn
            return self._predictor(general)
        searched = self._averages(plan) and not too_few(self.levels[t], plan.dataset.levels[t])
        space = space_of(self.levels, self._sizes(), t, keep_form=not searched)
        index = np.intersect1d(plan.used[t], plan.dataset.levels[t].informative)
        rows = plan.dataset.levels[t][index[:: -(-len(index) // _MOST_ROWS_FOR_DRAWS)]]
        chain, steps = self._chain(), plan.steps()
        values = tf.constant(top_level.draws(space, chain.below(t), rows, num_draws, rng))
        if general:
            chain = conditioning.condition(self._process(general), steps, prune=False)
        weights, template = tf.ones_like(values[:, 0]) / num_draws, Template.of(self.levels[t])
        ensemble = Ensemble.of(chain, steps[-1], template, values, weights, not general)
        return Single(ensemble, plan.dataset.scaling)


def _row_numbers(rows: np.ndarray) -> tf.Variable:
    return tf.Variable(rows.astype(float), shape=[None], trainable=False)


@contextlib.contextmanager
def all_or_nothing(models: Sequence[CoKriging]) -> Iterator[None]:
    """Put the models back as they were if the block fails or is interrupted."""
    states = [
        (replace(m._state), list(m._base_points), list(m._discounted), m._draws) for m in models
    ]
    values = [(variable, variable.numpy()) for m in models for variable in m.variables]
    try:
        yield
    except BaseException:
        for variable, value in values:
            variable.assign(value)
        for model, state in zip(models, states, strict=True):
            model._state, model._base_points, model._discounted, model._draws = state
        raise
