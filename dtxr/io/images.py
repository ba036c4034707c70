"""Open masks, labels and maps."""

import os
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from dtxr.io.files import PathLike
from dtxr.io.formats import read_header, stem_of
from dtxr.io.formats.header import ChunksLike
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import nonzero
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.regions import Box, MapLike, Sphere
from dtxr.model.variables import SPACE, attrs_of
from dtxr.ops.arguments import map_on
from dtxr.ops.boxes import lazy
from dtxr.ops.resample import METHODS, resampled
from dtxr.ops.solids import as_map


def open_image(
    path: PathLike | Sphere | Box,
    *,
    like: xr.Dataset | xr.DataArray | None = None,
    resample: Literal["nearest", "linear"] | None = None,
    chunks: ChunksLike = "auto",
) -> xr.DataArray:
    """Open a mask, label image or map lazily.

    Parameters
    ----------
    path
        A NIfTI, NRRD, MRtrix or FreeSurfer image; or with *like*, a `Sphere` or `Box` to make a map of.
    like
        Data whose grid the image must be on. The image may be stored in any axis order, and gets exactly
        the same coordinates, so that the two combine without losing voxels to header rounding.
    resample
        Accept an image on another grid in the same world space, and interpolate it onto that of *like*.
        Use ``"nearest"`` for masks and labels. Voxels outside the image become 0.
    chunks
        As for `open_dwi`.

    Returns
    -------
    xarray.DataArray
        With dimensions (z, y, x), or (volume, z, y, x) for a 4-D image. Integers stay integers, and
        whole numbers that were stored with a scale are whole again.
    """
    if isinstance(path, Sphere | Box):
        if like is None:
            raise ParameterError(f"A {type(path).__name__} has no grid of its own. Pass like=.")
        return placed_like(as_map(path, Grid.of(like), "open_image"), like, "open_image", chunks)
    header = read_header(path)
    stored = header.voxels.dtype.newbyteorder("=")
    # Scaled values get the smallest floats that hold all the digits of the stored ones.
    data = header.array(np.result_type(stored, np.float32) if header.voxels.is_scaled else stored, chunks)
    if header.voxels.is_scaled and stored.kind in "iu" and (step := abs(header.voxels.slope)) < 0.9:
        volumes = data.rechunk((1, -1, -1, -1))
        data = volumes.map_blocks(_snapped, step, meta=volumes._meta).rechunk(data.chunks)
    image = xr.DataArray(data, header.grid.coords(), ("volume", *SPACE), stem_of(header.path.name))
    image = image.isel(volume=0) if header.n_volumes == 1 else image
    if resample is not None:
        checks.choice("resample", resample, METHODS)
    if like is None:
        if resample is not None:
            raise ParameterError("resample= needs like=, the data whose grid to resample to.")
        return image
    if resample is not None:
        image = resampled(image, Grid.of(like), resample, str(header.path))
    return placed_like(image, like, str(header.path), chunks)


def placed_like(
    image: xr.DataArray, like: xr.Dataset | xr.DataArray, name: str, chunks: ChunksLike
) -> xr.DataArray:
    """The part of *image* that *like* covers, with exactly its coordinates and by default its chunks."""
    image = map_on(Grid.of(like), image, name).isel({dim: 0 for dim in SPACE if dim not in like.dims})
    if not like["grid"].dims:
        image = image.assign_coords(grid=like["grid"].variable)
    arrays = like.data_vars.values() if isinstance(like, xr.Dataset) else [like]
    model = next((a for a in arrays if a.chunks and set(SPACE) <= set(a.dims)), None)
    return (
        image.chunk({dim: model.chunksizes[dim] for dim in SPACE})
        if model is not None and chunks == "auto"
        else image
    )


def _snapped(block: Array, step: float) -> Array:
    """Whole numbers again, if these are what was scaled to fill an integer type, as nibabel and SPM do.

    Any other image that fills the type has values that are no whole number's nearest.
    """
    whole = np.rint(block)
    slack = 0.5 * step + 4 * np.spacing(np.abs(block).max())
    return whole + 0 if np.ptp(block) > 126 * step and np.abs(block - whole).max() <= slack else block


def with_mask(ds: xr.Dataset, mask: MapLike | None, main: str) -> xr.Dataset:
    """*ds* with a mask, chunked like its variable *main*.

    A file is found to be empty only when it is read.
    """
    if mask is None:
        return ds
    name = os.fspath(mask) if isinstance(mask, str | os.PathLike) else "mask"
    image = nonzero(
        map_on(Grid.of(ds), open_image(mask, like=ds) if isinstance(mask, str | os.PathLike) else mask, name)
    )
    if image.ndim != 3:
        raise DatasetError(f"{name} must be a 3-D image to be a mask, but its sizes are {dict(image.sizes)}.")
    if isinstance(image.data, np.ndarray):
        data = lazy(_not_empty(image.data, name))
    else:
        data = lazy(image.data).map_blocks(partial(_not_empty, name=name), meta=np.empty((0, 0, 0), bool))
    return ds.assign(mask=(SPACE, data.rechunk(ds[main].data.chunks[1:]), attrs_of("mask")))


def _not_empty(mask: Array, name: str) -> Array:
    if not mask.any():
        raise DatasetError(
            f"{name} is empty: it has no non-zero voxel. Pass another mask, or use .dti.auto_mask()."
        )
    return mask
