"""The values of a volume between its voxels. Points are indices (3, n) along z, y and x."""

from typing import Any

import numpy as np

from dtxr.kernels.formulas.channels import four, unpacked
from dtxr.kernels.jit import Array, f32, i64, inline, kernel, u64

#: Of the recursive filter that gives a cubic B-spline's coefficients (Unser et al. 1993).
_POLE = 3**0.5 - 2
#: Beyond this power, the pole is lost in the rounding of float32.
_HORIZON = 14


@inline
def cell(position: float, length: int) -> tuple[int, int, float]:
    """The voxels on both sides, and the second one's share. A voxel without a share is not read."""
    position = min(max(position, f32(0)), f32(length - 1))
    low = i64(position)
    share = position - f32(low)
    return low, low + (share > 0), share


@inline
def _between(first: float, second: float, share: float) -> float:
    return first + share * (second - first)


@inline
def _within(position: float, length: int, margin: float) -> bool:
    return -margin <= position <= length - 1 + margin


@inline
def _row(flat: Array, at: int, step: int, share: float) -> float:
    return _between(flat[u64(at)], flat[u64(at + step)], share)


@kernel
def _linear(
    flat: Array, shape: tuple[int, int, int], points: Array, margin: float, outside: float, out: Array
) -> None:
    nz, ny, nx = shape
    zero, last_z, last_y, last_x = f32(0), f32(nz - 1), f32(ny - 1), f32(nx - 1)
    for i in range(len(out)):
        z, y, x = points[0, i], points[1, i], points[2, i]
        if not (zero <= z <= last_z and zero <= y <= last_y and zero <= x <= last_x):
            if not (_within(z, nz, margin) and _within(y, ny, margin) and _within(x, nx, margin)):
                out[i] = outside
                continue
            z, y, x = min(max(z, zero), last_z), min(max(y, zero), last_y), min(max(x, zero), last_x)
        c, b, a = z - np.floor(z), y - np.floor(y), x - np.floor(x)
        at = (i64(z) * ny + i64(y)) * nx + i64(x)
        up, back, right = ny * nx * (c > zero), nx * (b > zero), i64(a > zero)  # as in `cell`
        below = _between(_row(flat, at, right, a), _row(flat, at + back, right, a), b)
        above = _between(_row(flat, at + up, right, a), _row(flat, at + up + back, right, a), b)
        out[i] = _between(below, above, c)


@inline
def _taps(position: float, length: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of four coefficients, which have a border of two, and their weights."""
    position = min(max(position, f32(-0.5)), f32(length - 4.5)) + f32(1)
    first = i64(position)
    t = position - f32(first)
    s = f32(1) - t
    w0, w3 = s * s * s * f32(1 / 6), t * t * t * f32(1 / 6)
    w1 = f32(2 / 3) - t * t * (f32(1) - f32(0.5) * t)
    return first, (w0, w1, f32(1) - w0 - w1 - w3, w3)


@inline
def _across(spline: Array, at: int, step: int, w: tuple[float, float, float, float]) -> Any:
    """The weighted sum of four rows of four coefficients."""
    near = w[0] * four(spline, at) + w[1] * four(spline, at + step)
    return near + w[2] * four(spline, at + 2 * step) + w[3] * four(spline, at + 3 * step)


@kernel
def _cubic(spline: Array, points: Array, out: Array) -> None:
    """Replace the linear values in *out*, unless they are zero or NaN, or the spline crosses zero."""
    nz, ny, nx = spline.shape
    for i in range(len(out)):
        if abs(out[i]) > 0:
            z, along_z = _taps(points[0, i], nz)
            y, along_y = _taps(points[1, i], ny)
            x, (a, b, c, d) = _taps(points[2, i], nx)
            at, area = (z * ny + y) * nx + x, ny * nx
            line = along_z[0] * _across(spline, at, nx, along_y)
            for j in range(1, 4):
                line = line + along_z[j] * _across(spline, at + j * area, nx, along_y)
            values = unpacked(line)
            total = a * values[0] + b * values[1] + c * values[2] + d * values[3]
            if (total > 0) == (out[i] > 0):
                out[i] = total


@inline
def _mix(own: float, target: Array, weight: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] = own * target[i] + weight * source[i]


@kernel
def _prefilter(blocks: Array) -> None:
    """In place, along the middle axis, which is mirrored at its ends. The last axis vectorises."""
    length, pole, one = blocks.shape[1], f32(_POLE), f32(1)
    period = 2 * length - 2
    for block in range(len(blocks)):
        rows, power = blocks[block], one
        for k in range(1, min(period, _HORIZON)):
            power *= pole
            _mix(one, rows[0], power, rows[min(k, period - k)])
        _mix(f32(6) / (one - power * pole), rows[0], f32(0), rows[1])
        for k in range(1, length):
            _mix(f32(6), rows[k], pole, rows[k - 1])
        end = pole / (pole * pole - one)
        _mix(end, rows[length - 1], end * pole, rows[length - 2])
        for k in range(length - 2, -1, -1):
            _mix(-pole, rows[k], pole, rows[k + 1])


def _coefficients(volume: Array) -> Array:
    """Of the spline, for which values that are not finite count as 0."""
    turned = np.array(volume.swapaxes(1, 2), order="C")
    turned[~np.isfinite(turned)] = 0
    if turned.shape[1] > 1:
        _prefilter(turned)
    spline = np.ascontiguousarray(turned.swapaxes(1, 2))
    for blocks in (spline, spline.reshape(1, len(spline), -1)):
        if blocks.shape[1] > 1:
            _prefilter(blocks)
    return spline


def _plain(array: Array) -> Array:
    return np.require(array, np.float32, ["C", "W"])


def linear(volume: Array, points: Array, margin: float = 0.5, outside: float = np.nan) -> Array:
    """Points are *outside* if they lie over *margin* voxels beyond the outermost centres."""
    if volume.ndim != 3 or not volume.size or points.ndim != 2 or len(points) != 3:
        raise ValueError(f"Cannot sample a volume of shape {volume.shape} at points of shape {points.shape}.")
    out = np.empty(points.shape[1], np.float32)
    _linear(_plain(volume).ravel(), volume.shape, _plain(points), float(margin), float(outside), out)
    return out


def nearest_voxels(shape: tuple[int, ...], points: Array) -> tuple[Array, Array]:
    """Which points lie in a volume of this shape, and the flat index of each one's voxel."""
    index = np.floor(points + 0.5)
    inside = np.flatnonzero(((index >= 0) & (index < np.array(shape, index.dtype)[:, None])).all(axis=0))
    z, y, x = index.take(inside, axis=1).astype(np.intp)
    return inside, (z * shape[1] + y) * shape[2] + x


def nearest(volume: Array, points: Array, outside: float = 0) -> Array:
    """In the volume's own type."""
    inside, voxels = nearest_voxels(volume.shape, points)
    values = np.full(points.shape[1], outside, volume.dtype)
    values[inside] = volume.take(voxels)
    return values


class Cubic:
    """A cubic B-spline through a volume's values. It does not ring into zeros, and changes no sign."""

    def __init__(self, volume: Array) -> None:
        self._volume = _plain(volume)
        self._spline = np.pad(_coefficients(self._volume), 2, "reflect")

    def __call__(self, points: Array) -> Array:
        points = _plain(points)
        out = linear(self._volume, points)
        _cubic(self._spline, points, out)
        return out
