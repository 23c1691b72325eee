"""One model per output column, behind the interface of a single model."""

import contextlib
import copy
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from .._data import checks
from .._data.blackbox import Blackbox
from .._data.tables import (
    Checked,
    Columns,
    Data,
    Rows,
    Table,
    checked_noise,
    checked_rows,
    checked_tables,
)
from .._fitting.report import FitReport
from .._numerics.progress import progress_bar
from .._numerics.workers import Workers
from .._posteriors.predictors import SideBySide
from . import common, predictions
from .cokriging import BlackboxCoKriging, CoKrigingGPR
from .model import CoKriging
from .predictions import MeanAndVariance
from .state import all_or_nothing


class _Shared:
    """The blackbox of all columns. While `memory` is a dict, equal batches are run only once."""

    def __init__(self, blackbox: Blackbox) -> None:
        self.blackbox = blackbox
        self.memory: dict[bytes, np.ndarray] | None = None

    def __enter__(self) -> None:
        self.memory = {}

    def __exit__(self, *_: Any) -> None:
        self.memory = None

    def evaluate(self, X: np.ndarray) -> np.ndarray:
        memory = {} if self.memory is None else self.memory
        if X.tobytes() not in memory:
            memory[X.tobytes()] = self.blackbox.evaluate(X)
        return memory[X.tobytes()]


@dataclass
class ColumnOf:
    """One column of a shared blackbox, as the blackbox of that column's model."""

    shared: _Shared
    column: int

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.shared.evaluate(X)[:, self.column]


def column_blackboxes(blackbox: Blackbox) -> list[ColumnOf]:
    """Split a blackbox into one function per output."""
    shared = _Shared(blackbox)
    return [ColumnOf(shared, p) for p in range(blackbox.columns.output_dim)]


class PerOutput(gpflow.models.GPModel, gpflow.models.InternalDataTrainingLossMixin):
    """Independent models of each output column; build one with `per_output`.

    It has the methods of a single model.

    Attributes:
        models: the model of each column.
    """

    def __init__(
        self, models: Sequence[CoKriging], columns: Columns, blackbox: Blackbox | None
    ) -> None:
        gpflow.Module.__init__(self)
        self.models = list(models)
        self.num_levels, self.num_latent_gps = models[0].num_levels, len(models)
        self._columns, self._blackbox = columns, blackbox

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

    @property
    def kernel(self) -> gpflow.kernels.Kernel:
        """The columns' top-level kernels."""
        return gpflow.kernels.SeparateIndependent([model.kernel for model in self.models])

    @property
    def noise_variances(self) -> np.ndarray:
        """The noise variance [T, P] of each level and output, in the user's units."""
        return np.hstack([model.noise_variances for model in self.models])

    @property
    def unexplained_variance(self) -> np.ndarray:
        """The share [T] of each level's variance that base points miss, in the worst column."""
        return np.max([model.unexplained_variance for model in self.models], axis=0)

    @property
    def executor(self) -> Executor | None:
        """Runs the Nystrom pass and the blackbox. It can be set, and is not saved or pickled."""
        return (self._blackbox or self.models[0]._state).workers.executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        for model in self.models:
            model._state.workers.executor = executor
        if self._blackbox is not None:
            self._blackbox.workers.executor = executor

    @property
    def level_data(self) -> list[tuple[np.ndarray, np.ndarray]]:
        levels = zip(*(model.level_data for model in self.models), strict=True)
        return [(pairs[0][0], np.hstack([Y for _, Y in pairs])) for pairs in levels]

    def fit(
        self,
        seed: int | None = 0,
        *,
        joint: bool = False,
        progress: bool | None = None,
        search: bool = True,
        discount: bool | None = None,
    ) -> FitReport:
        started, reports = time.perf_counter(), []
        with all_or_nothing(self.models), progress_bar(len(self.models), "fit", progress) as bar:
            for model in self.models:
                reports.append(
                    model.fit(seed, joint=joint, progress=False, search=search, discount=discount)
                )
                bar.update()
        likelihood = sum(report.log_marginal_likelihood for report in reports)
        return FitReport((), likelihood, time.perf_counter() - started, tuple(reports))

    def update(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        fidelity: int | None = None,
        *,
        known_noise: ArrayLike | None = None,
    ) -> None:
        t = checks.level_index(fidelity, self.num_levels)
        X, Y, _ = checked_rows(X, Y, None, t, self._columns)
        noises = _noise_columns(known_noise, t, self._columns)
        solver = self.models[0]._blackbox
        once = solver.function.shared if solver else contextlib.nullcontext()  # type: ignore[attr-defined]
        with all_or_nothing(self.models), once:
            for p, model in enumerate(self.models):
                model.update(X, Y[:, p], t, known_noise=noises[p])

    def leave_one_out(self, *, all_levels: bool = False) -> MeanAndVariance:
        all_levels = checks.flag("all_levels", all_levels)
        y = None if self._blackbox is None else self._blackbox(self.models[0]._top_inputs())
        parts = [
            model._left_out(None if y is None else y[:, p : p + 1], all_levels)
            for p, model in enumerate(self.models)
        ]
        return tf.concat([mean for mean, _ in parts], 1), tf.concat([var for _, var in parts], 1)

    def log_marginal_likelihood(self) -> tf.Tensor:
        return tf.add_n([model.log_marginal_likelihood() for model in self.models])

    def _predictor(self, general: bool = False) -> SideBySide:
        return SideBySide(tuple(model._predictor(general) for model in self.models))

    def _averaged(self, seed: int, num_draws: int, general: bool) -> SideBySide:
        return SideBySide(tuple(model._averaged(seed, num_draws, general) for model in self.models))

    def _settings(self) -> list[Any]:
        return [variable for model in self.models for variable in model._settings()]


Model = CoKriging | PerOutput


def _noise_columns(noise: Any, t: int, columns: Columns) -> list[Any]:
    """Split known noise [N, P] into columns; a number or [N] serves them all."""
    if noise is None or np.ndim(noise) < 2 or np.shape(noise)[1] == 1:
        return [noise] * columns.output_dim
    what = f"known_noise of level {t}"
    return list(checks.table(noise, what, columns.output_dim, columns.output_names).T)


def _column(tables: list[Table], columns: Columns, p: int, noises: list[Any]) -> Checked:
    """Return the data of output p. All columns share the arrays of inputs, and their names."""
    parts = [table.parts[0] for table in tables]
    return Checked(
        [
            Table(Rows(X, Y[:, p : p + 1], checked_noise(noises[t], len(X), t)))
            for t, (X, Y, _) in enumerate(parts)
        ],
        Columns(columns.input_dim, 1, columns.input_names),
    )


def per_output(
    model_class: Any = CoKrigingGPR,
    data: Data | None = None,
    *arguments: Any,
    **options: Any,
) -> PerOutput:
    """Build `model_class(data, ...)` with separate hyperparameters for each output column.

    `per_output(data)` is short for `per_output(CoKrigingGPR, data)`. Each column gets its own copy
    of the kernels and other arguments. A blackbox returns all columns, and is still called once per
    batch. A level's `known_noise` may be [N, P].
    """
    if not isinstance(model_class, type | Model) and data is None:
        model_class, data = CoKrigingGPR, model_class
    if not (isinstance(model_class, type) and issubclass(model_class, CoKriging)):
        raise TypeError(
            "per_output takes a model class and then its arguments, as in "
            f"per_output(NystromCoKriging, data, 500); got {type(model_class).__name__} first."
        )
    build: Callable[..., CoKriging] = model_class
    tables, columns = checked_tables(data)
    noises = checks.one_each("known_noise", options.pop("known_noise", None), len(tables), "level")
    noises = [_noise_columns(noise, t, columns) for t, noise in enumerate(noises)]
    executor, blackbox, solvers = options.pop("executor", None), None, []
    if issubclass(model_class, BlackboxCoKriging):
        function, *rest = arguments or [options.pop("blackbox", None)]
        blackbox, arguments = Blackbox(function, columns, Workers()), tuple(rest)
        blackbox.workers.executor, solvers = executor, column_blackboxes(blackbox)

    models = []
    with solvers[0].shared if solvers else contextlib.nullcontext():
        for p in range(columns.output_dim):
            column = _column(tables, columns, p, [noise[p] for noise in noises])
            models.append(build(column, *solvers[p : p + 1], *arguments, **copy.deepcopy(options)))
    model = PerOutput(models, columns, blackbox)
    if executor is not None:
        model.executor = executor
    return model
