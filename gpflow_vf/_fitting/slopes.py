"""How much of a link's slope carries the doubt about the level below into predictions.

That doubt is added to a prediction, but the rows are conditioned on without it. Where they lie
beyond the cheap rows, the kernel has fitted the same doubt already, and a prediction at a row's own
input would be less sure than one without that row. So the slopes shrink until the rows allow them.
"""

import numpy as np
import tensorflow as tf
from scipy.stats import norm

from .._posteriors.moments import Conditioned, moments
from .likelihood import Likelihood
from .staged import FEW_ROWS

_SHARES = 2.0 ** -np.arange(0, 30, 0.5)
_EVIDENCE = 2.0  # nats by which the rows must prefer a smaller share


def share_of_slopes(gp: Conditioned, t: int, loss: Likelihood, z: np.ndarray) -> float:
    """Return the largest share that suits the leave-one-out errors of level t's fit at z.

    `gp` has the slopes in full.
    """
    if all(level._link is None for level in gp.process.levels[: t + 1]):
        return 1.0
    some = slice(None, None, -(-len(loss.sample) // FEW_ROWS))
    errors, variances = (part[some].ravel() for part in loss.left_out(z))  # links have one output
    at_rows = moments(gp, tf.constant(loss.sample.rows.X[some]), t, None, "diagonal")[1]
    added = np.maximum(np.asarray(at_rows).ravel() - variances, 0.0)
    spreads = np.sqrt(variances + _SHARES[:, None] ** 2 * added)
    density = norm.logpdf(errors, scale=spreads).sum(axis=1)
    return float(_SHARES[np.argmax(density >= density.max() - _EVIDENCE)])
