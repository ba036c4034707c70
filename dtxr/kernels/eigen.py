"""Eigenvalues and eigenvectors of symmetric 3×3 tensors, in closed form and without branches.

The cubic is solved for the one eigenvalue that stands apart from the other two, where it is well
conditioned. The other two eigenvectors come from a 2×2 problem in the plane normal to the first, so
they stay accurate and orthogonal when eigenvalues (nearly) coincide.
"""

import math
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
    outer,
    pick,
    scaled,
    shifted,
    trace,
    unit,
)
from dtxr.kernels.jit import LANES, Array, inline, kernel
from dtxr.kernels.tiles import flat, load, new_tile, put, store, tensor_at

#: Tensors are kept in float32, so an eigenvalue under this share of the largest is zero, of either sign.
ROUNDING = 3e-6

# cos(arccos(r) / 3) on [0, 1] as a polynomial, good to 1e-11: unlike the library calls, it vectorises.
_THIRD: tuple[Any, ...] = tuple(
    np.polynomial.Chebyshev.interpolate(lambda r: np.cos(np.arccos(r) / 3), 11, domain=[0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


@inline
def _cos_third(r: float) -> float:
    c, r2 = _THIRD, r * r
    r4 = r2 * r2
    low = c[0] + c[1] * r + (c[2] + c[3] * r) * r2
    middle = c[4] + c[5] * r + (c[6] + c[7] * r) * r2
    high = c[8] + c[9] * r + (c[10] + c[11] * r) * r2
    return low + (middle + high * r4) * r4


@inline
def eigenvalues(t: Tensor) -> Vector:
    """λ1 ≥ λ2 ≥ λ3."""
    mean, d = trace(t) * (1.0 / 3.0), deviator(t)
    p2 = contract(d, d) * (1.0 / 6.0)
    p = math.sqrt(p2)
    det = determinant(d)
    r = abs(det) / (2.0 * p2 * p)
    r = r if r < 1.0 else 1.0  # also catches 0/0 on a sphere
    c = _cos_third(r)
    apart = 2.0 * p * c if det >= 0.0 else -2.0 * p * c
    centre = mean - 0.5 * apart
    half_gap = p * math.sqrt(3.0 * (1.0 - r) * (1.0 + r)) / (4.0 * c * c - 1.0)
    high, low = centre + half_gap, centre - half_gap
    return pick(det >= 0.0, (mean + apart, high, low), (high, low, mean + apart))


@inline
def eigenvector(t: Tensor, value: float) -> Vector:
    """The unit eigenvector of a simple eigenvalue; zero where the tensor is a sphere."""
    a = adjugate(minus_identity(t, value))  # a multiple of e·eᵀ: take its longest column
    x, y, z = abs(a[0]), abs(a[3]), abs(a[5])
    column = pick(y > x, (a[1], a[3], a[4]), (a[0], a[1], a[2]))
    return unit(pick((z > x) & (z > y), (a[2], a[4], a[5]), column))


@inline
def eigenvectors(t: Tensor, values: Vector) -> Matrix:
    """Orthonormal e1, e2, e3."""
    prolate = values[0] - values[1] >= values[1] - values[2]
    w = eigenvector(t, values[0] if prolate else values[2])
    w = pick(dot(w, w) > 0.5, w, (1.0, 0.0, 0.0))
    u = unit(pick(abs(w[0]) > abs(w[1]), (-w[2], 0.0, w[0]), (0.0, w[2], -w[1])))
    v = cross(w, u)
    tu = apply(t, u)
    half, off = 0.5 * (dot(u, tu) - dot(v, apply(t, v))), dot(v, tu)
    reach = abs(half) + math.sqrt(half * half + off * off)
    reach = reach if reach > 0.0 else 1.0
    major = unit(shifted(scaled(u, reach if half >= 0.0 else off), off if half >= 0.0 else reach, v))
    minor = cross(w, major)
    return pick(prolate, w, major), pick(prolate, major, minor), pick(prolate, minor, w)


@inline
def rounding(values: Vector) -> float:
    """How far apart two of these eigenvalues can be by rounding alone."""
    return ROUNDING * (values[0] if values[0] > -values[2] else -values[2])


@inline
def clipped(values: Vector) -> Vector:
    """Zero in place of what is negative, or is zero but for rounding."""
    a, b, c = values
    least = rounding(values)
    return 0.0 if a < least else a, 0.0 if b < least else b, 0.0 if c < least else c


@inline
def composed(values: Vector, vectors: Matrix) -> Tensor:
    """Σ λk·ek·ekᵀ, Westin (29)."""
    first = blend(NULL, values[0], outer(vectors[0]))
    return blend(blend(first, values[1], outer(vectors[1])), values[2], outer(vectors[2]))


@inline
def _put_vector(tile: Array, result: int, lane: int, v: Vector, blank: float) -> None:
    """Store a vector with its largest component positive."""
    largest = v[0] if abs(v[0]) >= abs(v[1]) else v[1]
    largest = largest if abs(largest) >= abs(v[2]) else v[2]
    sign = -1.0 if largest < 0.0 else 1.0
    put(tile, result, lane, sign * v[0] + blank)
    put(tile, result + 1, lane, sign * v[1] + blank)
    put(tile, result + 2, lane, sign * v[2] + blank)


@kernel
def _decompose(tensors: Array, tile: Array, rows: Array, out: Array) -> None:
    for start in range(0, tensors.shape[1], LANES):
        present = load(tensors, start, tile)
        if present:
            for lane in range(LANES):
                t = tensor_at(tile, lane)
                blank = 0.0 if is_finite(t) else np.nan
                values = eigenvalues(t)
                e1, e2, e3 = eigenvectors(t, values)
                put(tile, 0, lane, values[0] + blank)
                put(tile, 1, lane, values[1] + blank)
                put(tile, 2, lane, values[2] + blank)
                _put_vector(tile, 3, lane, e1, blank)
                _put_vector(tile, 6, lane, e2, blank)
                _put_vector(tile, 9, lane, e3, blank)
        store(tile, rows, present, start, out)


def decompose(tensor: Array) -> tuple[Array, Array]:
    """Eigenvalues (3, ...), descending, and eigenvectors (3, 3, ...), one a row."""
    tensors, space = flat(tensor), tensor.shape[1:]
    out = np.empty((12, tensors.shape[1]), np.float32)
    _decompose(tensors, new_tile(12), np.arange(12), out)
    return out[:3].reshape(3, *space), out[3:].reshape(3, 3, *space)


def compose(values: Array, vectors: Array) -> Array:
    """The field with these eigenvalues and eigenvectors: the inverse of `decompose`."""
    pairs = zip(*np.triu_indices(3), strict=True)
    return np.stack([(values * vectors[:, i] * vectors[:, j]).sum(0) for i, j in pairs]).astype(np.float32)
