"""A tensor field laid out for random access."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import Vector, as_tensor, is_finite
from dtxr.kernels.jit import Array, inline, kernel
from dtxr.kernels.tracking.space import MARGIN, MASK, NONE, Space, make_space, nearest_voxel

#: Values a voxel: six components, 1 where there is a tensor, and one to make a 32-byte record.
RECORD = 8


class Field(NamedTuple):
    space: Space
    values: Array  # flat (z, y, x, RECORD), zero where there is no tensor


@kernel
def _interleave(tensor: Array, out: Array) -> None:
    for z in range(tensor.shape[1]):
        for y in range(tensor.shape[2]):
            for x in range(tensor.shape[3]):
                if tensor[0, z, y, x] == tensor[0, z, y, x] and is_finite(as_tensor(tensor[:, z, y, x])):
                    for component in range(7):
                        value = tensor[component, z, y, x] if component < 6 else np.float32(1)
                        out[z + MARGIN, y + MARGIN, x + MARGIN, component] = value


def make_field(tensor: Array, affine: Array) -> Field:
    """Lay out a (6, z, y, x) field, with NaN where nothing may be tracked."""
    nz, ny, nx = (n + 2 * MARGIN for n in tensor.shape[1:])
    values = np.zeros((nz, ny, nx, RECORD), np.float32)
    _interleave(np.require(tensor, np.float32, ["C", "W"]), values)
    known = values[MARGIN:-MARGIN, MARGIN:-MARGIN, MARGIN:-MARGIN, 6] > 0
    return Field(make_space(np.where(known, np.uint8(NONE), np.uint8(MASK)), affine), values.ravel())


@inline
def occupied(field: Field, voxel: int) -> bool:
    return field.values[np.uint64(voxel * RECORD + 6)] > 0


@inline
def inside(field: Field, p: Vector) -> bool:
    """Whether the voxel that holds *p* has a tensor."""
    return occupied(field, nearest_voxel(field.space, p))
