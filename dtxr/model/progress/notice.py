"""Say once, on a terminal or in a notebook, why the first call waits."""

import contextlib
import sys
import threading
import weakref
from pathlib import Path
from typing import Any

from dtxr.kernels import cache
from dtxr.model.progress import activity, screens

_TOPIC = "dtxr-compiling"
_LISTENING: "weakref.WeakSet[Any]" = weakref.WeakSet()
_UNSAID = threading.Semaphore()


def listen(client: Any) -> None:
    """Say it here when one of this client's workers compiles."""
    if client is not None and client not in _LISTENING:
        _LISTENING.add(client)
        client.subscribe_topic(_TOPIC, lambda event: _say(event[1]))


def _compiling(folder: Path | None) -> None:
    """A worker leaves it to its client, or each of them would say it."""
    where = str(folder.parent) if folder else ""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with contextlib.suppress(ValueError):  # this is no worker
            return get_worker().log_event(_TOPIC, where)
    return _say(where)


def _say(folder: str) -> None:
    screen = screens.screen() if activity.is_wanted() else None
    if screen is None or not screen.is_live or not _UNSAID.acquire(blocking=False):
        return
    first = "dtxr is compiling kernels for this processor, which takes a few seconds for each."
    second = "No folder can keep them for next time: set NUMBA_CACHE_DIR to one that is writable."
    second = f"This happens once: they are kept in {folder}" if folder else second
    with activity.DRAWING, contextlib.suppress(OSError, ValueError):
        screen.show(f"{first.ljust(screen.columns())}\n{second}", last=True)  # over any bar


cache.LISTENERS.append(_compiling)
