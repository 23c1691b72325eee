"""Draws of the top level's hyperparameters from their posterior."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._numerics import linalg
from .._numerics.tracing import Traced
from .._prior.process import Level
from .conditional import Sample, conditional
from .coordinates import Decoder
from .descent import whitening
from .search import Search

# With more rows than this the posterior is close to Gaussian, and a chain would be slow.
MOST_ROWS_FOR_MCMC = 300
_WARM_UP = 150
_THINNING = 8
_LEAPFROG_STEPS = 8


def _hamiltonian_chain(
    decoder: Decoder,
    sample: Sample,
    count: int,
    mode: tf.Tensor,
    spread: tf.Tensor,
    seed: tf.Tensor,
) -> tf.Tensor:
    def log_posterior(u: tf.Tensor) -> tf.Tensor:
        level, log_prior = decoder(mode + tf.linalg.matvec(spread, u), jacobian=True)
        K, R, _ = conditional(level, sample)
        # A diverging trajectory is rejected anyway; this keeps TensorFlow from logging each one.
        sound = tf.reduce_all(tf.abs(u) < 30) & tf.reduce_all(tf.math.is_finite(K))
        L = tf.linalg.cholesky(tf.where(sound, K, tf.eye(tf.shape(K)[0], dtype=tf.float64)))
        value = linalg.whitened_density(L, tf.linalg.triangular_solve(L, R)) + log_prior
        return tf.ensure_shape(tf.where(sound & tf.math.is_finite(value), value, -np.inf), [])

    size = decoder.slots[-1].stop
    hmc = tfp.mcmc.HamiltonianMonteCarlo(
        log_posterior, tf.constant(0.2, tf.float64), _LEAPFROG_STEPS
    )
    return tfp.mcmc.sample_chain(
        num_results=count,
        current_state=tf.zeros(size, tf.float64),
        kernel=tfp.mcmc.DualAveragingStepSizeAdaptation(
            hmc, _WARM_UP, tf.constant(0.75, tf.float64)
        ),
        num_burnin_steps=_WARM_UP,
        num_steps_between_results=_THINNING - 1,
        trace_fn=None,
        seed=seed,
    )


def draw_levels(search: Search, sample: Sample, count: int, seed: int) -> Sequence[Level]:
    """Return `count` versions of the level, by HMC in coordinates whitened at the mode."""
    coordinates = search.coordinates
    if any(p.prior is None for p in coordinates.parameters):
        raise ValueError(
            "Averaging needs a prior on every trainable parameter of the top level. Build the "
            "model with priors='default', or give those parameters priors, or fix them. A kernel "
            "or likelihood that is assigned after construction gets no default priors."
        )
    loss = search.loss(sample)
    mode = search.polish(loss, coordinates.read(), 1e-3, 200).z
    draws = np.zeros((count, 0))
    if coordinates.size:
        spread = whitening(loss.with_gradient, mode, search.groups)
        if len(sample.rows.X) <= MOST_ROWS_FOR_MCMC:
            chain = Traced(_hamiltonian_chain, coordinates.decoder, sample, count)
            whitened = chain(mode, spread, tf.constant([seed, 0], tf.int32)).numpy()
        else:
            whitened = (
                tfp.distributions.Normal(np.float64(0), 1)
                .sample([count, len(mode)], [seed, 0])
                .numpy()
            )
        draws = mode + whitened @ spread.T
    levels = [coordinates.decoder(tf.constant(z))[0] for z in draws]
    for level, z in zip(levels, draws, strict=True):
        level.noise_variance += np.nan_to_num(loss.value(z).floor)
    return levels
