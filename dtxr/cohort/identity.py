"""Whether a pipeline is the one that ran last time, in another process or notebook.

A pickle will not do: it holds line numbers and cell names, or only the function's name.
"""

import contextlib
import dataclasses
import functools
import os
import types
import uuid
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import dask.base
import numpy as np
import pandas as pd
import xarray as xr

from dtxr.cohort.inputs import digest_now, is_zarr
from dtxr.cohort.own_code import Imports, held_by, is_own, module_of, names_in
from dtxr.io.digests import bytes_digest, digest_of
from dtxr.io.files import ending_of
from dtxr.io.store.node import KIND_KEY, Node
from dtxr.model.errors import DtxrError
from dtxr.recipe import Recipe

#: A text that names such a file, or a store, stands for its contents: dtxr does not see them being opened.
_DATA = (".npy", ".npz", ".nc")
#: The bytes of a lazy array that is still computed to know it.
_LARGEST = 2**30
#: The modules of locks, streams and the like, which hold nothing that decides a result.
_PLUMBING = ("_thread", "threading", "logging", "_io", "_abc", "distributed")
_SLOTS = (types.MemberDescriptorType, types.GetSetDescriptorType)


class Identity(NamedTuple):
    digest: str
    files: Mapping[str, str | None]  # the digests of those that it names, by address
    modules: tuple[str, ...]  # the user's own, by name


def identity_of(pipeline: Any) -> str:
    """A digest of the code, and of the values, helpers, arrays and files that it refers to."""
    return identify(pipeline).digest


def identify(pipeline: Any) -> Identity:
    with Imports() as imports:
        walk = _Walk(imports, portable=False)
        return Identity(digest_of(walk.described(pipeline)), walk.files, tuple(sorted(walk.modules)))


def portable_identity(function: Any, modules: Collection[str]) -> str:
    """What must be the same in any process: no file is read, and of foreign objects only the type."""
    with Imports(modules) as imports:
        return digest_of(_Walk(imports, portable=True).described(function))


class _Walk:
    def __init__(self, imports: Imports, portable: bool) -> None:
        self._imports, self._portable = imports, portable
        self._code: dict[int, tuple[int, Any]] = {}  # which is described once, and then by its number
        self.files: dict[str, str | None] = {}
        self.modules: set[str] = set()

    def described(self, value: Any, within: tuple[int, ...] = ()) -> Any:
        if isinstance(value, str | os.PathLike):
            return self._contents(value) or repr(value)
        if value is None or isinstance(value, bool | int | float | complex | bytes):
            return repr(value)
        if id(value) in self._code:
            return self._code[id(value)][0]
        if id(value) in within:
            return "itself"
        inner = functools.partial(self.described, within=(*within, id(value)))
        if isinstance(value, list | tuple):
            return list(map(inner, value))
        if isinstance(value, set | frozenset):
            return sorted(repr(inner(item)) for item in value)
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_names, inner(value.co_consts)]
        if isinstance(value, types.ModuleType):
            return value.__name__
        if isinstance(value, np.ndarray | np.generic | da.Array) and (known := _array_digest(value)):
            return known
        if isinstance(value, Recipe):
            return inner(value._identity(self._file))
        if isinstance(value, types.FunctionType | type) and is_own(module_of(value)):
            self._code[id(value)] = len(self._code), value
            self.modules.add(module_of(value))
            return inner(_members(value) if isinstance(value, type) else self._referred_to(value))
        parts = _parts(value)
        if parts is not None:
            return inner(parts)
        return [self._foreign(value), inner(held_by(value))]

    def _foreign(self, value: Any) -> str:
        kind = type(value)
        if not self._portable and kind.__module__.partition(".")[0] not in _PLUMBING:
            try:
                return str(dask.base.tokenize(value))
            except Exception:  # nothing can be said of it, so nothing is skipped
                return uuid.uuid4().hex
        return kind.__name__

    def _referred_to(self, function: types.FunctionType) -> list[Any]:
        names = sorted(set(names_in(function.__code__)))
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        used += [*_cells(function), function.__defaults__, function.__kwdefaults__]
        used += self._imports.made_by(function)
        used += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        seen = set()
        for item in used:  # which grows, to follow `package.module.helper`
            if isinstance(item, types.ModuleType) and item.__name__ not in seen and is_own(item):
                seen.add(item.__name__)
                used += [vars(item)[name] for name in names if name in vars(item)]
        self.modules |= seen
        return [function.__code__, used]

    def _contents(self, text: Any) -> Any:
        """What a path stands for, if it names a file of arrays, or a store other than a cohort's."""
        text = os.fspath(text)
        if self._portable or not isinstance(text, str) or not (ending_of(text, _DATA) or ".zarr" in text):
            return None
        with contextlib.suppress(DtxrError, OSError, ValueError, RuntimeError):
            path = Path(text).expanduser().absolute()
            if path.is_file() or (is_zarr(path) and Node(str(path)).attrs().get(KIND_KEY) != "cohort"):
                return self._file(path)
        return None

    def _file(self, path: Path) -> Any:
        if self._portable:
            return str(path)
        self.files[str(path)] = digest_now(str(path))
        return ["file", self.files[str(path)]]


def _array_digest(array: Any) -> Any:
    if isinstance(array, da.Array) and not array.nbytes <= _LARGEST:
        return None
    values = np.asarray(array.compute(scheduler="synchronous") if isinstance(array, da.Array) else array)
    if values.dtype.kind in "OT":
        return None
    mask = _array_digest(np.ma.getmaskarray(array)) if np.ma.isMaskedArray(array) else None
    return [str(values.dtype), values.shape, bytes_digest([values.tobytes()]), mask]


def _parts(value: Any) -> Any:
    """What a value is made of; None if it is another library's own affair."""
    if isinstance(value, np.ndarray):
        return [value.shape, value.ravel().tolist()]
    if isinstance(value, xr.DataArray):
        return [value.name, value.variable, dict(value.coords.variables)]
    if isinstance(value, xr.Dataset | xr.Variable):
        attrs = {key: item for key, item in value.attrs.items() if key != "history"}  # which holds paths
        return [attrs, dict(value.variables) if isinstance(value, xr.Dataset) else [value.dims, value.data]]
    if isinstance(value, pd.DataFrame | pd.Series):
        return [[axis.tolist() for axis in value.axes], value.to_numpy()]
    if isinstance(value, Mapping):
        return sorted(([key, item] for key, item in value.items()), key=lambda pair: repr(pair[0]))
    if isinstance(value, functools.partial | functools.partialmethod):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if callable(value) or isinstance(value, classmethod):
        with contextlib.suppress(Exception):  # a decorator, such as functools.cache or numba.njit
            if isinstance(wrapped := value.__wrapped__, types.FunctionType) and not is_own(
                type(value).__module__
            ):
                plain = [item for item in _cells(value) if isinstance(item, bool | int | float | str | tuple)]
                return [wrapped, plain, list(getattr(value, "registry", {}).values())]
    if isinstance(value, types.FunctionType | type):
        return [value.__module__, value.__qualname__]
    if (
        is_own(type(value).__module__)
        or isinstance(value, types.SimpleNamespace)
        or dataclasses.is_dataclass(value)
    ):
        return [type(value), object.__getstate__(value)]
    return None


def _members(kind: type) -> list[Any]:
    """Its methods, its values and its bases; not what Python notes on it."""
    return [
        kind.__bases__,
        [
            (name, member)
            for name, member in sorted(vars(kind).items())
            if not isinstance(member, _SLOTS)
            and (not (name[0] == name[-1] == "_") or isinstance(member, types.FunctionType))
            and name != "_abc_impl"
        ],
    ]


def _cells(function: Any) -> list[Any]:
    found = []
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # it is not yet filled
            found.append(cell.cell_contents)
    return found
