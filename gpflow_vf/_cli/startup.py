"""Load TensorFlow without its start-up lines. For programs only: it changes the process."""

import logging
import os
import sys
import tempfile


def load_tensorflow_quietly() -> None:
    """Import and start TensorFlow. What it printed is shown only if that fails."""
    if "tensorflow" in sys.modules or os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0":
        return
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # The first lines ignore that setting, and C++ writes them straight to the descriptor.
    sys.stderr.flush()
    stderr = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            import gpflow  # noqa: F401
            import tensorflow as tf

            tf.zeros(1).numpy()  # looks for GPUs
        except Exception:
            held.seek(0)
            os.write(stderr, held.read())
            raise
        finally:
            sys.stderr.flush()
            os.dup2(stderr, 2)
            os.close(stderr)
    for name in ("tensorflow", "absl"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # an interrupt makes it log pages
