"""What a co-kriging model is: levels and rows, and what users read from it and do with it."""

from concurrent.futures import Executor
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from .._data import checks
from .._data.blackbox import Blackbox
from .._data.dataset import Dataset
from .._data.logarithms import require_one_noise, require_positive
from .._data.nesting import nested
from .._data.tables import Rows, Table, checked_rows, warn_of_failures
from .._data.wording import listed
from .._fitting.report import FitReport
from .._fitting.wrong_rows import far_out
from .._numerics.linalg import use_lapack, values_only
from .._numerics.runtime import require_threads
from .._numerics.tracing import no_autograph
from .._numerics.workers import Workers
from .._posteriors import conditioning
from .._prior import units
from .._prior.draws import Draws
from .._prior.level import Level
from . import common, display, encoded, factors, parts, predictions, reporting, state, training
from .likelihood import TopNoise
from .options import Options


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
        self._state = state.State(dataset, options, workers)
        self._revision = tf.Variable(0.0, dtype=tf.float64, trainable=False)
        self._logs = tf.Variable(
            encoded.flags(dataset, *dataset.scaling.logs.chosen), trainable=False
        )
        self._parts = state.row_numbers(np.zeros(0))
        self._draws = Draws.none(levels)
        self._discounted = [state.row_numbers(np.zeros(0)) for _ in levels]
        self._base_points: list[Any] = [None] * (1 if options.joint else len(levels))
        self._tunings = tf.Variable(options.tunings(dataset), trainable=False)
        if options.approximation is not None:
            self._state.start = factors.process_of(self)
            for i, shape in enumerate(options.base_shapes(dataset)):  # zeros, until `fit` chooses
                state.set_base_points(self, i, None if shape is None else np.zeros(shape))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        self.__dict__.update(attributes)
        if isinstance(self._parts, tf.Variable):  # a copy of a variable has a fixed length
            self._parts = state.row_numbers(self._parts.numpy())
            self._discounted = [state.row_numbers(rows.numpy()) for rows in self._discounted]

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
    predict_interval = predictions.predict_interval
    predict_f_samples = predictions.predict_f_samples
    predict_log_density = predictions.predict_log_density
    predict_level_covariance = predictions.predict_level_covariance
    fit = common.fit
    posterior = common.posterior
    averaged_posterior = common.averaged_posterior
    maximum_log_likelihood_objective = common.maximum_log_likelihood_objective
    log_prior_density = common.log_prior_density
    leave_one_out = common.leave_one_out
    _repr_html_ = display.as_html
    data = property(common.data)
    level_data = property(common.level_data)
    categories = property(common.categories)
    noise_variances = property(common.noise_variances)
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
    def noise_models(self) -> tuple[str, ...]:
        """For each level, "shared" or "independent"; the top level's is always the latter."""
        return tuple("shared" if level.shared.numpy() else "independent" for level in self.levels)

    @property
    def base_points(self) -> list[np.ndarray | None]:
        """The base points [M, D] of each level in the user's units; None for an exact level."""
        scaling = self._dataset.scaling
        scaled = [None if Z is None else Z.numpy() for Z in factors.plan_of(self).bases]
        if self._state.options.joint:
            Z = np.asarray(scaled[0])
            scaled = [Z[Z[:, -1] == t, :-1] for t in range(self.num_levels)]
        return [None if Z is None else self._columns.written(scaling.to_inputs(Z)) for Z in scaled]

    @property
    def unexplained_variance(self) -> np.ndarray:
        """The share [T] of each level's output variance that its base points miss; 0 if exact.

        Its square root is about the RRMS that the approximation costs: if that is near the error
        that you see, raise `num_base_points`.
        """
        return reporting.unexplained_shares(
            factors.chain_of(self), factors.plan_of(self).steps(), encoded.sizes_of(self)
        )

    @property
    def executor(self) -> Executor | None:
        """Runs the Nystrom pass and the blackbox. It can be set, and is not saved or pickled."""
        return self._state.workers.executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        self._state.workers.executor = executor
        if self._blackbox is not None:
            self._blackbox.workers.executor = executor

    # What users do with a model.

    def _fit(self, request: training.Request) -> FitReport:
        require_threads()
        state.require_live(self, "be fitted")
        units.check_codes(self.levels, self._dataset)
        with state.all_or_nothing([self]):
            return training.fit(self, request)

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
        self._add(rows, t)
        warn_of_failures({t: Table(rows)})

    def _add(self, rows: Rows, t: int) -> None:
        options, (inputs, outputs) = self._state.options, self._dataset.scaling.logs.chosen
        require_positive({t: Table(rows)}, self._columns, (), options.log_outputs or ())
        require_one_noise({t: Table(rows)}, outputs)
        lost = [p for p in outputs if np.any(rows.Y[:, p] <= 0)]
        with state.all_or_nothing([self]):
            if lost:
                parts.keep(self, [])
                encoded.take_logs(self, inputs, ())
            dataset = self._dataset.appended(rows, t)
            units.check_codes(self.levels, dataset)
            _warn_of_far_rows(self, dataset, t)
            if options.nest and self._blackbox is not None and t:
                dataset = nested(dataset, self._blackbox, rows.X)
            parts.grow(self, dataset)
            if lost:
                checks.warn(
                    f"Output {self._columns.output_name(lost[0])} was taken by its logarithm, but "
                    "a new row is not positive. So the model is fitted again."
                )
                self.fit(progress=False)

    @no_autograph
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return the log density [] of all levels' outputs, in the user's units.

        It is that of the model's own parameters, without the rows that `fit` discounted.
        """
        if views := parts.views(self):
            return tf.add_n([view.log_marginal_likelihood() for _, view in views])
        plan = factors.plan_of(self)
        if values_only():
            scaled = tf.add_n([block.log_density for block in factors.chain_of(self).blocks])
        elif tf.executing_eagerly() or not use_lapack(self._state.options.backend):
            scaled = conditioning.log_likelihood(
                factors.process_of(self, not tf.executing_eagerly()), plan.steps()
            )
        else:
            scaled = conditioning.traced_log_likelihood(
                factors.process_of(self), factors.process_of(self, general=True), plan.steps()
            )
        pairs = zip(plan.dataset.levels, plan.used, strict=True)
        return scaled - sum(data.log_stretch(rows) for data, rows in pairs)

    # What posteriors and `PerOutput` ask of a model.
    _dataset = property(encoded.dataset_of)
    _leaves = parts.leaves
    _predictor = parts.predictor
    _averaged = parts.averaged
    _settings = state.settings


def _warn_of_far_rows(model: CoKriging, grown: Dataset, t: int) -> None:
    far = far_out(grown.levels[t], encoded.sizes_of(model)[t].variance)
    new = np.sort(far - len(model._dataset.levels[t]))
    if new := new[new >= 0].tolist():
        checks.warn(
            f"Y is far from all other values of level {t} in the new row {listed(new)}, counting "
            "from 0. update uses every row; fit() leaves out those that are wrong."
        )
