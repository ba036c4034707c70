"""Every error and warning that dtxr raises."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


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


class MissingExtraError(DtxrError, ImportError):
    """An optional dependency is not installed."""


class DtxrWarning(UserWarning):
    """dtxr went on, on an assumption that the user should know of."""


def warn(message: str) -> None:
    """Warn, pointing at the first line outside dtxr."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DtxrWarning, stacklevel=level)
