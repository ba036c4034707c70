"""See the arrays, images and stores that a function opens without dtxr, as with NumPy, nibabel or xarray."""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from dtxr.cohort.inputs import is_zarr, stamp_at
from dtxr.io.files import Stamp
from dtxr.io.formats import READERS

_SEEN: ContextVar[dict[str, Stamp | None] | None] = ContextVar("opened", default=None)
_DATA = (*READERS, ".npy", ".npz")
_CHUNK = re.compile(r"[/\\](c([./\\]\d+)*|\d+(\.\d+)*)$")
_NOT_INPUTS = re.compile(r"[/\\](\.dtxr-|(site|dist)-packages)|^/(proc|sys|dev)/")


@contextlib.contextmanager
def auditing(wanted: bool) -> Iterator[dict[str, Stamp | None]]:
    """Gather the stamps of those that are opened for reading. Of a store, that is each array's folder."""
    if wanted:
        _install()
    seen: dict[str, Stamp | None] = {}
    token = _SEEN.set(seen if wanted else None)
    try:
        yield seen
    finally:
        _SEEN.reset(token)


@functools.cache
def _install() -> None:
    """Python never removes a hook, so only a process that runs a user's function gets one."""
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or (seen := _SEEN.get()) is None:
        return
    file, _, flags = arguments
    if not isinstance(file, str | os.PathLike) or flags & (os.O_WRONLY | os.O_RDWR):
        return
    address = os.path.abspath(os.fsdecode(file))  # noqa: PTH100 (links are not followed)
    if _NOT_INPUTS.search(address):
        return
    if (chunk := _CHUNK.search(address)) and is_zarr(Path(address[: chunk.start()])):
        address = address[: chunk.start()]
    elif not address.lower().endswith(_DATA):
        return
    if address not in seen:
        seen[address] = stamp_at(address)
