"""The values of a volume between its voxels. Points are indices (3, n) along z, y and x."""

import numpy as np
from scipy import ndimage

from dtxr.kernels.jit import Array, f32, i64, inline, kernel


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


@kernel
def _linear(volume: Array, points: Array, margin: float, outside: float, out: Array) -> None:
    nz, ny, nx = volume.shape
    for i in range(len(out)):
        z, y, x = points[0, i], points[1, i], points[2, i]
        if not (_within(z, nz, margin) and _within(y, ny, margin) and _within(x, nx, margin)):
            out[i] = outside
        else:
            z0, z1, c = cell(z, nz)
            y0, y1, b = cell(y, ny)
            x0, x1, a = cell(x, nx)
            below = _between(
                _between(volume[z0, y0, x0], volume[z0, y0, x1], a),
                _between(volume[z0, y1, x0], volume[z0, y1, x1], a),
                b,
            )
            above = _between(
                _between(volume[z1, y0, x0], volume[z1, y0, x1], a),
                _between(volume[z1, y1, x0], volume[z1, y1, x1], a),
                b,
            )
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


@kernel
def _cubic(spline: Array, points: Array, out: Array) -> None:
    """Replace the linear values in *out*, unless they are zero or NaN, or the spline crosses zero."""
    nz, ny, nx = spline.shape
    for i in range(len(out)):
        if abs(out[i]) > 0:
            z, along_z = _taps(points[0, i], nz)
            y, along_y = _taps(points[1, i], ny)
            x, (a, b, c, d) = _taps(points[2, i], nx)
            total = f32(0)
            for j in range(4):
                plane = f32(0)
                for k in range(4):
                    row = spline[z + j, y + k]
                    plane += along_y[k] * (a * row[x] + b * row[x + 1] + c * row[x + 2] + d * row[x + 3])
                total += along_z[j] * plane
            if (total > 0) == (out[i] > 0):
                out[i] = total


def _plain(array: Array) -> Array:
    return np.require(array, np.float32, ["C", "W"])


def linear(volume: Array, points: Array, margin: float = 0.5, outside: float = np.nan) -> Array:
    """Points are *outside* if they lie over *margin* voxels beyond the outermost centres."""
    if volume.ndim != 3 or not volume.size or points.ndim != 2 or len(points) != 3:
        raise ValueError(f"Cannot sample a volume of shape {volume.shape} at points of shape {points.shape}.")
    out = np.empty(points.shape[1], np.float32)
    _linear(_plain(volume), _plain(points), float(margin), float(outside), out)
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
        spline = np.nan_to_num(self._volume, nan=0, posinf=0, neginf=0)
        for axis in np.flatnonzero(np.array(volume.shape) > 1):
            ndimage.spline_filter1d(spline, 3, axis, spline, "mirror")
        self._spline = np.pad(spline, 2, "reflect")

    def __call__(self, points: Array) -> Array:
        points = _plain(points)
        out = linear(self._volume, points)
        _cubic(self._spline, points, out)
        return out
