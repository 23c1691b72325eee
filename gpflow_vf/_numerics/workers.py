"""Running tasks on the user's executor."""

import functools
import math
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

from .tracing import for_workers


@dataclass
class Workers:
    """An executor, which copies of a model share and pickles leave behind."""

    executor: Executor | None = None

    def __setattr__(self, name: str, executor: Any) -> None:
        if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(4); "
                f"got {executor!r}."
            )
        super().__setattr__(name, executor)

    def __deepcopy__(self, memo: Any) -> "Workers":
        return Workers(self.executor)

    def __reduce__(self) -> Any:
        return Workers, ()


def map_tasks(
    executor: Executor | None,
    task: Callable[[Any], Any],
    items: Iterable[Any],
    window: float = math.inf,
) -> Iterator[Any]:
    """Yield `task(item)` in order, reading at most `window` items ahead.

    An executor needs only `submit`. After an error, tasks that have not started are cancelled.
    """
    if executor is None:
        yield from map(task, items)
        return
    pending: deque[Future[Any]] = deque()

    def collect(leave: float) -> Iterator[Any]:
        while len(pending) > leave:
            yield pending[0].result()
            pending.popleft()  # only now, so that an interrupt cancels this one too

    try:
        for item in items:
            call = functools.partial(for_workers(task), item)
            pending.append(executor.submit(_run, call, uuid.uuid4().hex))
            yield from collect(leave=window)
        yield from collect(leave=0)
    finally:
        for future in pending:
            future.cancel()


def _run(call: Callable[[], Any], _unique: str) -> Any:
    """Dask runs calls with equal arguments only once, but a solver may be random or may change."""
    return call()
