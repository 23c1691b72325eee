"""Work spread over a real Dask cluster gives the serial result."""

import os

import numpy as np
import pytest

from ..cases import all_close, close, inputs, make_data, pair

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=0,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.fixture(params=["client", "get_executor"])
def executor(client, request):
    return client if request.param == "client" else client.get_executor()


@pytest.mark.parametrize("kind", ["all-nystrom", "joint"])
def test_nystrom_pass(client, executor, kind):
    data, X, before = make_data(rows=(400, 12)), inputs(5), tasks_done(client)
    serial = pair(kind, data, chunk_size=16)[0]
    spread = pair(kind, data, chunk_size=16, executor=executor)[0]
    close(spread.log_marginal_likelihood(), serial.log_marginal_likelihood(), 1e-10)
    all_close(spread.predict_f(X), serial.predict_f(X), 1e-10)
    assert tasks_done(client) - before > 2


def test_blackbox_calls(client, executor, tmp_path):
    def blackbox(X):
        (tmp_path / str(os.getpid())).touch()
        return np.sin(5 * X[:, :1] + 3 * X[:, 1:])

    X = inputs(70)
    expected = pair(blackbox=blackbox)[0].predict_f(X)
    model = pair(blackbox=blackbox, executor=executor)[0]
    (tmp_path / str(os.getpid())).unlink()
    all_close(model.predict_f(X), expected, 1e-10)
    callers = {int(path.name) for path in tmp_path.iterdir()}
    assert callers
    assert callers <= set(client.run(os.getpid).values())


def test_equal_rows_are_each_run(executor):
    def blackbox(X):
        return np.random.default_rng().random(len(X))

    model = pair(blackbox=blackbox, nest=False, executor=executor)[0]
    assert len(np.unique(model.predict_mean(np.full((6, 2), 0.5)).numpy().round(10))) == 6


def test_an_error_on_a_worker_reaches_the_caller(executor):
    def blackbox(X):
        raise RuntimeError("no licence")

    model = pair(blackbox=blackbox, nest=False, executor=executor)[0]
    with pytest.raises(RuntimeError, match="no licence") as caught:
        model.predict_f(inputs(2))
    assert "The blackbox raised this" in caught.value.__notes__[0]
