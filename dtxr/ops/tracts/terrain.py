"""The whole tensor field of one scan, as tracking and connectivity mapping need it."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.kernels.masking import brain_mask
from dtxr.model.errors import GridError
from dtxr.model.grid import Grid
from dtxr.ops.blocks import gather
from dtxr.ops.inputs import whole


def whole_field(ds: xr.Dataset, step: str) -> tuple[Grid, da.Array]:
    """The grid, and the boxed (6, z, y, x) tensors with NaN outside the brain.

    With no mask, the brain is found from ``s0``: noise in the background has a high FA.
    """
    tensor = whole(ds, "tensor", step)
    grid = Grid.of(ds)
    if min(grid.shape) == 1:
        raise GridError(
            f"{step}() needs a volume, but the data are a single slice along {'zyx'[grid.shape.index(1)]}. "
            "Run it on the whole scan, and put the seeds in that slice."
        )
    s0 = whole(ds, "s0", step) if "s0" in ds and "mask" not in ds else None
    return grid, gather(partial(_brain, spacing=grid.spacing[::-1]), tensor, s0)


def _brain(tensor: Array, s0: Array | None, spacing: Array) -> Array:
    return tensor if s0 is None else np.where(brain_mask(s0, spacing), tensor, np.nan)
