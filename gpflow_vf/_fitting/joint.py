"""Refining all levels together on the model's whole training loss."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize
import tensorflow as tf

from .._posteriors.conditioning import Step, log_likelihood
from .._prior.process import Process
from .coordinates import Coordinates
from .newton import inverse_root
from .staged import Outcome

_EVALUATIONS = 200


def _frame(at: Coordinates, outcomes: Sequence[Outcome]) -> np.ndarray:
    """Return steps [Z, Z] of like effect on the loss, from each level's own curvature."""
    H = np.eye(at.size)
    for outcome in outcomes:
        space, solved = outcome.loss.space, outcome.loss.solved(outcome.z)
        if solved.L is None:
            continue
        H[(at.of(space.constant),) * 2] = solved.precisions[0]
        free = [p for p in space.at.parameters if len(at.of(p))]
        here, there = at.of(*free), space.at.of(*free)
        H[np.ix_(here, here)] = outcome.loss.expansion(outcome.z).curvature[np.ix_(there, there)]
    return inverse_root(H)


def refine(process: Process, steps: Sequence[Step], outcomes: Sequence[Outcome]) -> bool:
    """Assign the parameters of `process` their joint optimum nearby; say whether it converged."""
    unlinked = [o.loss.space.level.rho for o in outcomes if o.loss.form.link is None]
    at = Coordinates(process, held=unlinked)
    if not at.size:
        return True
    origin, frame = at.read(), _frame(at, outcomes)
    best = (np.inf, origin)

    # Eager, since a graph would hold the data and could not be shared with any other model.
    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        z = tf.constant(origin + frame @ u)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(z)
            value = -(log_likelihood(at.decoder(z), steps) + at.decoder.log_prior(z))
        slope = np.asarray(tf.convert_to_tensor(tape.gradient(value, z, None, "zero"))) @ frame
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return best[0] + 1 + u @ u, 2 * u  # a rise, so that the line search backs off
        best = min(best, (float(value), z.numpy()), key=lambda pair: pair[0])
        return float(value), slope

    options = {"maxfun": _EVALUATIONS, "gtol": 1e-2, "maxls": 8}
    result = scipy.optimize.minimize(loss, 0 * origin, method="L-BFGS-B", jac=True, options=options)
    at.write(best[1])
    return bool(result.nfev < _EVALUATIONS)
