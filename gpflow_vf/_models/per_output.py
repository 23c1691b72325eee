"""One model per output column, behind the interface of a single model."""

import contextlib
import copy
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from .._data import checks
from .._data.blackbox import Blackbox
from .._data.columns import Columns, selected
from .._data.tables import (
    Checked,
    Data,
    Rows,
    Table,
    checked_noise,
    checked_rows,
    checked_tables,
    warn_of_failures,
)
from .._fitting.report import FitReport
from .._numerics.progress import progress_bar
from .._numerics.workers import Workers
from .._posteriors.predictors import SideBySide
from . import common, display, predictions
from .cokriging import BlackboxCoKriging, CoKrigingGPR
from .model import CoKriging
from .state import Part, all_or_nothing
from .training import Request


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
        X = self.blackbox.columns.table(X, "X", 0)  # each column's model has written it out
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

    @property
    def kernel(self) -> gpflow.kernels.Kernel:
        """The columns' top-level kernels."""
        return gpflow.kernels.SeparateIndependent([model.kernel for model in self.models])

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

    def _fit(self, request: Request) -> FitReport:
        started, reports = time.perf_counter(), []
        shown = progress_bar(len(self.models), "fit", request.progress)
        with all_or_nothing(self.models), shown as bar:
            for model in self.models:
                reports.append(model._fit(request._replace(progress=False)))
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
        rows = checked_rows(X, Y, None, t, self._columns)
        noises = _noise_columns(known_noise, t, self._columns)
        solver = self.models[0]._blackbox
        once = solver.function.shared if solver else contextlib.nullcontext()  # type: ignore[attr-defined]
        with all_or_nothing(self.models), once:
            for p, model in enumerate(self.models):
                model._add(_column(rows, p, noises[p], t), t)
        warn_of_failures({t: Table(rows)})

    def log_marginal_likelihood(self) -> tf.Tensor:
        return tf.add_n([model.log_marginal_likelihood() for model in self.models])

    def _leaves(self) -> list[Part]:
        return [Part((p,), model) for p, model in enumerate(self.models)]

    def _side_by_side(self, members: Iterable[Any]) -> SideBySide:
        return SideBySide(tuple(members), tuple(columns for columns, _ in self._leaves()))

    def _predictor(self, general: bool = False) -> SideBySide:
        return self._side_by_side(model._predictor(general) for model in self.models)

    def _averaged(self, seed: int, num_draws: int, general: bool) -> SideBySide:
        return self._side_by_side(m._averaged(seed, num_draws, general) for m in self.models)

    def _settings(self) -> list[Any]:
        return [variable for model in self.models for variable in model._settings()]


Model = CoKriging | PerOutput


def _noise_columns(noise: Any, t: int, columns: Columns) -> list[Any]:
    """Split known noise [N, P] into columns; a number or [N] serves them all."""
    if noise is None or np.ndim(noise) < 2 or np.shape(noise)[1] == 1:
        return [noise] * columns.output_dim
    what = f"known_noise of level {t}"
    return list(checks.table(noise, what, columns.output_dim, columns.matched_outputs, gaps=True).T)


def _column(rows: Rows, p: int, noise: Any, t: int) -> Rows:
    """Return the rows of output p. All columns share the array of inputs."""
    Y = rows.Y[:, p : p + 1]
    return Rows(rows.X, Y, checked_noise(noise, Y, t))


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
    tables, columns = checked_tables(data, None, options.pop("categorical", None))
    logs = selected(
        "log_outputs", options.pop("log_outputs", None), columns.output_dim, columns.output_names
    )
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
            rows = (_column(table.parts[0], p, noises[t][p], t) for t, table in enumerate(tables))
            column = Checked(
                list(map(Table, rows)), replace(columns, output_dim=1, output_names=None)
            )
            own = copy.deepcopy(options) | (
                {} if logs is None else {"log_outputs": [0] * (p in logs)}
            )
            models.append(build(column, *solvers[p : p + 1], *arguments, **own))
    model = PerOutput(models, columns, blackbox)
    if executor is not None:
        model.executor = executor
    return model
