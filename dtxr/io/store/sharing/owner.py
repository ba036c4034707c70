"""Who holds a lock or a folder of work, and whether that process is still there."""

import contextlib
import functools
import os
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from dtxr.io.digests import digest_of
from dtxr.io.store.disk import unique

#: Seconds between a holder's signs of life, and without one after which others no longer wait for it.
BEAT, SILENCE = 10, 90


@functools.cache
def machine() -> str:
    """Within which a process's number means something. Containers may share a host's name, but not this."""
    parts: list[object] = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text(), Path("/proc/self/ns/pid").readlink()]
    return digest_of(*parts)[:12]


def new_owner() -> str:
    return f"{machine()}-{os.getpid()}-{unique()}"


def is_here(owner: str) -> bool:
    return owner.startswith(f"{machine()}-")


def has_ended(owner: str) -> bool:
    """Only of a process on this machine can that be known."""
    if not is_here(owner):
        return False
    try:
        return bool(psutil.Process(int(owner.split("-")[1])).status() == psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True
    except psutil.Error:
        return False


@contextlib.contextmanager
def beating(renew: Callable[[], object]) -> Iterator[None]:
    """Call *renew* now and then, for as long as the block lasts."""

    def beat() -> None:
        while not ended.wait(BEAT):
            with contextlib.suppress(OSError):
                renew()

    ended, thread = threading.Event(), threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
