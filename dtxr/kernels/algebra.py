"""Vectors and symmetric tensors as tuples, which live in registers."""

import math

from dtxr.kernels.formulas import double, formula, sqrt, where
from dtxr.kernels.jit import Array

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]  # rows
Tensor = tuple[float, float, float, float, float, float]

ZERO: Vector = (0.0, 0.0, 0.0)
IDENTITY: Tensor = (1.0, 0.0, 0.0, 1.0, 0.0, 1.0)
NULL: Tensor = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


def as_matrix(array: Array) -> Matrix:
    """The upper left 3×3 of an array, in the form that kernels take."""
    a, b, c = ((float(row[0]), float(row[1]), float(row[2])) for row in array[:3])
    return a, b, c


@formula
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@formula
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@formula
def scaled(a: Vector, s: float) -> Vector:
    return a[0] * s, a[1] * s, a[2] * s


@formula
def shifted(a: Vector, s: float, b: Vector) -> Vector:
    """a + s·b"""
    return a[0] + s * b[0], a[1] + s * b[1], a[2] + s * b[2]


@formula
def unit(a: Vector) -> Vector:
    """*a* at length 1; the zero vector stays zero."""
    squared = dot(a, a)
    return scaled(a, where(squared > 0.0, 1.0 / sqrt(squared), 0.0))


@formula
def across(a: Vector) -> Vector:
    """A unit vector at right angles to the unit vector *a*."""
    return unit(cross(a, where(abs(a[0]) < 0.6, (1.0, 0.0, 0.0), (0.0, 1.0, 0.0))))


@formula
def is_zero(a: Vector) -> bool:
    return (a[0] == 0.0) & (a[1] == 0.0) & (a[2] == 0.0)


@formula
def opposed(a: Vector, condition: bool) -> Vector:
    """−a where *condition* holds, and elsewhere *a*."""
    return where(condition, (-a[0], -a[1], -a[2]), a)


@formula
def transform(m: Matrix, v: Vector) -> Vector:
    return dot(m[0], v), dot(m[1], v), dot(m[2], v)


@formula
def row(array: Array, i: int) -> Vector:
    return double((array[i, 0], array[i, 1], array[i, 2]))


@formula
def apply(t: Tensor, v: Vector) -> Vector:
    """D·v"""
    return transform(((t[0], t[1], t[2]), (t[1], t[3], t[4]), (t[2], t[4], t[5])), v)


@formula
def blend(a: Tensor, s: float, b: Tensor) -> Tensor:
    """a + s·b"""
    return (
        a[0] + s * b[0],
        a[1] + s * b[1],
        a[2] + s * b[2],
        a[3] + s * b[3],
        a[4] + s * b[4],
        a[5] + s * b[5],
    )


@formula
def outer(v: Vector) -> Tensor:
    return v[0] * v[0], v[0] * v[1], v[0] * v[2], v[1] * v[1], v[1] * v[2], v[2] * v[2]


@formula
def contract(a: Tensor, b: Tensor) -> float:
    """The inner product ⟨A, B⟩, also written A:B."""
    return a[0] * b[0] + a[3] * b[3] + a[5] * b[5] + 2.0 * (a[1] * b[1] + a[2] * b[2] + a[4] * b[4])


@formula
def trace(t: Tensor) -> float:
    return t[0] + t[3] + t[5]


@formula
def minus_identity(t: Tensor, s: float) -> Tensor:
    """D − s·I"""
    return t[0] - s, t[1], t[2], t[3] - s, t[4], t[5] - s


@formula
def deviator(t: Tensor) -> Tensor:
    """The anisotropic part, Westin (43)."""
    return minus_identity(t, trace(t) * (1.0 / 3.0))


@formula
def adjugate(t: Tensor) -> Tensor:
    xx, xy, xz, yy, yz, zz = t
    return (
        yy * zz - yz * yz,
        xz * yz - xy * zz,
        xy * yz - xz * yy,
        xx * zz - xz * xz,
        xy * xz - xx * yz,
        xx * yy - xy * xy,
    )


@formula
def determinant(t: Tensor) -> float:
    a = adjugate(t)
    return t[0] * a[0] + t[1] * a[1] + t[2] * a[2]


@formula
def inverse(t: Tensor) -> Tensor:
    return blend(NULL, 1.0 / determinant(t), adjugate(t))


@formula
def is_positive_definite(t: Tensor) -> bool:
    """Sylvester's criterion."""
    return (t[0] > 0.0) & (t[0] * t[3] > t[1] * t[1]) & (determinant(t) > 0.0)


@formula
def is_finite(t: Tensor) -> bool:
    return abs(t[0] + t[1] + t[2] + t[3] + t[4] + t[5]) < math.inf


@formula
def as_tensor(a: Array) -> Tensor:
    """The first six values of a 1-D array, in double precision."""
    return double(tuple(a[component] for component in range(6)))
