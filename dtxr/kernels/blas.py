"""Keep BLAS to one thread while a task uses it: Dask owns the threads."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController

_LOCK = threading.Lock()
_state: dict[str, Any] = {"users": 0}


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (SciPy brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


@contextlib.contextmanager
def _from_this_thread() -> Iterator[None]:
    """threadpoolctl 3.8 ignores all threads but the first that set a limit, until that is cleared."""
    clear = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    clear(force=True)
    yield
    clear(force=True)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the first task in sets it and the last one out lifts it."""
    with _LOCK:
        if not _state["users"]:
            with _from_this_thread():
                _state["limit"] = _controller().limit(limits=1, user_api="blas")
        _state["users"] += 1
    try:
        yield
    finally:
        with _LOCK:
            _state["users"] -= 1
            if not _state["users"]:
                with _from_this_thread():
                    _state.pop("limit").restore_original_limits()
