"""`warp` and `resample` as users call them: with a `Transform`, and with image files for grids."""

import os
from typing import Any, TypeAlias

import xarray as xr

from dtxr.io.files import PathLike
from dtxr.io.formats import read_header
from dtxr.model.progress import shown
from dtxr.ops.registration import warp as ops
from dtxr.ops.registration.warp import Data, Interpolation, Reorient
from dtxr.ops.smooth import PerAxis
from dtxr.transform import Transform, unwrapped

Like: TypeAlias = xr.Dataset | xr.DataArray | PathLike | None


@shown
def warp(
    ds: Data,
    transform: Transform,
    *,
    like: Like = None,
    spacing: PerAxis | None = None,
    interpolation: Interpolation = None,
    reorient: Reorient = "ppd",
) -> Data:
    """Take data through a transform, onto the grid of its target.

    The data may lie on any grid of the space that the transform starts from. Tensors are interpolated within
    the mask and turned, and their measures, eigensystems and colours are made anew. So are ODFs, and
    their ``gfa``. Peaks are those of the nearest voxel, turned. Masks and labels keep their values. A scan
    can be moved only rigidly, and its gradients turn with it. Records of the acquisition, such as ``noise``
    and ``motion``, are dropped. What cannot be turned is refused.

    Parameters
    ----------
    transform
        From `register` or `open_transform`. Pass ``transform.inverse`` to bring an atlas to the scan.
    like
        Data or an image file in the target's space, whose grid to go to instead.
    spacing
        Another voxel size for that grid, in mm: one value, or one each for x, y and z.
    interpolation
        By default a map of your own takes the nearest voxel's value if it holds only whole numbers, in
        whatever type, and is otherwise interpolated. Pass ``"trilinear"`` for a picture that is stored as
        integers, or ``"nearest"`` to blend nothing. The mask, the flags and peaks are never blended.
    reorient
        ``"ppd"``: preservation of principal direction, which follows shear and stretch.
        ``"finite_strain"``: only the rotation in the transform. Both are from Alexander et al. (2001), and
        keep the eigenvalues. Peaks and the lobes of an ODF turn as a principal direction does.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        As it was given, on the new grid.
    """
    lazy = unwrapped(transform, "warp")
    return ops.warp(
        ds, lazy, like=_opened(like), spacing=spacing, interpolation=interpolation, reorient=reorient
    )


@shown
def resample(
    ds: Data, *, like: Like = None, spacing: PerAxis | None = None, interpolation: Interpolation = None
) -> Data:
    """Put data on another grid of the same world space. Each variable is treated as `warp` treats it.

    Parameters
    ----------
    like
        Data or an image file, whose grid to go to.
    spacing
        The voxel size in mm: one value, or one each for x, y and z. The grid keeps its axes and its centre.
        On the way to larger voxels, whatever is interpolated is first blurred to their size.
    interpolation
        As for `warp`.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        As it was given, on the new grid.
    """
    return ops.resample(ds, like=_opened(like), spacing=spacing, interpolation=interpolation)


def _opened(like: Like) -> Any:
    """Of a file, only the header is read."""
    return xr.Dataset(coords=read_header(like).grid.coords()) if isinstance(like, str | os.PathLike) else like
