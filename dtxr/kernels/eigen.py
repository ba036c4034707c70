"""Eigenvalues and eigenvectors of symmetric 3×3 tensors, in closed form and without branches.

The cubic is solved for the one eigenvalue that stands apart from the other two, where it is well
conditioned. The other two eigenvectors come from a 2×2 problem in the plane normal to the first, so
they stay accurate and orthogonal when eigenvalues (nearly) coincide.
"""

from typing import Any

import numpy as np

from dtxr.kernels.algebra import (
    NULL,
    Matrix,
    Tensor,
    Vector,
    adjugate,
    apply,
    blend,
    contract,
    cross,
    determinant,
    deviator,
    dot,
    is_finite,
    minus_identity,
    opposed,
    outer,
    scaled,
    shifted,
    trace,
    unit,
)
from dtxr.kernels.formulas import PACK, formula, maximum, minimum, run, sqrt, where
from dtxr.kernels.jit import Array, kernel
from dtxr.kernels.tiles import blank, for_each_voxel, is_background, pack_start, tensors_from

#: Tensors are kept in float32, so an eigenvalue under this share of the largest is zero, of either sign.
ROUNDING = 3e-6

# cos(arccos(r) / 3) on [0, 1] as a polynomial, good to 1e-11: unlike the library calls, it vectorises.
_THIRD: tuple[Any, ...] = tuple(
    np.polynomial.Chebyshev.interpolate(lambda r: np.cos(np.arccos(r) / 3), 11, domain=[0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def _cos_third(r: float) -> float:
    c, r2 = _THIRD, r * r
    r4 = r2 * r2
    low = c[0] + c[1] * r + (c[2] + c[3] * r) * r2
    middle = c[4] + c[5] * r + (c[6] + c[7] * r) * r2
    high = c[8] + c[9] * r + (c[10] + c[11] * r) * r2
    return low + (middle + high * r4) * r4


@formula
def eigenvalues(t: Tensor) -> Vector:
    """λ1 ≥ λ2 ≥ λ3."""
    mean, d = trace(t) * (1.0 / 3.0), deviator(t)
    p2 = contract(d, d) * (1.0 / 6.0)
    p = sqrt(p2)
    det = determinant(d)
    r = minimum(abs(det) / (2.0 * p2 * p), 1.0)  # also catches 0/0 on a sphere
    c = _cos_third(r)
    apart = where(det >= 0.0, 2.0 * p, -2.0 * p) * c
    centre = mean - 0.5 * apart
    half_gap = p * sqrt(3.0 * (1.0 - r) * (1.0 + r)) / (4.0 * c * c - 1.0)
    high, low = centre + half_gap, centre - half_gap
    return where(det >= 0.0, (mean + apart, high, low), (high, low, mean + apart))


@formula
def eigenvector(t: Tensor, value: float) -> Vector:
    """The unit eigenvector of a simple eigenvalue; zero where the tensor is a sphere."""
    a = adjugate(minus_identity(t, value))  # a multiple of e·eᵀ: take its longest column
    x, y, z = abs(a[0]), abs(a[3]), abs(a[5])
    column = where(y > x, (a[1], a[3], a[4]), (a[0], a[1], a[2]))
    return unit(where((z > x) & (z > y), (a[2], a[4], a[5]), column))


@formula
def eigenvectors(t: Tensor, values: Vector) -> Matrix:
    """Orthonormal e1, e2, e3."""
    prolate = values[0] - values[1] >= values[1] - values[2]
    w = eigenvector(t, where(prolate, values[0], values[2]))
    w = where(dot(w, w) > 0.5, w, (1.0, 0.0, 0.0))
    u = unit(where(abs(w[0]) > abs(w[1]), (-w[2], 0.0, w[0]), (0.0, w[2], -w[1])))
    v = cross(w, u)
    tu = apply(t, u)
    half, off = 0.5 * (dot(u, tu) - dot(v, apply(t, v))), dot(v, tu)
    reach = abs(half) + sqrt(half * half + off * off)
    reach = where(reach > 0.0, reach, 1.0)
    major = unit(shifted(scaled(u, where(half >= 0.0, reach, off)), where(half >= 0.0, off, reach), v))
    minor = cross(w, major)
    return where(prolate, w, major), where(prolate, major, minor), where(prolate, minor, w)


@formula
def rounding(values: Vector) -> float:
    """How far apart two of these eigenvalues can be by rounding alone."""
    return ROUNDING * maximum(values[0], -values[2])


@formula
def clipped(values: Vector) -> Vector:
    """Zero in place of what is negative, or is zero but for rounding."""
    a, b, c = values
    least = rounding(values)
    return where(a < least, 0.0, a), where(b < least, 0.0, b), where(c < least, 0.0, c)


@formula
def composed(values: Vector, vectors: Matrix) -> Tensor:
    """Σ λk·ek·ekᵀ, Westin (29)."""
    first = blend(NULL, values[0], outer(vectors[0]))
    return blend(blend(first, values[1], outer(vectors[1])), values[2], outer(vectors[2]))


def _signed(v: Vector) -> Vector:
    """With its largest component positive."""
    largest = where(abs(v[0]) >= abs(v[1]), v[0], v[1])
    return opposed(v, where(abs(largest) >= abs(v[2]), largest, v[2]) < 0.0)


@formula
def _decompose_pack(tensors: Array, start: int, out: Array) -> None:
    t = tensors_from(tensors, start)
    values, known = eigenvalues(t), is_finite(t)
    for row, value in enumerate(sum(map(_signed, eigenvectors(t, values)), values)):
        out[row, run(start)] = where(known, value, np.nan)


@kernel
def _decompose(tensors: Array, out: Array) -> None:
    for voxel in range(0, tensors.shape[1], PACK):
        start = pack_start(tensors, voxel)
        if is_background(tensors, start):
            for row in range(len(out)):
                blank(out, row, start)
        else:
            _decompose_pack(tensors, start, out)


def decompose(tensor: Array) -> tuple[Array, Array]:
    """Eigenvalues (3, ...), descending, and eigenvectors (3, 3, ...), one a row."""
    out = for_each_voxel(_decompose, tensor, 12, np.float32)
    return out[:3], out[3:].reshape(3, 3, *tensor.shape[1:])


def compose(values: Array, vectors: Array) -> Array:
    """The field with these eigenvalues and eigenvectors: the inverse of `decompose`."""
    pairs = zip(*np.triu_indices(3), strict=True)
    return np.stack([(values * vectors[:, i] * vectors[:, j]).sum(0) for i, j in pairs]).astype(np.float32)
