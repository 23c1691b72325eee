"""The prediction methods, in GPflow's shapes, that models and posteriors have in common.

Inputs and results are in the user's units. `fidelity` picks a level: 0 is the lowest, and the
default is the highest. Every level is predicted from the data of all levels.
"""

from collections.abc import Callable
from typing import Any, Protocol

import gpflow
import numpy as np
import tensorflow as tf

from .._data import checks
from .._data.blackbox import FALLBACK, Blackbox, warn_of_gaps
from .._data.columns import Columns, as_rows
from .._numerics.tracing import no_autograph
from .._posteriors.predictors import Predictor, Query

MeanAndVariance = tuple[tf.Tensor, tf.Tensor]


def _flat(tensor: tf.Tensor) -> tf.Tensor:
    return tensor if tensor.shape.rank == 2 else tf.reshape(tensor, [-1, tensor.shape[-1]])


def _per_batch(
    function: Callable[..., list[tf.Tensor]], shapes: list[Any], X: tf.Tensor, y: tf.Tensor | None
) -> list[tf.Tensor]:
    """Apply a function of [N, D] and [N, P], whose results have `shapes`, along leading axes."""
    if X.shape.rank == 2:
        return function(X, y)
    batch = tf.shape(X)[:-2]
    leading = [tf.reduce_prod(batch), tf.shape(X)[-2]]
    stacks = [tf.reshape(A, [*leading, A.shape[-1]]) for A in (X, X if y is None else y)]
    results = tf.map_fn(
        lambda pair: function(pair[0], None if y is None else pair[1]),
        stacks,
        fn_output_signature=[tf.float64] * len(shapes),
    )
    return [tf.reshape(r, tf.concat([batch, s], 0)) for r, s in zip(results, shapes, strict=True)]


class Source(Protocol):
    """A model or a posterior."""

    _columns: Columns
    _blackbox: Blackbox | None
    num_levels: int

    def _predictor(self) -> Predictor: ...


@no_autograph
def predict_f(
    self: Source,
    Xnew: Any,
    full_cov: bool = False,
    full_output_cov: bool = False,
    *,
    fidelity: int | None = None,
) -> MeanAndVariance:
    """Predict the function at Xnew [..., N, D].

    Returns:
        The mean [..., N, P], and the variance [..., N, P]. With `full_cov` the latter is
        [..., P, N, N], with `full_output_cov` [..., N, P, P], with both [..., N, P, N, P].
    """
    return moments_from(
        self, self._predictor(), Xnew, None, fidelity, False, full_cov, full_output_cov
    )


@no_autograph
def predict_y(
    self: Source,
    Xnew: Any,
    full_cov: bool = False,
    full_output_cov: bool = False,
    *,
    fidelity: int | None = None,
) -> MeanAndVariance:
    """Predict new observations: `predict_f` plus the level's fitted observation noise."""
    return moments_from(
        self, self._predictor(), Xnew, None, fidelity, True, full_cov, full_output_cov
    )


@no_autograph
def predict_f_given_low(
    self: Source,
    Xnew: Any,
    Y_low: Any,
    full_cov: bool = False,
    full_output_cov: bool = False,
    *,
    fidelity: int | None = None,
) -> MeanAndVariance:
    """Like `predict_f`, given also the level-0 values Y_low [..., N, P] at Xnew [..., N, D].

    Each point uses its own value only, so results do not depend on the batch, and `full_cov`
    is the covariance of those per-point errors. Rows of NaN get the plain prediction.
    """
    columns = self._columns
    y = as_rows(Y_low, "Y_low", columns.output_dim, columns.matched_outputs, finite=False)
    if tf.executing_eagerly():
        warn_of_gaps(np.asarray(_flat(y)), "Y_low", FALLBACK)
    return moments_from(
        self, self._predictor(), Xnew, y, fidelity, False, full_cov, full_output_cov
    )


@no_autograph
def predict_mean(self: Source, Xnew: Any, *, fidelity: int | None = None) -> tf.Tensor:
    """Return the mean [..., N, P] alone, in time linear in the number of training rows.

    The mean of an output that is taken by its logarithm needs the variance, and costs as much.
    """
    query = Query(checks.level_index(fidelity, self.num_levels), "none")
    predictor = self._predictor()
    return _pointwise(self, predictor, query, *_arguments(self, predictor, Xnew))[0]


@no_autograph
def predict_interval(
    self: Source,
    Xnew: Any,
    probability: float = 0.95,
    *,
    fidelity: int | None = None,
    noisy: bool = True,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the ends (lower, upper) [..., N, P] of an interval for a run at Xnew [..., N, D].

    They are quantiles, with equal shares beyond each, so they follow a skewed or mixed prediction.
    Without `noisy`, the interval is that of the function, as `predict_f` is to `predict_y`.
    """
    level, noisy = checks.level_index(fidelity, self.num_levels), checks.flag("noisy", noisy)
    query = Query(level, "diagonal", noisy, np.array(checks.probability(probability)))
    predictor = self._predictor()
    lower, upper = _pointwise(self, predictor, query, *_arguments(self, predictor, Xnew))
    return lower, upper


@no_autograph
def predict_f_samples(
    self: Source,
    Xnew: Any,
    num_samples: int | None = None,
    full_cov: bool = True,
    full_output_cov: bool = False,
    *,
    fidelity: int | None = None,
    seed: int | None = None,
) -> tf.Tensor:
    """Draw the function at Xnew [..., N, D]: [..., S, N, P], or [..., N, P] for no count.

    Without `full_cov`, points are drawn independently. Output columns always are. Without a
    `seed`, draws follow TensorFlow's global generator, as GPflow's do.
    """
    query = Query(checks.level_index(fidelity, self.num_levels), "full" if full_cov else "diagonal")
    predictor, count = self._predictor(), 1 if num_samples is None else num_samples
    X, y = _arguments(self, predictor, Xnew)
    if seed is None:
        key = tf.random.uniform([2], maxval=tf.int32.max, dtype=tf.int32)
    else:
        key = tf.constant([seed, 0], tf.int32)

    def draw(X: tf.Tensor, y: tf.Tensor | None) -> list[tf.Tensor]:
        # The batch's number rides along as a last column, to give each batch its own seed.
        own = tf.random.fold_in(key, tf.cast(tf.reduce_sum(X[:1, -1]), tf.int32))
        return [predictor.sample(query, X[:, :-1], y, count, own)]

    number = tf.cumsum(tf.ones_like(_flat(X)[:, 0]))
    numbered = tf.concat([X, tf.reshape(number, tf.shape(X[..., :1]))], axis=-1)
    numbered.set_shape([*X.shape[:-1], X.shape[-1] + 1])
    shape = [count, tf.shape(X)[-2], self._columns.output_dim]
    (samples,) = _per_batch(draw, [shape], numbered, y)
    return samples[..., 0, :, :] if num_samples is None else samples


@no_autograph
def predict_log_density(
    self: Source,
    data: tuple[Any, Any],
    full_cov: bool = False,
    full_output_cov: bool = False,
    *,
    fidelity: int | None = None,
) -> tf.Tensor:
    """Return the log density [..., N] of each row of (X [..., N, D], Y [..., N, P]).

    It is that of the Gaussian with the moments of `predict_y`, or of the log-normal for an output
    that is taken by its logarithm.
    """
    gpflow.utilities.assert_params_false(
        predict_log_density, full_cov=full_cov, full_output_cov=full_output_cov
    )
    Y = as_rows(data[1], "Y", self._columns.output_dim, self._columns.matched_outputs)
    query = Query(checks.level_index(fidelity, self.num_levels), "diagonal", True, gaussian=True)
    predictor = self._predictor()
    mean, variance = _pointwise(self, predictor, query, *_arguments(self, predictor, data[0]))
    _require_same_rows(mean, Y, "Y")
    logged = predictor.logged > 0
    logarithm = tf.math.log(tf.where(logged & (Y > 0), Y, 1.0))
    density = gpflow.logdensities.gaussian(tf.where(logged, logarithm, Y), mean, variance)
    return tf.reduce_sum(tf.where(logged & (Y <= 0), np.float64("-inf"), density - logarithm), -1)


@no_autograph
def predict_level_covariance(
    self: Source, Xnew: Any, fidelity: int, other: int | None = None
) -> tf.Tensor:
    """Return the covariance [..., N, P] of two levels' functions at each row of Xnew.

    `other` defaults to the highest level. A blackbox is not consulted, and a link that is not
    a plain factor is linearised.
    """
    s, t = (checks.level_index(level, self.num_levels) for level in (fidelity, other))
    X = _inputs(self, Xnew)
    return _unflat(self, self._predictor().level_covariance(_flat(X), s, t), X)


def _inputs(self: Source, Xnew: Any) -> tf.Tensor:
    return self._columns.tensor(Xnew, "Xnew")


def _arguments(
    self: Source, predictor: Predictor, Xnew: Any, y: tf.Tensor | None = None
) -> tuple[tf.Tensor, tf.Tensor | None]:
    X = _inputs(self, Xnew)
    if y is not None:
        _require_same_rows(X, y, "Y_low")
    elif self._blackbox is not None:
        y = _unflat(self, self._blackbox(_flat(X)), X)
    if y is not None and tf.executing_eagerly():
        lacking = (np.asarray(_flat(y)) <= 0) & (np.asarray(predictor.logged) > 0)
        warn_of_gaps(
            np.where(lacking, np.nan, 0.0), "The logarithm of the level-0 values", FALLBACK
        )
    return X, y


def _unflat(self: Source, values: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
    outputs = self._columns.output_dim
    if X.shape.rank > 2:
        values = tf.reshape(values, tf.concat([tf.shape(X)[:-1], [outputs]], 0))
    return values if tf.executing_eagerly() else tf.ensure_shape(values, [*X.shape[:-1], outputs])


def _pointwise(
    self: Source, predictor: Predictor, query: Query, X: tf.Tensor, y: tf.Tensor | None
) -> list[tf.Tensor]:
    results = predictor.predict(query, _flat(X), None if y is None else _flat(y))
    return [_unflat(self, result, X) for result in results]


def moments_from(
    self: Source,
    predictor: Predictor,
    Xnew: Any,
    y: tf.Tensor | None,
    fidelity: int | None,
    noisy: bool,
    full_cov: bool,
    full_output_cov: bool,
) -> MeanAndVariance:
    level = checks.level_index(fidelity, self.num_levels)
    query = Query(level, "full" if full_cov else "diagonal", noisy)
    X, y = _arguments(self, predictor, Xnew, y)
    if full_cov:
        n, outputs = tf.shape(X)[-2], self._columns.output_dim
        shapes = [[n, outputs], [outputs, n, n]]
        mean, spread = _per_batch(lambda X, y: predictor.predict(query, X, y), shapes, X, y)
        *batch, rows, _ = X.shape
        mean = tf.ensure_shape(mean, [*batch, rows, outputs])
        spread = tf.ensure_shape(spread, [*batch, outputs, rows, rows])
    else:
        mean, spread = _pointwise(self, predictor, query, X, y)
    if full_output_cov and full_cov:
        identity = tf.eye(self._columns.output_dim, dtype=tf.float64)
        spread = tf.einsum("...pnm,pq->...npmq", spread, identity)
    elif full_output_cov:
        spread = tf.linalg.diag(spread)
    return mean, spread


def _require_same_rows(X: tf.Tensor, Y: tf.Tensor, what: str) -> None:
    if not X.shape[:-1].is_compatible_with(Y.shape[:-1]):
        raise ValueError(
            f"{what} has rows of shape {tuple(Y.shape[:-1])}, but the inputs have "
            f"{tuple(X.shape[:-1])}. Give one row of {what} for each row of inputs."
        )
