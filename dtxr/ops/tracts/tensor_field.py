"""The whole tensor field of one scan, as tracking and connectivity mapping need it."""

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.model.conform import require
from dtxr.model.errors import GridError
from dtxr.model.grid import Grid
from dtxr.ops.boxes import gather, lazy
from dtxr.ops.inputs import whole
from dtxr.ops.mask import brain_of


def as_one_brain(ds: xr.Dataset, name: str, step: str) -> tuple[xr.Dataset, Grid]:
    """*ds*, which must hold *name* in a volume, and its grid.

    With no mask, it gets the one that `auto_mask` would add: noise in the background has a high FA.
    """
    require(ds, name, step)
    grid = Grid.of(ds)
    if min(grid.shape) == 1:
        raise GridError(
            f"{step}() needs a volume, but the data are a single slice along {'zyx'[grid.shape.index(1)]}. "
            "Run it on the whole scan, and put the seeds in that slice."
        )
    if "s0" in ds and "mask" not in ds:
        lazily = ds.assign(s0=ds["s0"].copy(data=lazy(ds["s0"].data)))
        ds = ds.assign(mask=brain_of(lazily, step, from_fit=True))
    return ds, grid


def whole_field(ds: xr.Dataset, step: str) -> tuple[Grid, da.Array]:
    """The grid, and the boxed (6, z, y, x) tensors with NaN outside the brain."""
    ds, grid = as_one_brain(ds, "tensor", step)
    return grid, gather(np.asarray, whole(ds, "tensor", step), name="tensors")
