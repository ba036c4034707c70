"""The tensor between voxel centres."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dtxr.kernels.algebra import NULL, Tensor, Vector, blend
from dtxr.kernels.fields import nearest_known
from dtxr.kernels.jit import Array, inline, plug, pluggable
from dtxr.kernels.tracking.field import RECORD, Field
from dtxr.kernels.tracking.space import as_volume, cell, corner, nearest_voxel


@pluggable
def sample(sampler: Any, field: Field, p: Vector, previous: Tensor, line: int) -> Tensor:
    """The tensor at *p* for streamline number *line*, whose last point had the tensor *previous*."""
    raise NotImplementedError


@inline
def tensor_of(values: Array, voxel: int) -> Tensor:
    at, u = np.uint64(voxel * RECORD), np.uint64
    v = values
    return (
        v[at] + 0.0,
        v[at + u(1)] + 0.0,
        v[at + u(2)] + 0.0,
        v[at + u(3)] + 0.0,
        v[at + u(4)] + 0.0,
        v[at + u(5)] + 0.0,
    )


class Nearest(NamedTuple):
    unused: int = 0  # numba cannot type an empty named tuple


@plug(sample, Nearest)
def _nearest(sampler: Nearest, field: Field, p: Vector, previous: Tensor, line: int) -> Tensor:
    return tensor_of(field.values, nearest_voxel(field.space, p))


class Trilinear(NamedTuple):
    unused: int = 0


@plug(sample, Trilinear)
def _trilinear(sampler: Trilinear, field: Field, p: Vector, previous: Tensor, line: int) -> Tensor:
    """Zhukov (7), over the corners that have a tensor."""
    low, fraction = cell(field.space, p)
    total, covered = NULL, 0.0
    for n in range(8):
        voxel, weight = corner(field.space, low, fraction, n)
        total = blend(total, weight, tensor_of(field.values, voxel))
        covered += weight * field.values[np.uint64(voxel * RECORD + 6)]
    return blend(NULL, 1.0 / covered if covered > 0.0 else 0.0, total)


class Cubic(NamedTuple):
    coefficients: Array  # laid out like the field's values
    spline: bool


def _continued(field: Field) -> Array:
    """The field's values, continued past its edges by the nearest tensor."""
    values = as_volume(field.space, field.values)
    known = values[..., 6] != 0
    return np.asarray(values[nearest_known(known)] if known.any() else values)


def lagrange(field: Field) -> Cubic:
    """The polynomial of degree 3 in each axis through the 64 voxels around a point."""
    return Cubic(_continued(field).ravel(), spline=False)


def cubic(field: Field) -> Cubic:
    """The interpolating cubic B-spline."""
    values = _continued(field)
    for axis in range(3):
        values = ndimage.spline_filter1d(values, 3, axis, output=np.float32, mode="nearest")
    return Cubic(values.ravel(), spline=True)


@inline
def _weights(f: float, spline: bool) -> tuple[float, float, float, float]:
    g = 1.0 - f
    if not spline:
        outer = (1.0 + f) * (1.0 + g)
        return -f * g * (1.0 + g) / 6.0, 0.5 * g * outer, 0.5 * f * outer, -f * g * (1.0 + f) / 6.0
    return (
        g * g * g / 6.0,
        2.0 / 3.0 - f * f * (1.0 - 0.5 * f),
        2.0 / 3.0 - g * g * (1.0 - 0.5 * g),
        f * f * f / 6.0,
    )


@plug(sample, Cubic)
def _cubic(sampler: Cubic, field: Field, p: Vector, previous: Tensor, line: int) -> Tensor:
    low, f = cell(field.space, p)
    wx, wy, wz = (
        _weights(f[0], sampler.spline),
        _weights(f[1], sampler.spline),
        _weights(f[2], sampler.spline),
    )
    total = NULL
    for k in range(4):
        for j in range(4):
            start = low - 1 + (j - 1) * field.space.strides[1] + (k - 1) * field.space.strides[2]
            for i in range(4):
                total = blend(total, wx[i] * wy[j] * wz[k], tensor_of(sampler.coefficients, start + i))
    return total


INTERPOLATORS = {
    "nearest": lambda field: Nearest(),
    "trilinear": lambda field: Trilinear(),
    "cubic": cubic,
    "lagrange": lagrange,
}
