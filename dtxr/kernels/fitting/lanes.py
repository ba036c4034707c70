"""Arithmetic on `LANES` voxels at a time, in float32. Every inner loop runs across voxels."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.fitting.model import Model
from dtxr.kernels.jit import LANES, Array, f32, inline, inner

i32 = np.int32
Factors = tuple[float, float, float, float]

#: A pivot below this share of its diagonal costs too many of float32's digits.
PIVOT = f32(1e-3)
_LOWER = np.tril_indices(7)


class Matrices(NamedTuple):
    """The constant factors, padded with zeros to the multiples of four that `product` takes."""

    design: Array
    transposed: Array
    start: Array
    products: Array  # XᵢXⱼ for the lower triangle, row by row
    floor: Array  # the least pivots with which a voxel that lost samples counts as well determined


def matrices(model: Model) -> Matrices:
    def padded(matrix: Array) -> Array:
        return np.ascontiguousarray(np.pad(matrix, [(0, -n % 4) for n in matrix.shape]), f32)

    x = model.design
    products, floor = (x[:, _LOWER[0]] * x[:, _LOWER[1]]).T, PIVOT * (x**2).sum(axis=0)
    return Matrices(padded(x), padded(x.T), padded(model.start), padded(products), floor.astype(f32))


@inline
def log(x: float) -> float:
    """ln x for a normal positive float32, in operations that vectorise."""
    bits = i32(f32(x).view(i32) - i32(0x3F3504F3))  # split at √½, so that the mantissa is near 1
    mantissa = i32((bits & i32(0x7FFFFF)) + i32(0x3F3504F3)).view(f32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    q = s * s
    series = f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * (f32(2 / 7) + q * f32(2 / 9))))
    return f32(i32(bits >> i32(23))) * f32(0.6931471805599453) + s * series


@inline
def exp(x: float) -> float:
    """eˣ for x ≤ 40, to 4e-6, and never so small that products become denormal."""
    power = (x if x > f32(-40) else f32(-40)) * f32(1.4426950408889634)
    whole = np.rint(power)
    r = (power - whole) * f32(0.6931471805599453)
    series = f32(1) + r * (
        f32(1) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * f32(1 / 120))))
    )
    return series * i32((i32(whole) + i32(127)) << i32(23)).view(f32)


@inline
def _weigh(total: float, c: Factors, p: float, q: float, r: float, s: float) -> float:
    return total + c[0] * p + c[1] * q + c[2] * r + c[3] * s


@inline
def _four(matrix: Array, i: int, k: int) -> Factors:
    return matrix[i, k], matrix[i, k + 1], matrix[i, k + 2], matrix[i, k + 3]


@inner
def product(matrix: Array, rows: Array, out: Array) -> None:
    """out = matrix · rows, in blocks of four by four so that arithmetic outweighs memory traffic."""
    for i in range(0, len(matrix), 4):
        t = out[i : i + 4].flat
        for lane in range(4 * LANES):
            t[lane] = 0
        for k in range(0, matrix.shape[1], 4):
            a, b, c, d = (
                _four(matrix, i, k),
                _four(matrix, i + 1, k),
                _four(matrix, i + 2, k),
                _four(matrix, i + 3, k),
            )
            source = rows[k : k + 4].flat
            for n in range(LANES):
                p, q, r, s = source[n], source[LANES + n], source[2 * LANES + n], source[3 * LANES + n]
                t[n] = _weigh(t[n], a, p, q, r, s)
                t[LANES + n] = _weigh(t[LANES + n], b, p, q, r, s)
                t[2 * LANES + n] = _weigh(t[2 * LANES + n], c, p, q, r, s)
                t[3 * LANES + n] = _weigh(t[3 * LANES + n], d, p, q, r, s)


@inner
def _subtract_product(target: Array, a: Array, b: Array) -> None:
    for lane in range(LANES):
        target[lane] -= a[lane] * b[lane]


@inner
def _multiply(target: Array, a: Array) -> None:
    for lane in range(LANES):
        target[lane] *= a[lane]


@inner
def solve(normal: Array, x: Array, floor: Array, share: float, least: Array, doubt: Array) -> None:
    """Cholesky, in place, leaving the solution in *x*.

    Raises *doubt* where a pivot is under *share* of its diagonal; or, if that is 0, under *floor*.
    """
    for i in range(7):
        first = i * (i + 1) // 2
        pivot = normal[first + i]
        for lane in range(LANES):
            least[lane] = share * pivot[lane] if share else floor[i]
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for k in range(j):
                _subtract_product(normal[first + j], normal[first + k], normal[other + k])
            if j < i:
                _multiply(normal[first + j], normal[other + j])
        for lane in range(LANES):
            doubt[lane] = doubt[lane] if pivot[lane] > least[lane] else f32(1)
            pivot[lane] = f32(1) / np.sqrt(pivot[lane])
        for k in range(i):
            _subtract_product(x[i], normal[first + k], x[k])
        _multiply(x[i], pivot)
    for i in range(6, -1, -1):
        for k in range(i + 1, 7):
            _subtract_product(x[i], normal[k * (k + 1) // 2 + i], x[k])
        _multiply(x[i], normal[i * (i + 1) // 2 + i])
