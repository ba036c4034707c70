"""Geometry of streamlines, given as points (n, 3) and the offsets at which each line starts.

Where a volume is involved, *to_index* is the 4×4 matrix from those points to its indices x, y, z.
"""

import math

import numpy as np

from dtxr.kernels.algebra import Matrix, Vector, as_matrix, dot, row, shifted, transform
from dtxr.kernels.jit import Array, inline, inner, kernel

Placing = tuple[Matrix, Vector]


def _placing(to_index: Array) -> Placing:
    x, y, z = to_index[:3, 3].tolist()
    return as_matrix(to_index), (x, y, z)


def _plain(points: Array) -> Array:
    return np.require(points, np.float32, ["C", "W"])


@inline
def _placed(placing: Placing, points: Array, i: int) -> Vector:
    return shifted(placing[1], 1.0, transform(placing[0], row(points, i)))


@inline
def _distance(points: Array, i: int) -> float:
    """From point i to the next."""
    step = shifted(row(points, i + 1), -1.0, row(points, i))
    return math.sqrt(dot(step, step))


@kernel
def _integrate(points: Array, offsets: Array, values: Array, out: Array) -> None:
    for line in range(len(offsets) - 1):
        for i in range(offsets[line], offsets[line + 1] - 1):
            distance, value = _distance(points, i), 0.5 * (values[i] + values[i + 1]) if len(values) else 0.0
            if value == value:
                out[0, line] += distance
                out[1, line] += distance * value


def lengths(points: Array, offsets: Array) -> Array:
    out = np.zeros((2, len(offsets) - 1))
    _integrate(_plain(points), offsets, np.empty(0, np.float32), out)
    return np.asarray(out[0])


def mean_along(points: Array, offsets: Array, values: Array) -> Array:
    """Each line's mean of *values* by length, over the segments where they are known."""
    out = np.zeros((2, len(offsets) - 1))
    _integrate(_plain(points), offsets, _plain(values), out)
    return np.asarray(out[1] / np.where(out[0] > 0, out[0], np.nan))


@kernel
def _resample(points: Array, offsets: Array, totals: Array, new_offsets: Array, out: Array) -> None:
    for line in range(len(totals)):
        i, last, passed = offsets[line], offsets[line + 1] - 1, 0.0
        count = new_offsets[line + 1] - new_offsets[line]
        for n in range(count):
            goal = totals[line] * n / max(count - 1, 1)
            while i < last - 1 and passed + _distance(points, i) < goal:
                passed += _distance(points, i)
                i += 1
            share = (
                min((goal - passed) / _distance(points, i), 1.0)
                if i < last and _distance(points, i) > 0.0
                else 0.0
            )
            for axis in range(3):
                out[new_offsets[line] + n, axis] = (1.0 - share) * points[i, axis] + share * points[
                    min(i + 1, last), axis
                ]


def resample(points: Array, offsets: Array, counts: Array) -> Array:
    """Each line as *counts* points at equal distances along it, its ends kept."""
    new_offsets = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    out = np.empty((new_offsets[-1], 3), np.float32)
    _resample(_plain(points), offsets, lengths(points, offsets), new_offsets, out)
    return out


@kernel
def _interpolate(points: Array, placing: Placing, volume: Array, out: Array) -> None:
    nz, ny, nx = volume.shape
    for n in range(len(points)):
        x, y, z = _placed(placing, points, n)
        total = covered = 0.0
        if -0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5 and -0.5 <= z <= nz - 0.5:
            for corner in range(8):
                i, j, k = (
                    math.floor(x) + (corner & 1),
                    math.floor(y) + (corner >> 1 & 1),
                    math.floor(z) + (corner >> 2),
                )
                if 0 <= i < nx and 0 <= j < ny and 0 <= k < nz and volume[k, j, i] == volume[k, j, i]:
                    weight = (1.0 - abs(x - i)) * (1.0 - abs(y - j)) * (1.0 - abs(z - k))
                    total += weight * volume[k, j, i]
                    covered += weight
        out[n] = total / covered if covered > 1e-4 else math.nan


def interpolate(points: Array, to_index: Array, volume: Array) -> Array:
    """Trilinear, over the voxels that are not NaN; NaN outside the grid."""
    out = np.empty(len(points), np.float32)
    _interpolate(_plain(points), _placing(to_index), _plain(volume), out)
    return out


def look_up(points: Array, to_index: Array, volume: Array, outside: float) -> Array:
    """The value of the voxel that holds each point."""
    index = np.floor(np.einsum("ij,nj->ni", to_index[:3, :3], points) + to_index[:3, 3] + 0.5)[:, ::-1]
    inside = ((index >= 0) & (index < volume.shape)).all(axis=1)
    return np.where(inside, volume[tuple(np.where(inside[:, None], index, 0).astype(np.intp).T)], outside)


@inline
def _clip(a: float, d: float, low: float, high: float, enter: float, leave: float) -> tuple[float, float]:
    """Narrow the range of t for which a + t·d lies from *low* to *high*."""
    if d == 0.0:
        return (enter, leave) if low <= a <= high else (1.0, 0.0)
    t0, t1 = (low - a) / d, (high - a) / d
    return max(enter, min(t0, t1)), min(leave, max(t0, t1))


@inline
def _within(a: Vector, d: Vector, low: Vector, high: Vector) -> tuple[float, float]:
    enter, leave = _clip(a[0], d[0], low[0], high[0], 0.0, 1.0)
    enter, leave = _clip(a[1], d[1], low[1], high[1], enter, leave)
    return _clip(a[2], d[2], low[2], high[2], enter, leave)


@inline
def _exit(a: float, d: float, i: int) -> float:
    return (i + math.copysign(0.5, d) - a) / d if d != 0.0 else math.inf


@inner
def _walk(a: Vector, b: Vector, shape: tuple[int, int, int], out: Array) -> int:
    """Every voxel that the segment from *a* to *b* passes, as flat indices. Returns how many."""
    nz, ny, nx = shape
    d = shifted(b, -1.0, a)
    enter, leave = _within(a, d, (-0.5, -0.5, -0.5), (nx - 0.5, ny - 0.5, nz - 0.5))
    if not (enter <= leave and dot(d, d) < math.inf):
        return 0
    x, y, z = shifted(a, enter, d)
    i, j, k = (
        min(max(int(x + 0.5), 0), nx - 1),
        min(max(int(y + 0.5), 0), ny - 1),
        min(max(int(z + 0.5), 0), nz - 1),
    )
    count = 0
    while 0 <= i < nx and 0 <= j < ny and 0 <= k < nz:
        out[count] = (k * ny + j) * nx + i
        count += 1
        tx, ty, tz = _exit(a[0], d[0], i), _exit(a[1], d[1], j), _exit(a[2], d[2], k)
        if min(tx, ty, tz) >= leave:
            break
        if tx <= ty and tx <= tz:
            i += 1 if d[0] > 0.0 else -1
        elif ty <= tz:
            j += 1 if d[1] > 0.0 else -1
        else:
            k += 1 if d[2] > 0.0 else -1
    return count


@kernel
def _visit(
    points: Array,
    offsets: Array,
    placing: Placing,
    shape: tuple[int, int, int],
    region: Array,
    path: Array,
    last: Array,
    out: Array,
) -> None:
    """With a *region*, mark the lines that touch it. Without one, count the lines in each voxel."""
    for line in range(len(offsets) - 1):
        stop = offsets[line + 1] - 1
        for i in range(offsets[line], stop + 1):
            for n in range(
                _walk(_placed(placing, points, i), _placed(placing, points, min(i + 1, stop)), shape, path)
            ):
                if len(region):
                    out[line] |= region[path[n]]
                elif last[path[n]] != line + 1:
                    last[path[n]] = line + 1
                    out[path[n]] += 1
            if len(region) and out[line]:
                break


def density(points: Array, offsets: Array, to_index: Array, shape: tuple[int, int, int]) -> Array:
    """How many lines pass through each voxel."""
    last, out = np.zeros((2, math.prod(shape)), np.uint32)
    _visit(
        _plain(points),
        offsets,
        _placing(to_index),
        shape,
        np.empty(0, bool),
        np.empty(sum(shape), np.int64),
        last,
        out,
    )
    return out.reshape(shape)


def touches(points: Array, offsets: Array, to_index: Array, region: Array) -> Array:
    """Which lines pass through a true voxel."""
    last, out, path = (
        np.empty(0, np.uint32),
        np.zeros(len(offsets) - 1, np.uint32),
        np.empty(sum(region.shape), np.int64),
    )
    _visit(
        _plain(points),
        offsets,
        _placing(to_index),
        region.shape,
        np.require(region, bool, ["C", "W"]).ravel(),
        path,
        last,
        out,
    )
    return np.asarray(out != 0)


@kernel
def _touches_solid(
    points: Array, offsets: Array, low: Vector, high: Vector, radius: float, out: Array
) -> None:
    for line in range(len(offsets) - 1):
        stop = offsets[line + 1] - 1
        for i in range(offsets[line], stop + 1):
            a = row(points, i)
            d = shifted(row(points, min(i + 1, stop)), -1.0, a)
            if radius > 0.0:
                to_centre = shifted(low, -1.0, a)
                miss = shifted(to_centre, -min(max(dot(to_centre, d) / (dot(d, d) + 1e-300), 0.0), 1.0), d)
                out[line] = dot(miss, miss) <= radius * radius
            else:
                enter, leave = _within(a, d, low, high)
                out[line] = enter <= leave
            if out[line]:
                break


def touches_solid(points: Array, offsets: Array, low: Vector, high: Vector, radius: float = 0.0) -> Array:
    """Which lines pass through the box from *low* to *high*; or, given a *radius*, the ball about *low*."""
    out = np.zeros(len(offsets) - 1, bool)
    _touches_solid(_plain(points), offsets, low, high, radius, out)
    return out


def orient(lines: Array) -> Array:
    """Which of the equally sampled *lines* (n, points, 3) to reverse so that all run alike.

    They are turned towards their own mean, which then runs towards +x, +y or +z, whichever it covers most.
    """
    flip = np.zeros(len(lines), bool)
    odd = lines - lines[:, ::-1]  # changes sign when a line is reversed
    reference = odd[np.einsum("npi,npi->n", odd, odd).argmax()]
    for _ in range(10):
        flip, before = np.einsum("npi,pi->n", odd, reference) < 0, flip
        reference = np.einsum("n,npi->pi", np.where(flip, -1, 1).astype(np.float32), odd)
        if (flip == before).all():
            break
    return flip if reference[0, np.abs(reference[0]).argmax()] <= 0 else ~flip
