"""The process in which a Nystrom level's neighbours stand in for its own term.

Once level t is conditioned on its rows, all that follows sees, in the place of d_t,

    (1 - w) d_t + w (m + e),

where m(x) is the neighbours' prediction, e their error, independent from input to input, and w(x)
the trust in them. That is a GP again, so blocks, ensembles and the last row need no other case.
In the likelihood, the level's own rows still count by their Nystrom density.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import tensorflow as tf

from .._prior.process import Points, Process
from .neighbours import Local, Neighbours

# `Points.lower`: what is computed once per input and then travels with it. Key t holds the input of
# level t's link, and key ~t the packed `Local` of level t. Without the latter, d_t is meant as it
# was, which is what its base points observe.
Carried = dict[int, tf.Tensor]


def locals_of(a: Points) -> dict[int, Local]:
    """Return the `Local` of each term of `a` that has one."""
    return {t: Local.of(a.lower[~t]) for t in a.weights if ~t in a.lower}


def _faded(a: Points) -> Points:
    """Return the part (1 - w) d_t of each term."""
    faded = {t: a.weight(t) * (1 - local.trust) for t, local in locals_of(a).items()}
    return replace(a, weights={**a.weights, **faded})


@dataclass(frozen=True)
class Refined(Process):
    """A process with the `neighbours` of some levels."""

    neighbours: dict[int, Neighbours]

    def local(self, X: tf.Tensor, t: int, lower: Carried) -> tf.Tensor:
        """Return the packed `Local` of d_t at X."""
        near, own = self.neighbours[t], Points(X, {t: None}, lower=lower)

        def found() -> tf.Tensor:
            local = near.at(self.inputs(own, t))
            trend = self.mean(own) + tf.matmul(self.covariance(near.base, own), near.alpha, True)
            return local._replace(mean=local.mean + near.tuning.trend * trend).packed()

        width = 3 + self.output_dim
        none = tf.zeros([tf.shape(X)[0], width], tf.float64)
        return tf.ensure_shape(tf.cond(near.tuning.count > 0, found, lambda: none), [None, width])

    def points(self, X: tf.Tensor, t: int, lower: Carried | None = None) -> Points:
        points = super().points(X, t, lower)
        carried = {key: value for key, value in (lower or {}).items() if key < 0}
        return replace(points, lower={**points.lower, **carried})

    def mean(self, a: Points) -> tf.Tensor:
        mean = super().mean(_faded(a))
        for t, local in locals_of(a).items():
            mean += (a.weight(t) * local.trust)[:, None] * local.mean
        return mean

    def _errors(self, a: Points, b: Points) -> Iterable[tuple[int, tf.Tensor]]:
        """Yield each level whose w e is in both, with its variance [N] at the inputs of `a`."""
        for t, local in locals_of(a).items():
            if t in b.weights and ~t in b.lower:
                shared = self.levels[t].shared * float(t < min(a.nuggets, b.nuggets))
                yield t, local.trust**2 * (local.variance + shared * local.noise)

    def paired_covariance(self, a: Points, b: Points) -> tf.Tensor:
        total = super().paired_covariance(_faded(a), _faded(b))
        for t, variance in self._errors(a, b):
            total += a.weight(t) * variance * b.weight(t)
        return total

    def covariance(self, a: Points, b: Points | None = None) -> tf.Tensor | None:
        total = super().covariance(_faded(a), None if b is None else _faded(b))
        b = a if b is None else b
        for t, variance in self._errors(a, b):
            equal = tf.cast(self.coincide(a.X, b.X, t), tf.float64)
            total += (a.weight(t) * variance)[:, None] * equal * b.weight(t)
        return total

    def slope(self, a: Points, alpha: tf.Tensor, X: tf.Tensor, u: tf.Tensor, t: int) -> tf.Tensor:
        # Only d_t has u as an input, and a level with a link always keeps its trend.
        alpha *= _faded(a).weight(t)[:, None]
        return super().slope(replace(a, lower={t: a.lower[t]}), alpha, X, u, t)


def neighbours_of(process: Process) -> dict[int, Neighbours]:
    """Return the neighbours of each level that has any."""
    return process.neighbours if isinstance(process, Refined) else {}


def with_neighbours(process: Process, neighbours: dict[int, Neighbours]) -> Process:
    """Return the process with just those neighbours."""
    prior = {field.name: getattr(process, field.name) for field in fields(Process)}
    return Refined(**prior, neighbours=neighbours) if neighbours else Process(**prior)


def located(process: Process, a: Points, levels: Iterable[int]) -> Points:
    """Ask the neighbours of those levels about the inputs of `a`, unless that has been done."""
    if not isinstance(process, Refined):
        return a
    missing = [t for t in levels if t in process.neighbours and ~t not in a.lower]
    return replace(a, lower={**a.lower, **{~t: process.local(a.X, t, a.lower) for t in missing}})


def noise_at(process: Process, a: Points, t: int) -> tf.Tensor:
    """Return the noise variance, [] or [N], of level t at the inputs of `a`."""
    noise = process.levels[t].noise_variance
    if ~t not in a.lower:
        return noise
    local = Local.of(a.lower[~t])
    return (1 - local.trust) ** 2 * noise + local.trust**2 * local.noise


def local_gain(process: Process, target: Points, t: int) -> tf.Tensor:
    """Return what one more row of level t at each input takes from the target's mean variance [N].

    No covariance shows this, as e is independent from input to input. Each of a level's n sites
    settles e on about one nth of the domain, and so would the new row.
    """
    local = locals_of(target).get(t)
    if local is None:
        return tf.zeros_like(target.X[:, 0])
    settled = tf.math.divide_no_nan(local.variance**2, local.variance + local.noise)
    return (
        (target.weight(t) * local.trust) ** 2 * settled / len(neighbours_of(process)[t].residuals)
    )
