"""Plain functions as methods."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from dtxr.model.checks import suggestion

P = ParamSpec("P")
R = TypeVar("R")


class OnDataset:
    """The base of a namespace of methods on one dataset."""

    def __init__(self, ds: xr.Dataset, array: xr.DataArray | None = None) -> None:
        self._ds, self._array = ds, array


def method(
    func: Callable[Concatenate[xr.Dataset, P], R], *, takes_arrays: bool = False
) -> Callable[Concatenate[OnDataset, P], R]:
    """The function as a method of such a namespace, with its own signature and docstring.

    If it *takes_arrays*, it gets the DataArray that the dataset was made of, where there is one.
    """

    known = list(inspect.signature(func).parameters)[1:]

    @functools.wraps(func)
    def call(self: OnDataset, /, *args: P.args, **kwargs: P.kwargs) -> R:
        if unknown := [name for name in kwargs if name not in known]:
            advice = suggestion(unknown[0], known) if known else "It takes none."
            raise TypeError(f"{func.__name__}() has no parameter {unknown[0]!r}. {advice}")
        given: Any = self._array if takes_arrays and self._array is not None else self._ds
        return func(given, *args, **kwargs)

    return call


class OnFirstUse:
    """A method that the decorated function makes when it is first needed: one that takes long to import."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = functools.cache(make)

    def __get__(self, instance: Any, owner: type) -> Callable[..., Any]:
        return self._make().__get__(instance, owner)
