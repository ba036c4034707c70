"""How many tasks of a thread's Dask graph are done. Nothing is added to the cost of a task."""

import contextlib
import inspect
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from dask.base import get_scheduler
from dask.callbacks import Callback

from dtxr.model.progress.line import Count

#: The modules that call tasks, on any scheduler.
_RUNNERS = ("dask.local", "distributed.worker")
#: Seconds between two questions to a cluster's scheduler, and to wait for its answer.
POLL, _PATIENCE = 1.0, 1.0
_WATCHES: dict[int, "Watch"] = {}  # by thread
_TOPICS: "weakref.WeakKeyDictionary[Any, set[str]]" = weakref.WeakKeyDictionary()  # by client


def in_a_task() -> bool:
    """The synchronous scheduler runs tasks in the caller's thread, so only the stack can tell."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") not in _RUNNERS:
        frame = frame.f_back
    return frame is not None


def current_client() -> Any:
    """The client that is Dask's scheduler now, if one is."""
    if "distributed" not in sys.modules:  # it takes a while to import
        return None
    try:
        client = getattr(get_scheduler(), "__self__", None)
    except (RuntimeError, ValueError):  # a faulty setting, which a compute reports
        return None
    return client if hasattr(client, "run_on_scheduler") else None


def subscribe(client: Any, topic: str, handle: Callable[..., None]) -> None:
    """Have *handle* called here with what the client's workers log under the topic, and just once."""
    if client is not None and topic not in _TOPICS.setdefault(client, set()):
        _TOPICS[client].add(topic)
        client.subscribe_topic(topic, lambda event: handle(*event[1]))


def told_the_client(topic: str, news: Any) -> bool:
    """Log the news for whoever has subscribed. False if this is no worker."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with contextlib.suppress(ValueError):
            get_worker().log_event(topic, news)
            return True
    return False


class Watch:
    """Follows the graphs that one thread computes. Any thread may ask for the `count`."""

    def __init__(self) -> None:
        self.local: tuple[Mapping[str, Any], int] | None = None  # a scheduler's state, and its tasks
        self._client = current_client()
        self._earlier = set() if self._client is None else set(self._client.futures.copy())
        self._remote: Count | None = None
        self._next_poll = 0.0

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        """Dask has one set of callbacks for all threads. Ours do nothing in a thread that is not watched."""
        try:
            _WATCHES[threading.get_ident()] = self
            Callback.active.add(_CALLBACKS)
            yield
        finally:
            _WATCHES.pop(threading.get_ident(), None)
            if not _WATCHES:
                Callback.active.discard(_CALLBACKS)

    def count(self) -> Count | None:
        local = self.local
        count = self._remote if local is None else Count("tasks", local[1], len(local[0]["finished"]))
        return count if count is not None and count.total > 1 else None

    def poll(self) -> None:
        """Ask a cluster about the results that its client has come to wait for. A large graph, less often."""
        if self._client is None or (start := time.monotonic()) < self._next_poll:
            return
        futures = self._client.futures.copy()
        new = {key: state for key, state in futures.items() if key not in self._earlier}
        count = None
        if any(state.status == "pending" for state in new.values()):
            with contextlib.suppress(Exception):
                ask = self._client.run_on_scheduler
                count = Count("tasks", *self._client.sync(ask, _tally, list(new), callback_timeout=_PATIENCE))
        self._remote, self._next_poll = count, start + max(POLL, 10 * (time.monotonic() - start))


def _tally(keys: list[Any], dask_scheduler: Any) -> tuple[int, int]:
    """On a cluster's scheduler: how many tasks lead to these keys, and how many of them are done."""
    unseen = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    tasks = set(unseen)
    while unseen:
        needed = unseen.pop().dependencies - tasks
        tasks |= needed
        unseen += needed
    return len(tasks), sum(task.state in ("memory", "released") for task in tasks)


def _begun(graph: Any, state: Mapping[str, Any]) -> None:
    if (watch := _WATCHES.get(threading.get_ident())) is not None and watch.local is None:
        watch.local = state, len(state["ready"]) + len(state["waiting"])


def _finished(graph: Any, state: Mapping[str, Any], failed: bool) -> None:
    if (watch := _WATCHES.get(threading.get_ident())) is not None and watch.local and watch.local[0] is state:
        watch.local = None


_CALLBACKS = (None, _begun, None, None, _finished)
