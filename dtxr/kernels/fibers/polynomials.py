"""An ODF as a polynomial. On the sphere, the even harmonics up to an order are the homogeneous polynomials
of that degree in x, y and z, whose values and derivatives need no trigonometry.
"""

import functools
import itertools

import numpy as np

from dtxr.kernels.algebra import Vector
from dtxr.kernels.fibers.harmonics import basis, count_of, half_sphere
from dtxr.kernels.jit import Array, inline


def exponents(degree: int) -> list[tuple[int, int, int]]:
    """Of x, y and z, in the order in which `monomials` makes them."""
    return [(degree - n, n - k, k) for n in range(degree + 1) for k in range(n + 1)]


@functools.cache
def to_polynomial(order: int) -> Array:
    """(monomials, coefficients)"""
    points = half_sphere(4 * count_of(order))
    design = np.prod(points[:, None] ** np.array(exponents(order)), axis=2)
    return np.asarray(np.linalg.lstsq(design, basis(points, order))[0])


@functools.cache
def to_hessian(order: int) -> Array:
    """(monomials of two degrees less, 6, coefficients): the second derivatives, as a tensor's components."""
    place = {power: n for n, power in enumerate(exponents(order))}
    out = np.zeros((count_of(order - 2), 6, count_of(order)))
    for n, power in enumerate(exponents(order - 2)):
        for component, (i, j) in enumerate(itertools.combinations_with_replacement(range(3), 2)):
            x, y, z = raised = tuple(p + (axis == i) + (axis == j) for axis, p in enumerate(power))
            out[n, component] = raised[i] * (raised[j] - (i == j)) * to_polynomial(order)[place[x, y, z]]
    return out


@inline
def monomials(v: Vector, degree: int, out: Array) -> None:
    out[0], start = 1.0, 0
    for n in range(1, degree + 1):
        for k in range(n):
            out[start + n + k] = out[start + k] * v[1]
        out[start + 2 * n] = out[start + n - 1] * v[2]
        start += n
    power = 1.0
    for n in range(degree, 0, -1):
        start, power = start - n, power * v[0]
        for k in range(n):
            out[start + k] *= power


@inline
def evaluate(coefficients: Array, degree: int, v: Vector) -> float:
    """By Horner's rule, in x and within that in y."""
    total, start = 0.0, 0
    for n in range(degree + 1):
        part, power = 0.0, 1.0
        for k in range(n + 1):
            part, power = part * v[1] + coefficients[np.uint64(start + k)] * power, power * v[2]
        total, start = total * v[0] + part, start + n + 1
    return total
