"""An image on another grid of the same world space."""

from functools import partial

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.kernels.resampling import linear, nearest
from dtxr.model import checks
from dtxr.model.grid import Grid
from dtxr.model.overlap import check_overlap
from dtxr.model.variables import SPACE
from dtxr.ops.boxes import lazy

METHODS = ("nearest", "linear")


def resampled(image: xr.DataArray, target: Grid, method: str, name: str) -> xr.DataArray:
    """*image* on the grid *target*, lazily. Voxels outside it become 0."""
    method, source = checks.choice("resample", method, METHODS), Grid.of(image)
    if source.matches(target):
        return image
    check_overlap(source, target, name)
    image = image.expand_dims([dim for dim in SPACE if dim not in image.dims]).transpose(..., *SPACE)
    matrix = (np.linalg.inv(source.affine) @ target.affine)[np.ix_([2, 1, 0, 3], [2, 1, 0, 3])]
    dtype = image.dtype if method == "nearest" else np.dtype(np.float32)
    data = lazy(image.data, (*[1] * (image.ndim - 3), -1, -1, -1)).reshape(-1, *source.shape)
    kernel = partial(_resample, matrix=matrix, shape=target.shape, method=method)
    out = data.astype(dtype).map_blocks(kernel, chunks=(1, *target.shape), meta=np.empty((0,) * 4, dtype))
    coords = {dim: image[dim].variable for dim in image.dims[:-3] if dim in image.coords} | target.coords()
    return xr.DataArray(
        out.reshape(*image.shape[:-3], *target.shape), coords, image.dims, image.name, image.attrs
    )


def _resample(block: Array, matrix: Array, shape: tuple[int, ...], method: str) -> Array:
    out, plane = np.empty(shape, block.dtype), np.indices((1, *shape[1:])).reshape(3, -1)
    volume, first = np.require(block[0], None, ["C", "W"]), np.einsum("ij,jn->in", matrix[:3, :3], plane)
    for z in range(shape[0]):
        points = first + (z * matrix[:3, 0] + matrix[:3, 3])[:, None]
        values = nearest(volume, points) if method == "nearest" else linear(volume, points, outside=0)
        out[z] = values.reshape(shape[1:])
    return out[None]
