"""How a worker computes: within its own process, and on memory that it has touched before."""

import contextlib
import ctypes
import functools
import os
import platform
import threading
from collections.abc import Iterator

import dask

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_MIB = 2**20


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def _reuse_memory(*, kept: int, largest: int) -> None:
    """Let glibc keep so many bytes that were freed, of arrays up to the *largest*.

    Dask's workers hand every array back to the system. Faulting them in is a quarter of a scan's time.
    """
    if (library := _glibc()) is not None:
        library.mallopt(_TRIM_THRESHOLD, kept)
        library.mallopt(_MMAP_THRESHOLD, largest)  # an old glibc ignores over 32 MiB


def reuse_whole_scans() -> None:
    """For a scan that is held whole. It lasts until the worker next starts from idle."""
    _reuse_memory(kept=512 * _MIB, largest=256 * _MIB)


@contextlib.contextmanager
def with_one_heap() -> Iterator[None]:
    """Processes that start meanwhile allocate from one heap in all their threads.

    Otherwise the thread that runs tasks gets heaps of 64 MiB, and glibc hands each back once it is empty.
    """
    if "MALLOC_ARENA_MAX" in os.environ:
        yield
        return
    os.environ["MALLOC_ARENA_MAX"] = "1"
    try:
        yield
    finally:
        os.environ.pop("MALLOC_ARENA_MAX", None)


class _LocalScheduler:
    """Keeps computes inside this worker.

    Dask's setting is one for all threads, so the last one out undoes it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._stack = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def using(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._users:
                _reuse_memory(kept=256 * _MIB, largest=32 * _MIB)
                scheduler = dask.threaded.get if threads > 1 else dask.get
                self._stack.enter_context(dask.config.set(scheduler=scheduler, num_workers=threads))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


LOCAL = _LocalScheduler()
