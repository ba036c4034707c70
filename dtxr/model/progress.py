"""A progress bar for a lazy graph, which its own tasks move, whoever computes it and wherever they run."""

import contextlib
import os
import sys
import time
import uuid
import weakref
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self

from dask.base import get_scheduler

#: Seconds before a bar first shows, and between the lines of a batch job's log.
QUIET, _LOGGED = 2.0, 30.0
_WIDTH = 24
_SESSION = uuid.uuid4().hex
_LISTENING: "weakref.WeakSet[Any]" = weakref.WeakSet()
#: For each running meter: when it began, and when it last showed, if it has.
_TIMES: dict[str, tuple[float, float | None]] = {}


def _here() -> str:
    return f"dtxr-progress-{_SESSION}-{os.getpid()}"


@dataclass(frozen=True)
class Meter:
    """Call it from tasks, in order: with 0 first, and with *total* last. It shows where it was made."""

    what: str
    total: int
    name: str
    home: str

    @classmethod
    def of(cls, what: str, total: int) -> Self:
        """A cluster's workers reach the client that is Dask's scheduler now."""
        client = getattr(get_scheduler(), "__self__", None)
        if hasattr(client, "subscribe_topic") and client not in _LISTENING:
            _LISTENING.add(client)
            client.subscribe_topic(_here(), lambda event: _show(*event[1]))  # type: ignore[union-attr]
        return cls(what, total, uuid.uuid4().hex, _here())

    def __call__(self, done: int) -> None:
        if self.home == _here():
            _show(self.name, self.what, done, self.total)
        elif "distributed" in sys.modules:
            from distributed import get_worker

            with contextlib.suppress(ValueError):  # this is no worker
                get_worker().log_event(self.home, [self.name, self.what, done, self.total])


def _show(name: str, what: str, done: int, total: int) -> None:
    now = time.monotonic()
    begun, shown = _TIMES[name] = _TIMES.get(name, (now, None)) if done else (now, None)
    in_notebook = "ipykernel" in sys.modules
    live = in_notebook or sys.stderr.isatty()
    is_due = now - begun >= QUIET and (live or now - (shown or begun) >= _LOGGED)
    if done and (is_due or (done == total and shown)):
        left = timedelta(seconds=round((now - begun) * (total - done) / done))
        took = timedelta(seconds=round(now - begun))
        text = f"{done:,} of {total:,} {what}, " + (f"{left} left" if done < total else f"in {took}  ")
        if live:
            text = f"\r[{'#' * (_WIDTH * done // total):.<{_WIDTH}}] {text}"
        stream = sys.stdout if in_notebook else sys.stderr
        print(text, end="" if live and done < total else "\n", file=stream, flush=True)
        _TIMES[name] = begun, now
    if done == total:
        del _TIMES[name]
