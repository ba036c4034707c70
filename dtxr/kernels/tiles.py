"""A scratch tile: rows of `LANES` voxels in one flat array.

The rows lie a constant distance apart, so the compiler can prove that a loop across the lanes is free of
overlaps and turn it into vector instructions, however many rows it reads and writes.
"""

import numpy as np

from dtxr.kernels.algebra import Tensor
from dtxr.kernels.jit import LANES, Array, aligned, inline, inner

#: Rows 0 to 5 hold tensors; results start here.
RESULTS = 6


def new_tile(results: int) -> Array:
    return aligned(((RESULTS + results) * LANES,), np.float64)


def flat(tensor: Array) -> Array:
    """A field as the (6, voxels) float32 array that kernels take."""
    return np.require(tensor, np.float32, ["C", "W"]).reshape(6, -1)


@inner
def load(tensors: Array, start: int, tile: Array) -> bool:
    """Copy the next voxels into the tile. Returns False, having done nothing, if all are background."""
    first = tensors[0, start : start + LANES]
    present = 0
    for lane in range(len(first)):
        present += first[lane] == first[lane]
    if present == 0:
        return False
    for component in range(6):
        source, target = tensors[component, start : start + LANES], tile[component * LANES :]
        for lane in range(len(source)):
            target[lane] = source[lane]
    return True


@inline
def tensor_at(tile: Array, lane: int) -> Tensor:
    return (
        tile[lane],
        tile[LANES + lane],
        tile[2 * LANES + lane],
        tile[3 * LANES + lane],
        tile[4 * LANES + lane],
        tile[5 * LANES + lane],
    )


@inline
def put(tile: Array, result: int, lane: int, value: float) -> None:
    tile[(RESULTS + result) * LANES + lane] = value


@inner
def store(tile: Array, rows: Array, present: bool, start: int, out: Array) -> None:
    """Copy the chosen result rows out, or NaN where `load` found only background."""
    for i in range(len(rows)):
        source, target = tile[(RESULTS + rows[i]) * LANES :], out[i, start : start + LANES]
        for lane in range(len(target)):
            target[lane] = source[lane] if present else np.nan
