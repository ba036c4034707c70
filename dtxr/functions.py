"""The operations as users call them: they take image files where maps are wanted, and return Tractograms."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import xarray as xr

from dtxr.io import tracts as files
from dtxr.io.files import PathLike, ending_of
from dtxr.io.images import opened_if_path
from dtxr.io.store.node import Node
from dtxr.io.store.streamlines import read_streamlines
from dtxr.model.grid import Grid
from dtxr.ops import fit as _fit
from dtxr.ops import smooth as _smooth
from dtxr.ops.tracts import track as _track
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.tractogram import Tractogram

P = ParamSpec("P")
R = TypeVar("R")


def _opening(func: Callable[P, R], *names: str) -> Callable[P, R]:
    """*func*, with files passed for the parameters *names* opened on the grid of its dataset."""
    signature = inspect.signature(func)

    @functools.wraps(func)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError:
            return func(*args, **kwargs)  # for Python's own message, which names the function
        for name in set(names) & set(bound.arguments):
            bound.arguments[name] = opened_if_path(bound.arguments[name], bound.arguments["ds"])
        return func(*bound.args, **bound.kwargs)

    call.__module__ = __name__
    return call


def _tracing(func: Callable[P, LazyStreamlines]) -> Callable[P, Tractogram]:
    @functools.wraps(func)
    def call(*args: P.args, **kwargs: P.kwargs) -> Tractogram:
        return Tractogram(func(*args, **kwargs))

    call.__dict__["__signature__"] = inspect.signature(func).replace(return_annotation=Tractogram)
    return call


fit = _opening(_fit.fit, "grad_dev")
smooth = _opening(_smooth.smooth, "weights")
track = _tracing(_opening(_track.track, "seeds"))


def open_tracts(
    path: PathLike,
    *,
    group: str | None = None,
    like: xr.Dataset | xr.DataArray | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Tractogram:
    """Open streamlines. A file is read at once; a Zarr store lazily.

    Parameters
    ----------
    path
        A .trk, .tck or .trx file, or a Zarr store.
    group, storage_options
        As for `open_zarr`.
    like
        Data whose grid the streamlines belong to. A .tck file records none, and density maps and .trk
        files need one.
    """
    node = Node.at(path, group, storage_options)
    is_file = ending_of(path, files.READERS) is not None or (node.is_local and node.fs.isfile(node.path))
    lines = files.load(path) if is_file else read_streamlines(node)
    return Tractogram(lines if like is None else replace(lines, grid=Grid.of(like)))
