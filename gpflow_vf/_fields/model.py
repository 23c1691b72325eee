"""The public model of whole fields."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.special import ndtri

from .._data import checks
from .._data.blackbox import FALLBACK, Blackbox, warn_of_gaps
from .._data.columns import Selection, selected
from .._data.logarithms import require_positive
from .._data.tables import Data
from .._models import common
from .._models.predictions import MeanAndVariance
from .._numerics.progress import progress_bar
from .._numerics.runtime import require_float64, require_threads
from .._numerics.tracing import no_autograph, op_by_op
from .._numerics.workers import Workers
from .._posteriors.chain import Spread
from . import covariances, replay, training
from .bands import Choices, Effort
from .meshes import Mesh, numbers
from .report import FieldLevelReport, FieldReport
from .runs import Runs
from .terms import Part, Stack, Term, root


@dataclass(frozen=True)
class _Flattened:
    """A solver of fields, as a blackbox with a column for each node."""

    function: Callable[[Any], Any]
    mesh: Mesh

    def __call__(self, X: Any) -> Any:
        return self.mesh.filled(self.function(X), "The blackbox's result")


class FieldCoKriging:
    """Co-kriging of whole fields, whose mesh may differ from level to level.

    Each level is a linear map of the field below it, plus modes whose coefficients are Gaussian
    processes. It needs no coordinates and no nested design. Below, `*shape` is the shape of one
    field of the level in question, and results are tensors, differentiable in X.

    Args:
        data: one pair (X [N, D], Y [N, *shape]) per level, coarsest first, of 3 runs or more. X is
            as for `CoKrigingGPR`. A node that is NaN in every run is masked, and predicted as NaN.
            A run with any other NaN has failed, and is left out.
        blackbox: level 0 as a function from an array [N, D] to an array [N, *shape]. It is run at
            the upper levels' inputs, and once for each batch that is predicted. Runs for which it
            returns NaN get the plain prediction.
        categorical: as for `CoKrigingGPR`.
        log_inputs: as for `CoKrigingGPR`.
        num_base_points: a level with more runs than this is fitted by `NystromCoKriging`.
    """

    _blackbox: Blackbox | None

    def __init__(
        self,
        data: Data,
        blackbox: Callable[[Any], Any] | None = None,
        *,
        categorical: Selection = None,
        log_inputs: Selection = None,
        num_base_points: int = 1000,
    ) -> None:
        require_threads()
        require_float64()
        runs = Runs.checked(data, categorical)
        columns = runs.columns
        logs = selected("log_inputs", log_inputs, columns.input_dim, columns.input_names)
        require_positive(dict(enumerate(runs.design.tables)), columns, logs or (), ())
        choices = Choices(logs, checks.positive_integer("num_base_points", num_base_points))
        self._assemble(runs, choices, (), blackbox)
        if self._blackbox is not None:
            upper = [runs.sound_inputs(t) for t in range(1, self.num_levels)]
            self._runs = runs.nested(self._blackbox, np.vstack(upper))

    def _assemble(
        self,
        runs: Runs,
        choices: Choices,
        terms: Sequence[Term],
        solver: Callable[[Any], Any] | None,
    ) -> None:
        self.num_levels, self._columns = len(runs.fields), runs.columns
        self._runs, self._choices, self._terms = runs, choices, tuple(terms)
        self._stacks: dict[int, Stack] = {}
        self._blackbox = None
        if solver is None:
            return
        if not callable(solver):
            raise TypeError(
                "blackbox must be a function from an array [N, D] to the fields of level 0; "
                f"got {type(solver).__name__}."
            )
        if self.num_levels == 1:
            raise ValueError("A blackbox needs two levels or more: it is level 0.")
        mesh = self._mesh(0)
        columns = replace(runs.columns, output_dim=len(mesh.masked))
        self._blackbox = Blackbox(_Flattened(solver, mesh), columns, Workers())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_stacks": {}}

    categories = property(common.categories)

    def fit(
        self, seed: int | None = 0, *, progress: bool | None = None, search: bool = True
    ) -> FieldReport:
        """Find each level's link and modes, and fit their coefficients, coarsest level first.

        A level ignores the one below unless that clearly helps. If the fit fails or is interrupted,
        the model is left as it was. The arguments are those of `CoKrigingGPR.fit`.
        """
        started = time.perf_counter()
        choices = self._choices._replace(seed=seed, search=checks.flag("search", search))
        levels = self._refit(self._runs, choices, 0, progress)
        return FieldReport(tuple(levels), time.perf_counter() - started)

    def update(self, X: Any, Y: Any, fidelity: int | None = None) -> None:
        """Add runs X [N, D], Y [N, *shape] to a level, by default the highest.

        New runs change the modes, so a fitted model is fitted again, as it last was, from the
        lowest level that gained a run.
        """
        t = checks.level_index(fidelity, self.num_levels)
        runs = self._runs.updated(X, Y, t)
        logs = self._choices.log_inputs or ()
        require_positive({t: runs.design.tables[t]}, self._columns, logs, ())
        if self._blackbox is not None and t:
            new = runs.sound_inputs(t)[len(self._runs.fields[t].sound) :]
            runs = runs.nested(self._blackbox, new) if len(new) else runs
        pairs = enumerate(zip(runs.fields, self._runs.fields, strict=True))
        grown = [s for s, (now, before) in pairs if len(now.sound) > len(before.sound)]
        if self._terms and grown:
            self._refit(runs, self._choices, grown[0], None)
        self._runs = runs

    def _refit(
        self, runs: Runs, choices: Choices, first: int, progress: bool | None
    ) -> list[FieldLevelReport]:
        require_threads()
        terms, reports = list(self._terms[:first]), []
        with op_by_op(), progress_bar(self.num_levels - first, "fit", progress) as bar:
            while len(terms) < self.num_levels:
                term, report = training.fit_level(runs, terms, Effort(choices, bar))
                terms.append(term)
                reports.append(report)
                bar.update()
        self._runs, self._choices, self._terms, self._stacks = runs, choices, tuple(terms), {}
        return reports

    @no_autograph
    def predict_f(
        self,
        Xnew: Any,
        full_cov: bool = False,
        full_output_cov: bool = False,
        *,
        fidelity: int | None = None,
    ) -> MeanAndVariance:
        """Predict the fields at Xnew [N, D]. The variance includes what modes and links miss.

        Returns:
            The mean [N, *shape], and the variance [N, *shape]. With `full_cov` the latter is
            [*shape, N, N], with `full_output_cov` [N, *shape, *shape], and with both
            [N, *shape, N, *shape].
        """
        return self._moments(self._inputs(Xnew), None, fidelity, full_cov, full_output_cov)

    @no_autograph
    def predict_y(
        self,
        Xnew: Any,
        full_cov: bool = False,
        full_output_cov: bool = False,
        *,
        fidelity: int | None = None,
    ) -> MeanAndVariance:
        """Return `predict_f`, which has any noise among what the modes leave out."""
        return self.predict_f(Xnew, full_cov, full_output_cov, fidelity=fidelity)

    @no_autograph
    def predict_f_given_low(
        self,
        Xnew: Any,
        Y_low: Any,
        full_cov: bool = False,
        full_output_cov: bool = False,
        *,
        fidelity: int | None = None,
    ) -> MeanAndVariance:
        """Like `predict_f`, given also the coarse fields Y_low [N, *shape] at Xnew [N, D].

        They are taken as those of the lowest level that has their shape. Runs with NaN get the
        plain prediction.
        """
        X, t = self._inputs(Xnew), checks.level_index(fidelity, self.num_levels)
        Y_low = Y_low if hasattr(Y_low, "shape") else numbers(Y_low, "Y_low")
        s = next((s for s in range(t) if self._mesh(s).shape == tuple(Y_low.shape[1:])), 0)
        Y = tf.convert_to_tensor(self._mesh(s).filled(Y_low, "Y_low"))
        if not X.shape[:1].is_compatible_with(Y.shape[:1]):
            raise ValueError(
                f"Y_low has {Y.shape[0]} fields, but Xnew has {X.shape[0]} rows. Give one field "
                "for each row."
            )
        if tf.executing_eagerly():
            warn_of_gaps(Y.numpy(), "Y_low", FALLBACK)
        return self._moments(X, {s: Y}, t, full_cov, full_output_cov)

    @no_autograph
    def predict_mean(self, Xnew: Any, *, fidelity: int | None = None) -> tf.Tensor:
        """Return the mean [N, *shape] alone."""
        t = checks.level_index(fidelity, self.num_levels)
        stack = self._stack(t)
        return self._mesh(t).shaped(stack.mean(self._parts(stack, self._inputs(Xnew), "none")))

    @no_autograph
    def predict_interval(
        self, Xnew: Any, probability: float = 0.95, *, fidelity: int | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the ends (lower, upper) [N, *shape] of a Gaussian interval for each node."""
        probability = checks.probability(probability)
        return interval(*self.predict_f(Xnew, fidelity=fidelity), probability)

    @no_autograph
    def predict_f_samples(
        self,
        Xnew: Any,
        num_samples: int | None = None,
        full_cov: bool = True,
        *,
        fidelity: int | None = None,
        seed: int | None = None,
    ) -> tf.Tensor:
        """Draw whole fields at Xnew [N, D]: [S, N, *shape], or [N, *shape] for no count.

        The nodes of a field are always drawn together; without `full_cov`, the rows of Xnew are
        independent. Without a `seed`, draws follow TensorFlow's global generator.
        """
        X, t = self._inputs(Xnew), checks.level_index(fidelity, self.num_levels)
        count = 1 if num_samples is None else checks.positive_integer("num_samples", num_samples)
        stack = self._stack(t)
        covariances.require_room_for_samples(stack, X.shape[0], count, full_cov)
        if seed is None:
            key = tf.random.uniform([2], maxval=tf.int32.max, dtype=tf.int32)
        else:
            key = tf.constant([seed, 0], tf.int32)
        parts = self._parts(stack, X, "full" if full_cov else "diagonal")
        samples = self._mesh(t).shaped(stack.mean(parts) + stack.deviations(parts, count, key))
        return samples[0] if num_samples is None else samples

    def leave_one_out(self, *, all_levels: bool = False) -> MeanAndVariance:
        """Predict each top-level run from the others, with the present hyperparameters.

        The link is learnt again without the run, or without an eighth of the runs if there are
        more than eight. Repeats of an input are left out together, except at a level of more than
        `num_base_points` runs. The modes and the mean field stay, which flatters a few runs.

        Args:
            all_levels: also leave out the lower levels' runs at that input, as a new input has
                none. Those that a blackbox would supply stay.

        Returns:
            The mean [N, *shape] and the variance [N, *shape].
        """
        top = self.num_levels - 1
        blind = int(self._blackbox is not None) if checks.flag("all_levels", all_levels) else top
        stack, mesh = self._stack(top), self._mesh(top)
        with op_by_op():
            parts = replay.parts_at(self._runs, self._terms, stack, self._runs.inputs[top], blind)
        return mesh.shaped(stack.mean(parts)), mesh.shaped(stack.variance(parts))

    def _mesh(self, t: int) -> Mesh:
        return self._runs.fields[t].mesh

    def _stack(self, t: int) -> Stack:
        if not self._terms:
            raise RuntimeError(
                "A FieldCoKriging has no modes until it is fitted. Call fit() first."
            )
        if t not in self._stacks:
            with tf.init_scope():
                self._stacks[t] = replay.stack_of(self._runs, self._terms[: t + 1])
        return self._stacks[t]

    def _inputs(self, Xnew: Any) -> tf.Tensor:
        X = self._columns.tensor(Xnew, "Xnew")
        if X.shape.rank != 2:
            raise ValueError(
                f"Xnew has the shape {tuple(X.shape)}, but fields are predicted at a plain table "
                f"[rows, {X.shape[-1]}]. Reshape it."
            )
        return X

    def _parts(
        self, stack: Stack, X: tf.Tensor, spread: Spread, given: dict[int, tf.Tensor] | None = None
    ) -> list[Part]:
        if given is None and self._blackbox is not None and stack.stages[0].level == 0:
            given = {0: self._blackbox(X)}
        # Tracing a graph for every band would delay the first call by many seconds.
        with op_by_op():
            return stack.parts(X, spread, given or {})

    def _moments(
        self,
        X: tf.Tensor,
        given: dict[int, tf.Tensor] | None,
        fidelity: int | None,
        full_cov: bool,
        full_output_cov: bool,
    ) -> MeanAndVariance:
        t = checks.level_index(fidelity, self.num_levels)
        stack, mesh = self._stack(t), self._mesh(t)
        covariances.require_room(stack, X.shape[0], full_cov, full_output_cov)
        parts = self._parts(stack, X, "full" if full_cov else "diagonal", given)
        spread = covariances.of(stack, parts, mesh, full_cov, full_output_cov)
        return mesh.shaped(stack.mean(parts)), spread


def interval(mean: tf.Tensor, variance: tf.Tensor, probability: float) -> MeanAndVariance:
    """Return the ends of the central Gaussian interval that holds `probability`."""
    reach = root(variance) * ndtri((1 + probability) / 2)
    return mean - reach, mean + reach
