"""GPflow's posterior interface over a predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gpflow
import tensorflow as tf
from gpflow.posteriors import AbstractPosterior, PrecomputeCacheType, PrecomputedValue

from .._data.checks import warn
from .._numerics.tracing import no_autograph
from .._numerics.tree import flatten, in_variables, unflatten
from .._posteriors.predictors import Predictor
from . import predictions
from .predictions import MeanAndVariance


@dataclass
class _Held:
    """Keeps TensorFlow's tracking and GPflow's summaries out of the predictor."""

    compute: Callable[[bool], Predictor]
    predictor: Predictor | None = None


def _cache_type(value: PrecomputeCacheType | str | None) -> PrecomputeCacheType:
    try:
        return PrecomputeCacheType(value.lower() if isinstance(value, str) else value or "nocache")
    except ValueError:
        raise ValueError(
            f"precompute_cache must be 'tensor', 'variable' or 'nocache'; got {value!r}."
        ) from None


class Posterior(AbstractPosterior):
    """Predictions from cached Cholesky factors; get one from `model.posterior()`.

    It keeps the hyperparameters and data that it was computed from until `update_cache()`. With the
    cache type "variable", a `tf.function` traced before `update_cache()` follows the update.
    """

    predict_f = predictions.predict_f
    predict_y = predictions.predict_y
    predict_f_given_low = predictions.predict_f_given_low
    predict_mean = predictions.predict_mean
    predict_interval = predictions.predict_interval
    predict_f_samples = predictions.predict_f_samples
    predict_log_density = predictions.predict_log_density
    predict_level_covariance = predictions.predict_level_covariance

    def __init__(
        self,
        model: Any,
        compute: Callable[[bool], Predictor],
        precompute_cache: PrecomputeCacheType | str | None,
    ) -> None:
        """`compute(general)` is as a model's `_predictor`."""
        gpflow.Module.__init__(self)
        self.model = model
        self.num_levels, self._columns = model.num_levels, model._columns
        self._blackbox = model._blackbox
        self._held = _Held(compute)
        self.mean_function = None  # it is part of the predictor
        self.cache: tuple[Any, ...] | None = None
        self.update_cache(_cache_type(precompute_cache))

    @property
    def kernel(self) -> gpflow.kernels.Kernel:
        """The model's live top-level kernel; cached predictions use a snapshot of it."""
        return self.model.kernel

    @property
    def X_data(self) -> tf.Tensor:
        """The model's inputs [N, D + 1], with the level as last column."""
        return self.model.data[0]

    @no_autograph
    def update_cache(self, precompute_cache: PrecomputeCacheType | str | None = None) -> None:
        """Catch up with the model's hyperparameters and data, keeping the cache type by default."""
        if precompute_cache is not None:
            self._precompute_cache = _cache_type(precompute_cache)
        held = self._held
        if self._precompute_cache is PrecomputeCacheType.NOCACHE:
            held.predictor, self.cache = None, None
        elif self._precompute_cache is PrecomputeCacheType.TENSOR:
            held.predictor = held.compute(False)
            self.cache = tuple(flatten(held.predictor)[0])
        else:
            self._store_in_variables(held.compute(True))

    def _store_in_variables(self, predictor: Predictor) -> None:
        leaves, structure = flatten(predictor)
        if self.cache is not None and isinstance(self.cache[0], tf.Variable):
            pairs = list(zip(self.cache, leaves, strict=False))
            if structure == flatten(self._held.predictor)[1] and all(
                variable.shape.is_compatible_with(leaf.shape) for variable, leaf in pairs
            ):
                for variable, leaf in pairs:
                    variable.assign(leaf)
                return
            warn(
                "The model has changed its form (its blocks or kernels), so the cache is in new "
                "variables. Trace again any tf.function that uses this posterior.",
            )
        self._held.predictor, self.cache = in_variables(predictor)

    @no_autograph
    def fused_predict_f(
        self,
        Xnew: Any,
        full_cov: bool = False,
        full_output_cov: bool = False,
        *,
        fidelity: int | None = None,
    ) -> MeanAndVariance:
        """Like `predict_f`, but from the model as it is now and not from the cache."""
        live = self._held.compute(False)
        return predictions.moments_from(
            self, live, Xnew, None, fidelity, False, full_cov, full_output_cov
        )

    def _predictor(self) -> Predictor:
        if self._held.predictor is None:
            raise ValueError(
                "Cache has not been precomputed yet. Call update_cache('tensor') first, or use "
                "fused_predict_f."
            )
        return self._held.predictor

    # GPflow's hooks, for generic code that manages the cache itself.

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        leaves = map(tf.convert_to_tensor, flatten(self._held.compute(False))[0])
        return tuple(PrecomputedValue(leaf, (True,) * leaf.shape.rank) for leaf in leaves)

    def _conditional_fused(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        return self.fused_predict_f(Xnew, full_cov, full_output_cov)

    def _conditional_with_precompute(
        self,
        cache: tuple[Any, ...],
        Xnew: Any,
        full_cov: bool = False,
        full_output_cov: bool = False,
    ) -> MeanAndVariance:
        predictor = unflatten(flatten(self._predictor())[1], cache)
        return predictions.moments_from(
            self, predictor, Xnew, None, None, False, full_cov, full_output_cov
        )
