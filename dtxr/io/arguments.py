"""Let an operation take image files where it wants maps."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from dtxr.io.formats import is_image
from dtxr.io.images import open_image
from dtxr.io.lookup import read_lookup

P = ParamSpec("P")
R = TypeVar("R")


def opening(func: Callable[P, R], *names: str, anywhere: tuple[str, ...] = ()) -> Callable[P, R]:
    """*func*, with files passed for the parameters *names* opened; on the grid of its ``ds``, if it
    has one and cannot ``resample`` them itself. A file passed for ``names`` is read as a look-up table.
    Those for the parameters *anywhere* keep their own grids.
    """
    signature = inspect.signature(func)

    @functools.wraps(func)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError:
            return func(*args, **kwargs)  # for Python's own message, which names the function
        given = bound.arguments
        for name in set(names) & set(given):
            given[name] = _opened(
                given[name], None if "resample" in signature.parameters else given.get("ds")
            )
        for name in set(anywhere) & set(given):
            given[name] = _opened(given[name], None)
        if isinstance(given.get("names"), str | os.PathLike):
            given["names"] = read_lookup(given["names"])
        return func(*bound.args, **bound.kwargs)

    return call


def _opened(value: Any, like: Any) -> Any:
    if isinstance(value, os.PathLike) or (isinstance(value, str) and is_image(value)):
        return open_image(value, like=like)
    if isinstance(value, list | tuple) and any(isinstance(item, str | os.PathLike) for item in value):
        return [_opened(item, like) for item in value]
    return value
