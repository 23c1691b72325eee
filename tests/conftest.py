import os

import pytest

# The tests run in parallel on small matrices, where BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def untraced():
    """Predict op by op. Where a test is about what is fitted, each new form would cost a graph."""
    from gpflow_vf._numerics.tracing import op_by_op  # only after the settings above

    with op_by_op():
        yield
