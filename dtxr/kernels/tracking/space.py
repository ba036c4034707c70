"""Where streamlines may go, whatever guides them."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import Matrix, Vector, as_matrix, shifted, transform
from dtxr.kernels.formulas import floor, formula, integer, maximum, minimum, where
from dtxr.kernels.jit import Array

#: Why a streamline ends, in the order of the codes.
REASONS = ("none", "grid", "mask", "fa", "cl", "angle", "length", "direction", "weight")
NONE, GRID, MASK, FA, CL, ANGLE, LENGTH, DIRECTION, WEIGHT = range(len(REASONS))

#: Closed voxels around the grid, so that no interpolator needs a bounds check.
MARGIN = 3


class Space(NamedTuple):
    """Positions in it are voxel indices (x, y, z), counted from the corner of the margin."""

    gates: Array  # flat (z, y, x): why no streamline may enter each voxel, or NONE
    strides: tuple[int, int, int]  # in voxels, along x, y, z
    last: Vector  # the position of the grid's last voxel
    to_index: Matrix
    to_world: Matrix
    origin: Vector  # the world point of position (0, 0, 0)


def make_space(gates: Array, affine: Array) -> Space:
    padded = np.pad(gates.astype(np.uint8), MARGIN, constant_values=MASK)
    nz, ny, nx = padded.shape
    x, y, z = (affine @ [-MARGIN, -MARGIN, -MARGIN, 1])[:3].tolist()
    last = (nx - MARGIN - 1.0, ny - MARGIN - 1.0, nz - MARGIN - 1.0)
    return Space(
        padded.ravel(), (1, nx, nx * ny), last, as_matrix(np.linalg.inv(affine)), as_matrix(affine), (x, y, z)
    )


def as_volume(space: Space, flat: Array) -> Array:
    """Values that are laid out like the gates, as (z, y, x, values a voxel), margin included."""
    _, row, plane = space.strides
    return flat.reshape(len(space.gates) // plane, plane // row, row, -1)


def packed(space: Space, pieces: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Each voxel's row, or -1, and the rows. A piece has indices (3, n) along z, y, x, and their rows."""
    rows = np.full(len(space.gates), -1, np.int32)
    index = np.concatenate([index for index, _ in pieces], axis=1)
    as_volume(space, rows)[..., 0][tuple(index + MARGIN)] = np.arange(index.shape[1])
    return rows, np.concatenate([held for _, held in pieces])


@formula
def position(space: Space, point: Vector) -> Vector:
    return transform(space.to_index, shifted(point, -1.0, space.origin))


@formula
def world(space: Space, p: Vector) -> Vector:
    return shifted(space.origin, 1.0, transform(space.to_world, p))


@formula
def on_grid(space: Space, p: Vector) -> bool:
    """Whether *p* is inside the outer voxels' faces, by enough to stay so when rounded to float32."""
    low, reach, last = MARGIN - 0.499, 0.499, space.last
    above = (p[0] >= low) & (p[1] >= low) & (p[2] >= low)
    return above & (p[0] <= last[0] + reach) & (p[1] <= last[1] + reach) & (p[2] <= last[2] + reach)


def _clamped(space: Space, p: Vector) -> Vector:
    """NaN goes to the margin too."""
    x, y, z = (minimum(maximum(p[axis], MARGIN - 1.0), space.last[axis] + 1.0) for axis in range(3))
    return x, y, z


def _voxel(space: Space, p: Vector) -> int:
    """The one whose centre is at *p*, rounded down."""
    i, j, k = integer(p)
    return i + j * space.strides[1] + k * space.strides[2]


@formula
def centre(p: Vector) -> Vector:
    """Of the voxel that holds *p*."""
    return floor(p[0] + 0.5), floor(p[1] + 0.5), floor(p[2] + 0.5)


@formula
def nearest_voxel(space: Space, p: Vector) -> int:
    return _voxel(space, shifted(_clamped(space, p), 0.5, (1.0, 1.0, 1.0)))


@formula
def gate(space: Space, p: Vector) -> int:
    """Why no point may lie at *p*, or NONE."""
    return where(on_grid(space, p), integer(space.gates[nearest_voxel(space, p)]), GRID)


@formula
def cell(space: Space, p: Vector) -> tuple[int, Vector]:
    """The voxel at the low corner of the cell around *p*, and how far into the cell *p* lies."""
    x, y, z = _clamped(space, p)
    return _voxel(space, (x, y, z)), (x - floor(x), y - floor(y), z - floor(z))


@formula
def corner(space: Space, low: int, f: Vector, n: int) -> tuple[int, float]:
    """Corner *n* of a cell, and its trilinear weight."""
    voxel = low + (n & 1) + (n >> 1 & 1) * space.strides[1] + (n >> 2) * space.strides[2]
    wx, wy, wz = (where(n & (1 << axis) != 0, f[axis], 1.0 - f[axis]) for axis in range(3))
    return voxel, wx * wy * wz
