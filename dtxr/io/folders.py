"""Look names up in a folder that may hold a whole study, without listing it for every scan."""

import bisect
import functools
import os
import time
from collections.abc import Iterable
from pathlib import Path

#: The entries from which a listing is remembered; and for how many seconds, as some mounts keep no times.
_LARGE, _SECONDS = 256, 20
_LISTINGS: dict[Path, tuple[tuple[int, int], float, list[str]]] = {}
_MOST_LISTINGS = 16


def starting_with(folder: Path, starts: Iterable[str]) -> list[str]:
    """The names in it that begin with one of these, in any case."""
    names, found = _names(folder), []
    for start in map(str.lower, starts):
        place = functools.partial(bisect.bisect_left, names, key=str.lower)
        found += names[place(start) : place(start + chr(0x10FFFF))]
    return found


def _names(folder: Path) -> list[str]:
    status, now = folder.stat(), time.time_ns()
    stamp = status.st_mtime_ns, status.st_ctime_ns
    known, since, names = _LISTINGS.get(folder, (None, 0.0, []))
    if known != stamp or time.monotonic() - since > _SECONDS:
        names = sorted(os.listdir(folder), key=str.lower)  # noqa: PTH208
        # A change within one tick of the folder's clock would leave its times as they are.
        tick = 2 * 10**9 if stamp[0] % 10**9 == 0 else 2 * 10**7
        if len(names) >= _LARGE and abs(now - max(stamp)) > tick:
            if len(_LISTINGS) >= _MOST_LISTINGS:
                _LISTINGS.clear()
            _LISTINGS[folder] = stamp, time.monotonic(), names
    return names
