"""What the blackbox and the Nystrom pass ask of an executor."""

from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

from gpflow_vf._numerics.workers import map_tasks

from ..toy import X_TEST, build, low, sample


class AtOnce:
    """Has `submit` alone, and runs each task before any result is read."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


class FirstFails:
    """Fails its first task and starts no other."""

    def __init__(self, error):
        self.error, self.futures = error, []

    def submit(self, function, *arguments):
        self.futures.append(Future())
        if len(self.futures) == 1:
            self.futures[0].set_exception(self.error)
        return self.futures[-1]


def spread(kind, executor):
    """A model whose prediction at X_TEST makes several tasks."""
    options = {"nest": False} if kind == "blackbox" else {"chunk_size": 2}
    return build(kind, sample(sizes=(60, 12)), executor=executor, **options)


@pytest.mark.parametrize("kind", ["blackbox", "nystrom"])
def test_submit_is_enough(kind):
    expected = spread(kind, None).predict_mean(X_TEST)
    assert_array_equal(spread(kind, AtOnce()).predict_mean(X_TEST), expected)


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("kind", ["blackbox", "nystrom"])
def test_an_error_cancels_the_rest_and_does_not_blame_the_solver(kind, error):
    executor = FirstFails(error("worker lost"))
    with pytest.raises(error, match="worker lost") as caught:
        spread(kind, executor).predict_mean(X_TEST)
    assert {future.cancelled() for future in executor.futures[1:]} == {True}
    assert not hasattr(caught.value, "__notes__")


def test_items_are_read_a_window_ahead():
    items = iter(range(10))
    assert next(map_tasks(AtOnce(), str, items, window=2)) == "0"
    assert next(items) == 3


def test_the_class_of_an_executor_is_refused():
    with pytest.raises(TypeError, match=r"such as ThreadPoolExecutor\(4\)"):
        spread("nystrom", ThreadPoolExecutor)


@pytest.mark.parametrize(
    ("make", "fill"),
    [
        (lambda: [0.0], lambda kept, y: kept.__setitem__(0, y)),
        (lambda: [[0.0]], lambda kept, y: kept[0].__setitem__(0, y)),
        (lambda: pd.Series([0.0]), lambda kept, y: kept.__setitem__(0, y)),
        (lambda: pd.DataFrame({"y": [0.0]}), lambda kept, y: kept.__setitem__("y", y)),
        (lambda: memoryview(np.zeros(1)), lambda kept, y: kept.__setitem__(0, y)),
        (lambda: tf.Variable(np.zeros(1)), lambda kept, y: kept.assign([y])),
    ],
    ids=["list", "nested-list", "series", "frame", "buffer", "variable"],
)
def test_a_solver_may_refill_what_it_returned(make, fill):
    kept = make()

    def solver(X):  # 25 rows make batches of one
        fill(kept, low(X).item())
        return kept

    model = build("blackbox", blackbox=solver, nest=False, executor=AtOnce())
    expected = model.predict_f_given_low(X_TEST, low(X_TEST))[0]
    assert_allclose(model.predict_f(X_TEST)[0], expected, rtol=1e-12)
