"""An image on another grid of the same world space."""

from functools import partial

import numpy as np
import xarray as xr
from scipy import ndimage

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.grid import Grid
from dtxr.model.overlap import check_overlap
from dtxr.model.variables import SPACE
from dtxr.ops.blocks import lazy

ORDERS = {"nearest": 0, "linear": 1}


def resampled(image: xr.DataArray, target: Grid, method: str, name: str) -> xr.DataArray:
    """*image* on the grid *target*, lazily. Voxels outside it become 0."""
    order, source = ORDERS[checks.choice("resample", method, ORDERS)], Grid.of(image)
    if source.matches(target):
        return image
    check_overlap(source, target, name)
    image = image.expand_dims([dim for dim in SPACE if dim not in image.dims]).transpose(..., *SPACE)
    matrix = (np.linalg.inv(source.affine) @ target.affine)[np.ix_([2, 1, 0, 3], [2, 1, 0, 3])]
    dtype = image.dtype if order == 0 else np.dtype(np.float32)
    data = lazy(image.data, (*[1] * (image.ndim - 3), -1, -1, -1)).reshape(-1, *source.shape)
    kernel = partial(_resample, matrix=matrix, shape=target.shape, order=order)
    out = data.astype(dtype).map_blocks(kernel, chunks=(1, *target.shape), meta=np.empty((0,) * 4, dtype))
    coords = {dim: image[dim].variable for dim in image.dims[:-3] if dim in image.coords} | target.coords()
    return xr.DataArray(
        out.reshape(*image.shape[:-3], *target.shape), coords, image.dims, image.name, image.attrs
    )


def _resample(block: Array, matrix: Array, shape: tuple[int, ...], order: int) -> Array:
    move = partial(ndimage.affine_transform, matrix=matrix, output_shape=shape, order=order, mode="nearest")
    if order == 0:  # by index, since SciPy takes every value through float64
        values = block.ravel()[move(np.arange(block.size).reshape(block.shape[1:]))]
    else:
        values = move(block[0])
    covered = ndimage.affine_transform(
        np.ones(block.shape[1:], np.uint8), matrix, output_shape=shape, order=0, mode="grid-constant"
    )
    return np.asarray(np.where(covered, values, 0)[None], block.dtype)
