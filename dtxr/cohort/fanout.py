"""A function of each scan on a cluster, for results that come back to this process."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask

from dtxr.cohort.flight import Failure, Flight
from dtxr.cohort.scan import Scan, discreet
from dtxr.cohort.worker import LOCAL
from dtxr.model.errors import collecting, one_line

_KILLS = "Its worker died, with no other scan running. It may need more memory."


def each(
    client: Any, threads: int, func: Callable[[Scan, Any], Any], scans: Sequence[Scan], shared: Any = None
) -> Iterator[tuple[Scan, Any]]:
    """Each scan with ``func(scan, shared)`` or a `Failure`, as they finish. A worker gets *shared* once."""
    # Scattered data would be lost with their worker.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        common = client.submit(_Value(shared), key=f"template-{uuid.uuid4().hex}")
    lost = "The template lost its scheduler. Build it again."
    with Flight(client, scans, lambda scan: _Task(func, scan, threads), common, tries=2, lost=lost) as flight:
        for attempt in flight:
            if attempt.result is not None:
                yield attempt.item, attempt.result
            elif not flight.retry(attempt):
                yield attempt.item, Failure(_KILLS)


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
