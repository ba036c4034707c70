"""One task a scan on a cluster, with few in flight, for results that come back to this process."""

import contextlib
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dask
import distributed

from dtxr.cohort.scan import Scan, discreet
from dtxr.cohort.worker import LOCAL
from dtxr.model.errors import CohortError, collecting, one_line


class Failure(NamedTuple):
    why: str


def each(
    client: Any, threads: int, func: Callable[[Scan, Any], Any], scans: Sequence[Scan], shared: Any = None
) -> Iterator[tuple[Scan, Any]]:
    """Each scan with ``func(scan, shared)`` or a `Failure`, as they finish. A worker gets *shared* once."""
    # Scattered data would be lost with their worker.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        common = client.submit(_Value(shared), key=f"template-{uuid.uuid4().hex}")
    queue, suspects = deque(scans), deque[Scan]()
    flying: dict[Any, tuple[Scan, bool]] = {}
    finished = distributed.as_completed(loop=client.loop)
    try:
        while queue or suspects or flying:
            room = 2 * max(1, sum(client.nthreads().values())) - len(flying)
            starting = [(queue.popleft(), False) for _ in range(min(room, len(queue)))]
            for scan, alone in starting or ([] if flying else [(suspects.popleft(), True)]):
                future = client.submit(_Task(func, scan, threads), common, key=f"scan-{uuid.uuid4().hex}")
                flying[future] = scan, alone
                finished.add(future)
            scan, alone = flying.pop(future := next(finished))
            if (result := _result(future)) is not None:
                yield scan, result
            elif alone:
                yield scan, Failure("Its worker died, with no other scan running. It may need more memory.")
            else:
                suspects.append(scan)
    finally:
        with contextlib.suppress(Exception):
            client.cancel([*flying, common])


def _result(future: Any) -> Any:
    """None if its workers died."""
    try:
        return future.result()
    except distributed.KilledWorker:
        return None
    except distributed.client.CancelledError as error:
        raise CohortError("The template lost its scheduler. Build it again.") from error
    except Exception as error:  # the worker could not even start the task, as when it lacks dtxr
        return Failure(one_line(error))
    finally:
        future.release()


class _Value:
    """Dask does not look into it for tasks."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> "_Value":
        return self


class _Task:
    def __init__(self, func: Callable[[Scan, Any], Any], scan: Scan, threads: int) -> None:
        self._func, self._scan, self._threads = func, scan, threads

    def __call__(self, common: _Value) -> Any:
        try:
            with LOCAL.using(self._threads), collecting():  # a run records the scan's own warnings
                return self._func(self._scan, common._value)
        except Exception as error:
            return Failure(discreet(one_line(error), self._scan))
