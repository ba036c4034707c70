"""Turn tensors with the tissue: Alexander, Pierpaoli, Basser and Gee (2001).

Each method takes B, the Jacobian matrix of the map from the target back to the data. The tissue moves by
its inverse F, which is a multiple of B's adjugate. Neither the size nor the sign of that multiple matters.
"""

import numpy as np

from dtxr.kernels.algebra import (
    Matrix,
    Tensor,
    Vector,
    apply,
    as_tensor,
    cross,
    dot,
    scaled,
    shifted,
    transform,
    unit,
)
from dtxr.kernels.eigen import composed, eigenvalues, eigenvectors
from dtxr.kernels.jit import Array, inline, kernel

METHODS = ("ppd", "finite_strain")


@inline
def _column(slopes: Array, j: int, i: int) -> Vector:
    return slopes[0, j, i], slopes[1, j, i], slopes[2, j, i]


@inline
def _frame(first: Vector, second: Vector) -> Matrix:
    """Orthonormal axes: along *first*, in its plane with *second*, and across both."""
    n1 = unit(first)
    n2 = unit(shifted(second, -dot(second, n1), n1))
    return n1, n2, cross(n1, n2)


@inline
def _ppd(t: Tensor, f: Matrix) -> Tensor:
    """e1 goes to F·e1, and the plane of e1 and e2 to that of F·e1 and F·e2."""
    values = eigenvalues(t)
    e1, e2, _ = eigenvectors(t, values)
    return composed(values, _frame(transform(f, e1), transform(f, e2)))


@inline
def _finite_strain(t: Tensor, f: Matrix) -> Tensor:
    """R·D·Rᵀ, with R = (F·Fᵀ)^(−1/2)·F = Σ uk·vkᵀ over the singular vectors of F."""
    a, b, c = f
    square = dot(a, a), dot(a, b), dot(a, c), dot(b, b), dot(b, c), dot(c, c)
    u1, u2, u3 = eigenvectors(square, eigenvalues(square))
    v1, v2, v3 = unit(_mix(f, u1)), unit(_mix(f, u2)), unit(_mix(f, u3))
    v = v1, v2, v3
    x, y, z = _mix(v, (u1[0], u2[0], u3[0])), _mix(v, (u1[1], u2[1], u3[1])), _mix(v, (u1[2], u2[2], u3[2]))
    tx, ty = apply(t, x), apply(t, y)
    return dot(x, tx), dot(y, tx), dot(z, tx), dot(y, ty), dot(z, ty), dot(z, apply(t, z))


@inline
def _mix(rows: Matrix, w: Vector) -> Vector:
    """Mᵀ·w"""
    return shifted(shifted(scaled(rows[0], w[0]), w[1], rows[1]), w[2], rows[2])


@kernel
def _reorient(tensors: Array, slopes: Array, ppd: bool) -> None:
    for i in range(tensors.shape[1]):
        a, b, c = _column(slopes, 0, i), _column(slopes, 1, i), _column(slopes, 2, i)
        f = cross(b, c), cross(c, a), cross(a, b)
        t = as_tensor(tensors[:, i])
        t = _ppd(t, f) if ppd else _finite_strain(t, f)
        blank = 0.0 if abs(dot(a, f[0])) > 0.0 else np.nan
        for k in range(6):
            tensors[k, i] = t[k] + blank


def reoriented(tensors: Array, slopes: Array, method: str) -> Array:
    """*tensors* (6, n) with the same eigenvalues, turned by *slopes* (3, 3, n); NaN where B is singular."""
    if tensors.ndim != 2 or len(tensors) != 6 or slopes.shape != (3, 3, tensors.shape[1]):
        raise ValueError(f"Cannot turn tensors of shape {tensors.shape} by slopes of shape {slopes.shape}.")
    out = np.array(tensors, np.float32, order="C")
    _reorient(out, np.require(slopes, float, ["C", "W"]), METHODS.index(method) == 0)
    return out
