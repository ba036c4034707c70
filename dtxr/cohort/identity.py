"""Whether a pipeline is the one that ran last time, in another process or notebook.

A pickle will not do: it holds line numbers and cell names, or only the function's name.
"""

import contextlib
import dataclasses
import functools
import os
import re
import types
import uuid
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import dask.base
import numpy as np
import pandas as pd
import xarray as xr

from dtxr.cohort.inputs import digest_now, is_zarr
from dtxr.cohort.own_code import Imports, globals_in, held_by, is_own, module_of
from dtxr.io.digests import bytes_digest, digest_of
from dtxr.io.files import ending_of
from dtxr.io.store.node import KIND_KEY, Node
from dtxr.model.errors import DtxrError
from dtxr.recipe import Recipe

#: A text that names such a file, or a store, stands for its contents.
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


def identify(pipeline: Any) -> Identity:
    """Its digest is of the code, and of the values, helpers, arrays and files that it refers to."""
    with Imports() as imports:
        walk = _Walk(imports, portable=False)
        return Identity(walk.digest(pipeline), walk.files, tuple(sorted(walk.modules)))


def portable_identity(function: Any, modules: Collection[str]) -> str:
    """What must be the same in any process: no file is read, and of foreign objects only the type."""
    with Imports(modules) as imports:
        return _Walk(imports, portable=True).digest(function)


class _Walk:
    def __init__(self, imports: Imports, portable: bool) -> None:
        self._imports, self._portable = imports, portable
        self._code: dict[int, tuple[int, Any]] = {}  # which is described once, and then by its number
        self._held: dict[str, types.ModuleType] = {}  # the user's modules that are values
        self._attributes: set[str] = set()  # that any code may take from them
        self._texts: set[str] = set()
        self.files: dict[str, str | None] = {}
        self.modules: set[str] = set()

    def digest(self, pipeline: Any) -> str:
        """A module may be handed from one function to another, so it is followed once all are known."""
        parts, followed = [self.described(pipeline)], set[tuple[str, str]]()
        while True:
            wanted = self._attributes | (self._texts if "getattr" in self._attributes else set())
            new = {(name, own) for name, module in self._held.items() for own in wanted & set(vars(module))}
            new = {pair for pair in new - followed if not pair[1].startswith("__")}
            found = [(own, vars(self._held[name])[own]) for name, own in sorted(new)]
            for kind in (xr.Dataset, xr.DataArray):  # the user's accessors
                for own in sorted(wanted & set(vars(kind))):
                    accessor = getattr(kind, own)
                    if (
                        isinstance(accessor, type)
                        and is_own(module_of(accessor))
                        and id(accessor) not in self._code
                    ):
                        found.append((own, accessor))
            if not found:
                return digest_of(parts)
            followed |= new
            parts += [(own, self.described(value)) for own, value in found]

    def described(self, value: Any, within: tuple[int, ...] = ()) -> Any:
        if isinstance(value, str | os.PathLike):
            self._texts.add(str(value))
            return self._contents(value) or repr(value)
        if value is None or isinstance(value, bool | int | float | complex | bytes):
            return repr(value)
        if id(value) in self._code:
            return self._code[id(value)][0]
        if id(value) in within:
            return "itself"
        inner = functools.partial(self.described, within=(*within, id(value)))
        kind = type(value)
        if isinstance(value, list | tuple):
            return [*map(inner, value), *([] if kind in (list, tuple) else [inner(kind)])]
        if isinstance(
            value, set | frozenset
        ):  # in one order, since a class is described where it is first met
            items = sorted(value, key=lambda item: re.sub(r"0x\w+", "", repr(item)))
            return sorted(repr(inner(item)) for item in items)
        if isinstance(value, types.CodeType):
            self._attributes.update(value.co_names)
            parameters = value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
            return [value.co_code, value.co_names, parameters, inner(value.co_consts)]
        if isinstance(value, types.ModuleType):
            if is_own(value):
                self._held[value.__name__] = value
                self.modules.add(value.__name__)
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
        names = sorted(set(globals_in(function.__code__)) & set(function.__globals__))
        attributes = {name: item for name, item in vars(function).items() if not name.startswith("__")}
        return [
            function.__code__,
            [function.__globals__[name] for name in names],
            [_cells(function), function.__defaults__, function.__kwdefaults__, attributes],
            self._imports.made_by(function),
        ]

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
    if isinstance(value, xr.DataTree):
        return [value.to_dataset(inherit=False), _sorted(value.children)]
    if isinstance(value, xr.DataArray):
        return [value.name, value.variable, _sorted(value.coords.variables)]
    if isinstance(value, xr.Dataset | xr.Variable):
        attrs = [pair for pair in _sorted(value.attrs) if pair[0] != "history"]  # which holds paths
        return [
            attrs,
            _sorted(value.variables) if isinstance(value, xr.Dataset) else [value.dims, value.data],
        ]
    if isinstance(value, pd.DataFrame | pd.Series):
        kinds = [value.dtype] if isinstance(value, pd.Series) else list(value.dtypes)
        orders = [list(kind.categories) if isinstance(kind, pd.CategoricalDtype) else None for kind in kinds]
        return [[axis.tolist() for axis in value.axes], value.to_numpy(), orders]
    if isinstance(value, Mapping):  # whose order may be that of its steps
        kind = None if type(value) is dict else type(value)
        return [list(value.items()), kind, value.default_factory if isinstance(value, defaultdict) else None]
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


def _sorted(mapping: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    return sorted(mapping.items(), key=lambda pair: repr(pair[0]))


def _members(kind: type) -> list[Any]:
    """Its methods, its values and its bases; not what Python notes on it."""
    return [
        kind.__bases__,
        [
            (name, member)
            for name, member in sorted(vars(kind).items())
            if not isinstance(member, _SLOTS)
            and (not (name[0] == name[-1] == "_") or callable(member) or isinstance(member, classmethod))
            and name != "_abc_impl"
        ],
    ]


def _cells(function: Any) -> list[Any]:
    found = []
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # it is not yet filled
            found.append(cell.cell_contents)
    return found
