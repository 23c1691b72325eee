"""States of the process in which the package cannot work, reported before they do harm.

`import gpflow_vf` imports this file, which therefore must not load TensorFlow.
"""

import os
import sys

_threads_lost = False


def runtime_started() -> bool:
    """Say whether TensorFlow has started its threads, without loading it."""
    if "tensorflow" not in sys.modules:
        return False
    from . import tensorflow_private

    return tensorflow_private.runtime_started()


def _after_fork() -> None:
    global _threads_lost
    _threads_lost = runtime_started()


if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(after_in_child=_after_fork)


def require_threads() -> None:
    """Refuse to compute in a process that was forked from one in which TensorFlow had run.

    The child has TensorFlow's thread pools without their threads, so any graph, and any operation
    large enough to be split, would wait for ever. A fork before the first operation is harmless.
    """
    if _threads_lost:
        raise RuntimeError(
            "This process was forked after TensorFlow had started, whose threads do not survive a "
            "fork, so it would hang. Spawn the workers instead, as in "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or use threads."
        )


def require_float64() -> None:
    """Refuse to build a model while GPflow makes its parameters in another precision."""
    import gpflow
    import numpy as np

    default = np.dtype(gpflow.default_float())
    if default != np.float64:
        raise TypeError(
            f"GPflow's default_float is {default}, but gpflow_vf needs float64: the covariances of "
            "smooth functions do not factorise in less. Call "
            "gpflow.config.set_default_float(np.float64), or build the model and its kernels "
            "within gpflow.config.as_context(gpflow.config.Config(float=np.float64))."
        )
