"""Which code is the user's own, and which of it a function reaches."""

import contextlib
import dis
import functools
import importlib
import importlib.util
import io
import pickle
import sys
import sysconfig
import types
from collections.abc import Collection, Iterator
from pathlib import PurePath
from typing import Any, Self

_CACHE = type(functools.cache(len))
_STANDARD = sysconfig.get_path("stdlib")


def module_of(code: types.FunctionType | type) -> str:
    """Where it was written. A decorator's wrapper claims the module of what it wraps."""
    return str(code.__module__ if isinstance(code, type) else code.__globals__.get("__name__", "__main__"))


def is_own(module: types.ModuleType | str) -> bool:
    """Whether it is the user's code, not that of dtxr, Python or an installed library."""
    name = module if isinstance(module, str) else module.__name__
    found = sys.modules.get(name) if isinstance(module, str) else module
    if name == "__main__" or found is None:  # as when its functions came by value
        return True
    return _is_own_place(name, getattr(found, "__file__", None), vars(found).get("__path__"))


def _is_own_place(name: str, file: str | None, folders: Any) -> bool:
    place = file or next(iter(folders or ()), None)
    if place is None or name.partition(".")[0] in ("dtxr", *sys.stdlib_module_names):
        return False
    return not place.startswith(_STANDARD) and not {"site-packages", "dist-packages"} & set(
        PurePath(place).parts
    )


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def globals_in(code: types.CodeType) -> Iterator[str]:
    steps = (step for each in _nested(code) for step in dis.get_instructions(each))
    return (step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))


def is_cache(value: Any) -> bool:
    """Whether it is a function of the user's under ``functools.cache``."""
    return isinstance(value, _CACHE) and is_own(str(value.__module__))


def clear_caches(modules: Collection[str]) -> None:
    """A file that a cached helper has opened before would go unseen, and may have changed."""
    for module in filter(None, map(sys.modules.get, modules)):
        for value in filter(is_cache, list(vars(module).values())):
            value.cache_clear()


def held_by(value: Any) -> list[Any]:
    """The user's functions and classes inside another library's object."""
    found = []

    class Finder(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if isinstance(item, types.FunctionType | type) and is_own(module_of(item)):
                found.append(item)
                return 0
            return None

    with contextlib.suppress(Exception):
        Finder(io.BytesIO(), 5, buffer_callback=lambda _: None).dump(value)
    return found


class Imports:
    """Follows the imports inside functions: all of the user's own modules, or only the *allowed* ones.

    What was imported for that is forgotten afterwards, so that a later edit is seen.
    """

    def __init__(self, allowed: Collection[str] | None = None) -> None:
        self._allowed = allowed
        self._new: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        forget(self._new)

    def made_by(self, function: types.FunctionType) -> list[types.ModuleType]:
        modules = []
        for code in _nested(function.__code__):
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
                if step.opname == "IMPORT_NAME":
                    with contextlib.suppress(Exception, SystemExit):  # the scans will fail with the cause
                        name = "." * level.argval + step.argval
                        name = importlib.util.resolve_name(name, function.__globals__.get("__package__"))
                        modules += self._imported(name, members.argval)
        return modules

    def _imported(self, name: str, members: tuple[str, ...] | None) -> list[types.ModuleType]:
        top = name.partition(".")[0]
        if self._allowed is not None and not any(n.partition(".")[0] == top for n in self._allowed):
            return []
        if top not in sys.modules:
            importlib.invalidate_caches()
            spec = importlib.util.find_spec(top)
            if spec is None or not _is_own_place(top, spec.origin, spec.submodule_search_locations):
                return []
        elif not is_own(top):
            return []
        before = set(sys.modules)
        try:
            return [__import__(name, fromlist=members or ())]
        finally:
            self._new |= {name for name in set(sys.modules) - before if is_own(name)}


def forget(modules: Collection[str]) -> None:
    """Have these modules read anew when they are next imported."""
    for name in set(modules) - {"__main__"}:
        parent, _, own = name.rpartition(".")
        if (module := sys.modules.pop(name, None)) and getattr(sys.modules.get(parent), own, None) is module:
            delattr(sys.modules[parent], own)
    importlib.invalidate_caches()
