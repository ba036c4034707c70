"""Gather only the voxels that count from each chunk, so that the background takes no room."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dtxr.kernels.jit import Array
from dtxr.ops.boxes import boxed, lazy, summed, unboxed


def pieces(func: Callable[..., tuple[Any, ...]], maps: list[Any], *shared: da.Array) -> da.Array:
    """A boxed list with a tuple for each chunk of the *maps*, which are (…, z, y, x).

    *func* gets their blocks and the objects of the boxes *shared*. It returns a (z, y, x) region and what it
    holds of those voxels. In the tuple, the voxels' indices (3, n) in the whole grid stand for the region.
    """
    space = next((data.chunks[-3:] for data in maps if isinstance(data, da.Array)), (-1, -1, -1))
    blocks = [lazy(data, (*[-1] * (data.ndim - 3), *space)) for data in maps]
    axes = [(*(f"inner{n}-{axis}" for axis in range(data.ndim - 3)), *"zyx") for n, data in enumerate(blocks)]
    arguments = [item for pair in zip(blocks, axes, strict=True) for item in pair]
    arguments += [item for box in shared for item in (box, ())]
    for dim, sizes in zip("zyx", blocks[0].chunks[-3:], strict=True):
        arguments += [da.arange(sum(sizes), chunks=(sizes,)), (dim,)]
    each = da.blockwise(
        partial(_piece, func),
        "zyx",
        *arguments,
        concatenate=True,
        align_arrays=False,
        adjust_chunks=dict.fromkeys("zyx", 1),
        meta=np.empty((0,) * 3, object),
        token="pieces",
    )
    return summed(each.ravel())


def _piece(func: Callable[..., tuple[Any, ...]], *blocks: Array) -> Array:
    region, *held = func(*map(unboxed, blocks[:-3]))
    index = np.array([along[own] for along, own in zip(blocks[-3:], np.nonzero(region), strict=True)])
    return boxed([(index, *held)], 3)
