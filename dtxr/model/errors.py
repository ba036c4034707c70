"""Every error and warning that dtxr raises."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]
_COLLECTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class DtxrError(Exception):
    """The base of all dtxr errors."""


class ParameterError(DtxrError, ValueError):
    """An argument has a value that makes no sense."""


class DatasetError(DtxrError, ValueError):
    """A dataset lacks what an operation needs."""


class GridError(DtxrError, ValueError):
    """A voxel grid is unusable, or is not the grid that it must match."""


class GradientError(DtxrError, ValueError):
    """A gradient table is missing, malformed or too small."""


class FileError(DtxrError):
    """A file cannot be read or written."""


class StoreError(DtxrError):
    """A Zarr store cannot be read or written."""


class RecipeError(DtxrError, ValueError):
    """A recipe is malformed."""


class CohortError(DtxrError, ValueError):
    """A list of scans is malformed or empty."""


class MissingExtraError(DtxrError, ImportError):
    """An optional dependency is not installed."""


class DtxrWarning(UserWarning):
    """dtxr went on, on an assumption that the user should know of."""


def one_line(error: BaseException) -> str:
    """An error as a table or a command shows it."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}".removesuffix(": ")


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list instead of raising them."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first line outside dtxr."""
    if (messages := _COLLECTED.get()) is not None:
        if message not in messages:
            messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DtxrWarning, stacklevel=level)
