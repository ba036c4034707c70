"""The lengths of streamlines, and their density."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels import polylines
from dtxr.kernels.jit import Array
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines
from dtxr.model.variables import SPACE, attrs_of
from dtxr.ops.boxes import gather, unboxed, unpack
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.volumes import (
    check_meets,
    grid_for,
)


def lengths(lines: LazyStreamlines) -> da.Array:
    """Each streamline's length in mm, as a Dask array whose own length is unknown until it is computed."""
    parts = lines.then(lengths_of).partitions()
    return parts.map_blocks(unboxed, chunks=((np.nan,) * len(parts),), meta=np.empty(0))


def lengths_of(part: Streamlines) -> Array:
    return polylines.lengths(part.points, part.offsets)


def density(lines: LazyStreamlines, *, like: xr.Dataset | xr.DataArray | None = None) -> xr.DataArray:
    """A lazy map of how many streamlines pass through each voxel.

    Parameters
    ----------
    like
        Data whose grid to use. By default the grid that the streamlines were traced on.
    """
    grid = grid_for(lines, like, "density()")
    check_meets(lines, grid, "like")
    counts = unpack(lines.then(partial(density_of, grid=grid)).total(), ..., grid.shape, np.int32)
    return xr.DataArray(counts, grid.coords(), SPACE, "density", attrs_of("density"))


def density_of(part: Streamlines, grid: Grid) -> Array:
    return polylines.density(part.points, part.offsets, np.linalg.inv(grid.affine), grid.shape)


def share_passing(lines: LazyStreamlines, inside: Any) -> da.Array:
    """Boxed: the share of the streamlines that pass each voxel. *inside* is a mask, or NaN outside."""
    return gather(_share, lines.then(partial(_count, grid=lines.grid)).total(), inside)


def _count(part: Streamlines, grid: Any) -> Array:
    """The streamlines through each voxel, flat, and last their number."""
    return np.append(density_of(part, grid), len(part))


def _share(counts: Array, inside: Array) -> list[Array]:
    share = counts[:-1].reshape(inside.shape) / max(counts[-1], 1)
    return [np.where(inside if inside.dtype == bool else ~np.isnan(inside), share, np.nan)]
