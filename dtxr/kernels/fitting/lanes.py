"""Arithmetic on a pack of voxels, in float32. Scratch arrays have a pack in each row."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.fitting.model import Model
from dtxr.kernels.formulas import PACK, ROW, cast, filled, formula, maximum, rint, single, sqrt
from dtxr.kernels.jit import Array, aligned, f32, inner

i32: Any = np.int32
#: Four rows of a product, as they are summed.
_Sums = tuple[float, ...]

#: A pivot below this share of its diagonal costs too many of float32's digits.
PIVOT = f32(1e-3)
#: The design's columns, as the axes of the gradient that they multiply and their factors.
_COLUMNS = [("xx", 1), ("xy", 2), ("xz", 2), ("yy", 1), ("yz", 2), ("zz", 1), ("", 1)]
#: So each entry of the normal matrix is a multiple of one of 22 sums: xy·xy is 4 times xx·yy, for instance.
_ENTRIES = {
    (i, j): ("".join(sorted(a + b)), f * g)
    for i, (a, f) in enumerate(_COLUMNS)
    for j, (b, g) in enumerate(_COLUMNS[: i + 1])
}
_SUMS = sorted({axes for axes, _ in _ENTRIES.values()})


class Matrices(NamedTuple):
    """The constant factors, with the zero rows up to a multiple of four that `product` needs."""

    design: Array
    transposed: Array
    start: Array
    products: Array  # the terms of `_SUMS`
    floor: Array  # the least pivots with which a voxel that lost samples counts as well determined


def matrices(model: Model) -> Matrices:
    def padded(matrix: Array) -> Array:
        return np.ascontiguousarray(np.pad(matrix, [(0, -len(matrix) % 4), (0, 0)]), f32)

    x = model.design
    terms = {axes: x[:, i] * x[:, j] / factor for (i, j), (axes, factor) in _ENTRIES.items()}
    products, floor = np.array([terms[axes] for axes in _SUMS]), PIVOT * (x**2).sum(axis=0)
    return Matrices(
        np.ascontiguousarray(x, f32), padded(x.T), padded(model.start), padded(products), floor.astype(f32)
    )


def new_rows(count: int) -> Array:
    return aligned((count, PACK), f32)


@formula
def log(x: float) -> float:
    """ln x for a normal positive float32."""
    bits = single(x).view(i32) - i32(0x3F3504F3)  # split at √½, so that the mantissa is near 1
    mantissa = ((bits & i32(0x7FFFFF)) + i32(0x3F3504F3)).view(f32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    q = s * s
    series = f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * (f32(2 / 7) + q * f32(2 / 9))))
    return single(bits >> i32(23)) * f32(0.6931471805599453) + s * series


@formula
def exp(x: float) -> float:
    """eˣ for x ≤ 40, to 4e-6, and never so small that products become denormal."""
    power = maximum(single(x), f32(-40)) * f32(1.4426950408889634)
    whole = rint(power)
    r = (power - whole) * f32(0.6931471805599453)
    series = f32(1) + r * (
        f32(1) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * f32(1 / 120))))
    )
    return series * ((cast(whole, i32) + i32(127)) << i32(23)).view(f32)


def predicted(m: Matrices, k: int, x: Sequence[float]) -> float:
    """The log signal of sample *k*."""
    return sum((m.design[k, i] * x[i] for i in range(6)), x[6])


@formula
def _no_sums() -> _Sums:
    return (filled(f32(0)),) * 4


@formula
def _add_column(sums: _Sums, matrix: Array, i: int, k: int, rows: Array) -> _Sums:
    row = rows[k, ROW]
    return tuple(total + matrix[i + n, k] * row for n, total in enumerate(sums))


@formula
def _put_sums(sums: _Sums, out: Array, i: int) -> None:
    for n, total in enumerate(sums):
        out[i + n, ROW] = total


@inner
def product(matrix: Array, rows: Array, out: Array) -> None:
    """out = matrix · rows, four rows at a time so that arithmetic outweighs memory traffic."""
    for i in range(0, len(matrix), 4):
        sums = _no_sums()
        for k in range(len(rows)):
            sums = _add_column(sums, matrix, i, k, rows)
        _put_sums(sums, out, i)


def solve(normal: Array, right: Array, least: Callable[[int, float], float]) -> tuple[list[float], Any]:
    """By Cholesky's method. Returns the solution, and the lanes to doubt: those with a pivot that is not
    above ``least(its number, its diagonal)``.
    """
    lower: dict[tuple[int, int], float] = {}  # with the reciprocals on the diagonal
    x: list[float] = []
    is_sound: Any = True
    for i in range(7):
        for j in range(i + 1):
            axes, factor = _ENTRIES[i, j]
            given = factor * normal[_SUMS.index(axes), ROW]
            rest = _less(given, ((lower[i, k], lower[j, k]) for k in range(j)))
            lower[i, j] = rest * lower[j, j] if j < i else 1.0 / sqrt(rest)
        is_sound &= rest > least(i, given)
        x.append(_less(right[i, ROW], ((lower[i, k], x[k]) for k in range(i))) * lower[i, i])
    for i in reversed(range(7)):
        x[i] = _less(x[i], ((lower[k, i], x[k]) for k in range(i + 1, 7))) * lower[i, i]
    return x, ~is_sound


def _less(total: float, pairs: Iterable[tuple[float, float]]) -> float:
    for a, b in pairs:
        total -= a * b
    return total
