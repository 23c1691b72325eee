"""The state of a model: its levels and rows, and factors that are never stale."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._data.blackbox import Blackbox
from .._data.dataset import Dataset
from .._numerics.linalg import values_only
from .._numerics.tracing import no_autograph
from .._numerics.tree import flatten, snapshot
from .._numerics.workers import Workers
from .._posteriors import conditioning
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Plan, Step
from .._posteriors.predictors import Single
from .._prior.construction import data_sizes
from .._prior.process import Level, Process
from .likelihood import TopNoise
from .options import Options
from .surrogate import Surrogate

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


class Factored(Surrogate):
    """Turns hyperparameters and rows into factors, and keeps those until either changes."""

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
        self.likelihood = TopNoise(levels[-1])
        self._columns, self._blackbox = dataset.columns, blackbox
        self._state = _State(dataset, options, workers)
        self._revision = tf.Variable(0.0, dtype=tf.float64, trainable=False)
        self._base_points: list[Any] = [None] * (1 if options.joint else len(levels))
        for i, Z in enumerate(base_points or ()):
            self._set_base_points(i, Z)
        self._fill_base_points()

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

    def _require_live(self, action: str) -> None:
        if not isinstance(self._revision, tf.Variable):
            raise ValueError(
                f"A frozen model cannot {action}. Use the model that it was frozen from."
            )

    def _process(self) -> Process:
        columns = self._columns
        return Process(
            tuple(self.levels), columns.input_dim, columns.output_dim, self._state.options.backend
        )

    def _plan(self) -> Plan:
        return self._state.options.plan(self._state.dataset, self.executor)

    def _steps(self, plan: Plan | None = None) -> list[Step]:
        plan = plan or self._plan()
        if self._state.options.joint:
            return [plan.joint_step(self._base_points[0])]
        return plan.layered_steps(self._base_points)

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


@contextlib.contextmanager
def all_or_nothing(models: Sequence[Factored]) -> Iterator[None]:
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
