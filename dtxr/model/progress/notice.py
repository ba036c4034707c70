"""Say once why the first call waits. A log is told only if every process will wait again."""

import contextlib
import os
import threading
from pathlib import Path
from typing import Any

from dtxr.kernels import cache
from dtxr.model.progress import activity, screens, tasks

_TOPIC = "dtxr-compiling"
_UNSAID = threading.Semaphore()


def listen(client: Any) -> None:
    """Say it here when one of this client's workers compiles."""
    tasks.subscribe(client, _TOPIC, _say)


def _compiling(folder: Path | None) -> None:
    """A worker leaves it to its client, or each of them would say it."""
    news = _kept_in(folder), folder is None
    if not tasks.told_the_client(_TOPIC, news):
        _say(*news)


def _kept_in(folder: Path | None) -> str:
    wanted = os.environ.get("NUMBA_CACHE_DIR")
    if folder is None:
        text = "No folder can keep them for next time: set NUMBA_CACHE_DIR to one that is writable."
    else:
        text = f"This happens once: they are kept in {folder.parent}"
    if wanted and not (folder and folder.is_relative_to(Path(wanted).absolute())):
        text += f"\nNUMBA_CACHE_DIR is {wanted}, where they are absent or unreadable, and cannot be written."
    return text


def _say(kept_in: str, recurs: bool) -> None:
    screen = screens.screen() if activity.is_wanted() else None
    if screen is None or not (screen.is_live or recurs) or not _UNSAID.acquire(blocking=False):
        return
    first = "dtxr is compiling kernels for this processor. Each takes a few seconds."
    if isinstance(screen, screens.Terminal):
        first = first.ljust(screen.columns())  # over any bar
    with activity.DRAWING, contextlib.suppress(OSError, ValueError):
        screen.show(f"{first}\n{kept_in}", last=True)


cache.LISTENERS.append(_compiling)
