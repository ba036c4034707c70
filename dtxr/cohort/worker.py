"""How a worker computes: within its own process, and on memory that it has touched before."""

import contextlib
import ctypes
import functools
import platform
import threading
from collections.abc import Iterator

import dask


@functools.cache
def _reuse_memory() -> None:
    """Let glibc keep up to 256 MiB that was freed.

    Dask's workers hand every array back to the system. Faulting them in is a quarter of a scan's time.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, library = -1, -3, ctypes.CDLL(None)
        library.mallopt(trim_threshold, 2**28)
        library.mallopt(mmap_threshold, 2**25)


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
                _reuse_memory()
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
