"""The operations as users call them: they take image files where maps are wanted, and return Tractograms."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import xarray as xr

from dtxr.io import tracts as files
from dtxr.io.arguments import opening
from dtxr.io.columns import read_people
from dtxr.io.fieldmaps import open_fieldmap
from dtxr.io.files import PathLike, as_path, ending_of
from dtxr.io.formats import is_image
from dtxr.io.images import open_image
from dtxr.io.responses import read_response
from dtxr.io.reversed_series import open_reverse
from dtxr.io.store.maps import open_zarr
from dtxr.io.store.node import Node
from dtxr.io.store.streamlines import read_streamlines
from dtxr.model.grid import Grid
from dtxr.model.progress import shown
from dtxr.ops import connectivity as _connectivity
from dtxr.ops import fit as _fit
from dtxr.ops import regions as _regions
from dtxr.ops import smooth as _smooth
from dtxr.ops.cleaning import correct as _correct
from dtxr.ops.fibers import odf as _odf
from dtxr.ops.registration import normalize as _normalize
from dtxr.ops.registration import register as _register
from dtxr.ops.registration.spaces import NAMED
from dtxr.ops.statistics import findings as _findings
from dtxr.ops.statistics import glm as _glm
from dtxr.ops.tracts import paths as _paths
from dtxr.ops.tracts import track as _track
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.volumes import check_meets
from dtxr.tractogram import Tractogram
from dtxr.transform import giving_transform

P = ParamSpec("P")
R = TypeVar("R")


def _tracing(func: Callable[P, LazyStreamlines]) -> Callable[P, Tractogram]:
    @functools.wraps(func)
    def call(*args: P.args, **kwargs: P.kwargs) -> Tractogram:
        return Tractogram(func(*args, **kwargs))

    call.__dict__["__signature__"] = inspect.signature(func).replace(return_annotation=Tractogram)
    return call


def with_files(func: Callable[P, R], **openers: Callable[[PathLike], Any]) -> Callable[P, R]:
    """*func*, with a path that is passed for one of these keywords opened."""

    @functools.wraps(func)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        for name, opener in openers.items():
            if isinstance(path := kwargs.get(name), str | os.PathLike):
                kwargs[name] = opener(path)
        return func(*args, **kwargs)

    return call


def open_target(value: Any) -> Any:
    """The image file or the store that a path names; anything else as it is."""
    if not isinstance(value, str | os.PathLike):
        return value
    target = open_image(value) if is_image(value) else open_zarr(value)
    target.encoding[NAMED] = as_path(value).name
    return target


def with_target_file(func: Callable[P, R], name: str) -> Callable[P, R]:
    """*func*, with a path passed for its second parameter, *name*, opened."""

    @functools.wraps(func)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if name in kwargs:
            kwargs[name] = open_target(kwargs[name])
        opened: Any = (*args[:1], *map(open_target, args[1:2]), *args[2:])
        return func(*opened, **kwargs)

    return call


register = shown(giving_transform(with_target_file(_register.register, "target")))
normalize = shown(with_target_file(_normalize.normalize, "template"))
correct = shown(with_files(_correct.correct, reverse=open_reverse, fieldmap=open_fieldmap))
fit = shown(opening(_fit.fit, "grad_dev", "noise"))
odf = shown(with_files(_odf.odf, response=read_response))
smooth = shown(opening(_smooth.smooth, "weights"))
region_stats = shown(opening(_regions.region_stats, "labels"))
track = shown(_tracing(opening(_track.track, "seeds")))
connectivity = shown(opening(_connectivity.connectivity, "seeds"))
paths = shown(_tracing(opening(_paths.paths, "targets")))
glm = shown(with_files(_glm.glm, data=read_people))
clusters = shown(opening(_findings.clusters, anywhere=("labels",)))
_WRAPPED = (
    register,
    normalize,
    correct,
    fit,
    odf,
    smooth,
    region_stats,
    track,
    connectivity,
    paths,
    glm,
    clusters,
)
for _function in _WRAPPED:
    _function.__module__ = __name__  # where pickle finds it


@shown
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
        A .trk, .tck or .trx file, a TRX folder, or a Zarr store.
    group
        The one group of a TRX file to open, such as a bundle. In a store, as for `open_zarr`; the path may
        go on to a group of its streamlines, as in ``"tracts/CST_L"``.
    storage_options
        As for `open_zarr`.
    like
        Data whose grid the streamlines belong to. A .tck file records none, and density maps and .trk
        files need one. It also places the points of a .trk file that has no ``vox_to_ras``.
    """
    root = Node.at(path, None, storage_options)
    is_file = ending_of(path, files.READERS) is not None or (
        root.is_local and (root.fs.isfile(root.path) or files.is_trx_folder(path))
    )
    grid = None if like is None else Grid.of(like)
    lines = (
        files.load(path, grid, group) if is_file else read_streamlines(Node.at(path, group, storage_options))
    )
    if grid is not None:
        check_meets(lines, grid, "like")
    return Tractogram(lines if grid is None else replace(lines, grid=grid))
