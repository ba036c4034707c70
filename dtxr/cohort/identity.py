"""Whether a function is the one that ran last time, in another process or notebook.

A pickle will not do: it holds line numbers and cell names, or only the function's name.
"""

import functools
import hashlib
import os
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import dask.base
import xarray as xr

from dtxr.recipe import Recipe

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def identity_of(function: Any) -> str:
    """A digest of the code, and of the defaults, variables and own helper functions that it refers to."""
    return hashlib.sha256(repr(_described(function, ())).encode()).hexdigest()


def _described(value: Any, within: tuple[int, ...]) -> Any:
    if value is None or isinstance(value, bool | int | float | str | bytes | os.PathLike):
        return repr(value)
    if id(value) in within:
        return "itself"
    inner = functools.partial(_described, within=(*within, id(value)))
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if isinstance(value, set | frozenset):
        return sorted(repr(inner(item)) for item in value)
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        return sorted((repr(key), inner(item)) for key, item in value.items())
    if isinstance(value, Recipe):
        return repr(value)
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, types.MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, inner(value.co_consts)]
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, types.FunctionType | type):
        return inner(_parts(value)) if _is_own(value) else f"{value.__module__}.{value.__qualname__}"
    if _is_own(type(value)) and hasattr(value, "__dict__"):
        return inner([type(value), vars(value)])
    try:
        return dask.base.tokenize(value)
    except Exception:  # nothing can be said of it, so nothing is skipped
        return uuid.uuid4().hex


def _parts(value: types.FunctionType | type) -> list[Any]:
    if isinstance(value, type):
        plain = types.FunctionType | int | float | str
        own = [(name, member) for name, member in vars(value).items() if isinstance(member, plain)]
        return [item for item in own if item[0] not in ("__module__", "__firstlineno__", "__doc__")]
    names = sorted(set(_names_in(value.__code__)))
    used = [value.__globals__[name] for name in names if name in value.__globals__]
    used += [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
    modules = [item for item in used if isinstance(item, types.ModuleType) and _is_own(item)]
    used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, used]


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _is_own(value: Any) -> bool:
    """Whether it is the user's code, not that of dtxr, Python or an installed library."""
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)
    name, file = getattr(module, "__name__", "__main__"), getattr(module, "__file__", None)
    if name == "__main__":
        return True
    return name.partition(".")[0] != "dtxr" and file is not None and not file.startswith(_INSTALLED)
