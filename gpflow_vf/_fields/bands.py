"""The Gaussian processes of the modes' coefficients: ordinary models, one per band of modes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from tqdm import tqdm

from .._models import encoded, factors, training
from .._models.cokriging import CoKrigingGPR, NystromCoKriging
from .._models.model import CoKriging
from .modes import MOST_MODES, Components
from .runs import Runs

# The modes of a band share hyperparameters. Later ones are rougher, but matter less and less.
_EDGES = (1, 2, 4, 8, 16, 32, MOST_MODES)
# More modes are not worth a fit once all of them together are this share of the squared error.
_SMALL_SHARE = 0.05


class Choices(NamedTuple):
    """The arguments of the constructor and of the last `fit`."""

    log_inputs: tuple[int, ...] | None
    num_base_points: int
    seed: int | None = 0
    search: bool = True


class Effort(NamedTuple):
    """How to fit, and where to show progress."""

    choices: Choices
    bar: tqdm


def left_out(models: tuple[CoKriging, ...], rows: int) -> np.ndarray:
    """Return the mean and variance [2, N, K] of each run's coefficients, from the other runs."""
    # Repeats of an input go together, except where that would cost an update for each input.
    parts = [np.array(m.leave_one_out(all_levels=isinstance(m, CoKrigingGPR))) for m in models]
    return np.concatenate([np.zeros((2, rows, 0)), *parts], axis=2)


@dataclass(frozen=True)
class Bands:
    """The models of the first `count` modes.

    Attributes:
        error: the mean squared norm of a left-out run's error, with the modes that are not kept.
        variance: the mean, over left-out runs, of the sum of the coefficients' variances.
    """

    models: tuple[CoKriging, ...] = ()
    count: int = 0
    error: float = 0.0
    variance: float = 0.0
    converged: bool = True

    @staticmethod
    def fitted(
        runs: Runs, t: int, components: Components, negligible: float, effort: Effort
    ) -> "Bands":
        """Add bands until the rest is `negligible`, or small beside the error of those kept."""
        models: list[CoKriging] = []
        count, error, variance, converged = 0, 0.0, 0.0, True
        for edge in _EDGES:
            Z = components.coefficients[:, count:edge]
            enough = components.rests[count] <= max(_SMALL_SHARE * error, negligible)
            if not Z.size or (enough and models):
                break
            effort.bar.set_postfix_str(f"level {t}, mode {count + 1}", refresh=False)
            effort.bar.update(0)
            model = _model(runs, t, Z, effort.choices)
            converged &= _train(model, effort.choices)
            mean, spread = left_out((model,), len(Z))
            models.append(model)
            count += Z.shape[1]
            error += np.sum((mean - Z) ** 2) / len(Z)
            variance += spread.sum() / len(Z)
        return Bands(tuple(models), count, error + components.rests[count], variance, converged)

    def kernel(self, X: np.ndarray) -> np.ndarray:
        """Return the first band's prior covariance [N, N] at X, centred and with a trace of 1."""
        model = self.models[0]
        process = factors.process_of(model)
        points = process.points(tf.constant(model._dataset.scaling.inputs(X)), 0)
        K = np.asarray(process.covariance(points))
        K = K - K.mean(axis=0) - K.mean(axis=1)[:, None] + K.mean()
        return np.asarray(K / np.trace(K) if np.trace(K) > 0 else 0 * K)


def _model(runs: Runs, t: int, Z: np.ndarray, choices: Choices) -> CoKriging:
    logs = choices.log_inputs and [i for i, d in enumerate(runs.own(t)) if d in choices.log_inputs]
    table: Any = runs.table(t, Z)
    if len(Z) <= choices.num_base_points:
        return CoKrigingGPR(table, log_inputs=logs, log_outputs=())
    return NystromCoKriging(table, choices.num_base_points, log_inputs=logs, log_outputs=())


def _train(model: CoKriging, choices: Choices) -> bool:
    """Fit a band as `fit` would, but as one group and with all runs; say whether that converged.

    A run that is far out in one mode is rarely wrong, and the other modes would still have it.
    """
    encoded.choose_logs(model, choices.search, np.random.default_rng(choices.seed))
    (outcome,) = training.train(
        model, choices.seed, joint=False, progress=False, search=choices.search, discount=False
    )
    return outcome.converged
