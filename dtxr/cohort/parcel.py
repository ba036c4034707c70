"""A function on its way to the workers, which check that the code they would run is the code that was sent.

A pickle only names what a module holds. A worker may have imported that module before it was edited.
"""

import contextlib
import functools
import io
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle

from dtxr.cohort.identity import portable_identity
from dtxr.cohort.own_code import forget, is_cache
from dtxr.io.store.sharing.owner import machine
from dtxr.model.checks import listed
from dtxr.model.errors import CohortError, ParameterError, one_line

_LOCK = threading.Lock()
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
#: Which of its pickles was found right, by parcel.
_CHECKED: dict[str, int] = {}


@dataclass(frozen=True)
class Parcel:
    pickles: tuple[bytes, ...]  # by name; then, if that can be done, with the modules' code and values
    identity: str
    modules: tuple[str, ...]
    sender: tuple[str, int]
    key: str

    @classmethod
    def of(cls, function: Callable[..., Any], modules: Collection[str]) -> Self:
        modules = tuple(name for name in modules if name != "__main__")
        try:
            pickles = [cloudpickle.dumps(function)]
        except Exception as error:
            raise ParameterError(f"The pipeline cannot be sent to the workers: {one_line(error)}") from error
        with contextlib.suppress(Exception):
            pickles += [_by_value(function, modules)] if modules else []
        identity = portable_identity(function, modules) if modules else ""
        return cls(
            tuple(dict.fromkeys(pickles)), identity, modules, (machine(), os.getpid()), uuid.uuid4().hex
        )

    def opened(self) -> Callable[..., Any]:
        """Checked once a run in each process, since a pipeline may fill its modules' caches."""
        if self.modules and self.sender != (machine(), os.getpid()):
            with _LOCK:
                if self.key not in _CHECKED:
                    _CHECKED[self.key] = self._choose()
        function: Callable[..., Any] = pickle.loads(self.pickles[_CHECKED.get(self.key, 0)])
        return function

    def is_there(self) -> bool:
        """Whether this process's own modules hold the code, once they are read anew if need be."""
        with _LOCK, contextlib.suppress(CohortError):
            return self.sender == (machine(), os.getpid()) or self._choose() == 0
        return False

    def _choose(self) -> int:
        fault = ""
        for attempt, number in enumerate([0, *range(len(self.pickles))]):
            if attempt == 1:
                forget(self.modules)
            try:
                if portable_identity(pickle.loads(self.pickles[number]), self.modules) == self.identity:
                    return number
            except Exception as error:
                fault = f" ({one_line(error)})"
        raise CohortError(
            f"The worker's copy of {listed(self.modules)} is not the one that this run was started with"
            f"{fault}. If you have edited it, reload it or restart Python; and see that the workers read the "
            "same files."
        )


def _by_value(function: Callable[..., Any], names: Collection[str]) -> bytes:
    with _LOCK, contextlib.ExitStack() as stack:
        for name in (set(names) & set(sys.modules)) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        _ByValue(file := io.BytesIO()).dump(function)
        return file.getvalue()


class _ByValue(cloudpickle.Pickler):
    """Also for what a module often holds, and a pickle can only name: locks and cached functions."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) in _LOCKS:
            return _new_lock, (_LOCKS.index(type(value)),)
        if is_cache(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _new_lock(reentrant: int) -> Any:
    return threading.RLock() if reentrant else threading.Lock()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
