"""A tensor field laid out for random access."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import Matrix, Vector, as_matrix, as_tensor, is_finite, shifted, transform
from dtxr.kernels.jit import Array, inline, kernel

#: Empty voxels around the grid, so that no interpolator needs a bounds check.
MARGIN = 3
#: Values a voxel: six components, 1 where there is a tensor, and one to make a 32-byte record.
RECORD = 8


class Field(NamedTuple):
    """Positions in a field are voxel indices (x, y, z), counted from the corner of the margin."""

    values: Array  # flat (z, y, x, RECORD), zero where there is no tensor
    strides: tuple[int, int, int]  # in voxels, along x, y, z
    last: Vector  # the position of the grid's last voxel
    to_index: Matrix
    to_world: Matrix
    origin: Vector  # the world point of position (0, 0, 0)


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
    x, y, z = (affine @ [-MARGIN, -MARGIN, -MARGIN, 1])[:3].tolist()
    last = (nx - MARGIN - 1.0, ny - MARGIN - 1.0, nz - MARGIN - 1.0)
    return Field(
        values.ravel(), (1, nx, nx * ny), last, as_matrix(np.linalg.inv(affine)), as_matrix(affine), (x, y, z)
    )


def as_volume(field: Field) -> Array:
    """The field's values as (z, y, x, RECORD), margin included."""
    _, row, plane = field.strides
    return field.values.reshape(-1, plane // row, row, RECORD)


@inline
def position(field: Field, point: Vector) -> Vector:
    return transform(field.to_index, shifted(point, -1.0, field.origin))


@inline
def world(field: Field, p: Vector) -> Vector:
    return shifted(field.origin, 1.0, transform(field.to_world, p))


@inline
def on_grid(field: Field, p: Vector) -> bool:
    """Whether *p* is inside the outer voxels' faces, by enough to stay so when rounded to float32."""
    low, reach, last = MARGIN - 0.499, 0.499, field.last
    above = (p[0] >= low) & (p[1] >= low) & (p[2] >= low)
    return above & (p[0] <= last[0] + reach) & (p[1] <= last[1] + reach) & (p[2] <= last[2] + reach)


@inline
def _clamp(value: float, last: float) -> float:
    return min(value, last + 1.0) if value > MARGIN - 1.0 else MARGIN - 1.0  # NaN goes to the margin too


@inline
def clamped(field: Field, p: Vector) -> Vector:
    return _clamp(p[0], field.last[0]), _clamp(p[1], field.last[1]), _clamp(p[2], field.last[2])


@inline
def nearest_voxel(field: Field, p: Vector) -> int:
    x, y, z = clamped(field, p)
    return int(x + 0.5) + int(y + 0.5) * field.strides[1] + int(z + 0.5) * field.strides[2]


@inline
def occupied(field: Field, voxel: int) -> bool:
    return field.values[np.uint64(voxel * RECORD + 6)] > 0


@inline
def inside(field: Field, p: Vector) -> bool:
    """Whether the voxel that holds *p* has a tensor."""
    return occupied(field, nearest_voxel(field, p))
