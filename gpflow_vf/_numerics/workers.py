"""Running tasks on the user's executor."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any


@dataclass
class Workers:
    """An executor, which copies of a model share and pickles leave behind."""

    executor: Executor | None = None

    def __setattr__(self, name: str, executor: Any) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(4); "
                f"got {executor!r}."
            )
        super().__setattr__(name, executor)

    def __deepcopy__(self, memo: Any) -> "Workers":
        return Workers(self.executor)

    def __reduce__(self) -> Any:
        return Workers, ()


def bounded_map(
    executor: Executor, task: Callable[[Any], Any], shards: Iterable[Any], window: int
) -> Iterator[Any]:
    """Like `executor.map`, which would read every shard before it returned the first result."""
    pending: deque[Future[Any]] = deque()
    for shard in shards:
        pending.append(executor.submit(task, shard))
        if len(pending) > window:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
