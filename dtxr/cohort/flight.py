"""One task per scan on a cluster, with few in flight, and with further tries for those whose worker died."""

import contextlib
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import distributed

from dtxr.model.errors import CohortError, one_line


class Failure(NamedTuple):
    why: str


class Attempt(NamedTuple):
    item: Any
    number: int  # from 1
    task: Any
    result: Any  # the task's; a `Failure` if it raised; None if its worker died


class Flight:
    """Iterate over it for the attempts as they end. Leaving it cancels the others, and the *shared* futures.

    Each task is made by ``task_for(item)``, and is called with the shared values. An item's last try runs
    alone. *lost* is the message for a scheduler that is gone.
    """

    def __init__(
        self,
        client: Any,
        items: Iterable[Any],
        task_for: Callable[[Any], Any],
        *shared: Any,
        tries: int,
        lost: str,
    ) -> None:
        self._client, self._task_for, self._shared = client, task_for, shared
        self._tries, self._lost = tries, lost
        self._queue, self._suspects = deque((item, 1) for item in items), deque[tuple[Any, int]]()
        self._flying: dict[Any, tuple[Any, int, Any]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with contextlib.suppress(Exception):
            self._client.cancel([*self._flying, *self._shared])

    def __iter__(self) -> Iterator[Attempt]:
        client, queue, suspects, flying = self._client, self._queue, self._suspects, self._flying
        finished = distributed.as_completed(loop=client.loop)
        while queue or suspects or flying:
            room = 2 * max(1, sum(client.nthreads().values())) - len(flying)
            starting = [queue.popleft() for _ in range(min(room, len(queue)))]
            for item, number in starting or ([] if flying else [suspects.popleft()]):
                task = self._task_for(item)
                future = client.submit(task, *self._shared, key=f"scan-{uuid.uuid4().hex}")
                flying[future] = item, number, task
                finished.add(future)
            future = next(finished)
            yield Attempt(*flying.pop(future), self._result(future))

    def retry(self, attempt: Attempt) -> bool:
        """Queue its item again. False if that was its last try."""
        if attempt.number == self._tries:
            return False
        number = attempt.number + 1
        (self._suspects if number == self._tries else self._queue).append((attempt.item, number))
        return True

    def _result(self, future: Any) -> Any:
        try:
            return future.result()
        except distributed.KilledWorker:
            return None
        except distributed.client.CancelledError as error:
            raise CohortError(self._lost) from error
        except Exception as error:  # the worker could not even start the task, as when it lacks dtxr
            return Failure(one_line(error))
        finally:
            future.release()
