"""Real, even spherical harmonics, in MRtrix3's basis: orthonormal, by degree l and then m = -l … l."""

import math

import numpy as np
from scipy import special

from dtxr.kernels.jit import Array

#: The highest order that dtxr handles.
MAX_ORDER = 16


def count_of(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def order_of(count: int) -> int | None:
    """The order that has this many coefficients, if one has."""
    return next((order for order in range(0, MAX_ORDER + 1, 2) if count_of(order) == count), None)


def degrees(order: int) -> Array:
    """Each coefficient's l."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def basis(directions: Array, order: int) -> Array:
    """(directions, coefficients), for unit vectors (n, 3)."""
    x, y, z = np.asarray(directions, float).T
    degree = degrees(order)
    m = np.arange(len(degree)) - degree * (degree + 1) // 2
    legendre = special.sph_legendre_p_all(order, order, np.arctan2(np.hypot(x, y), z))[0]
    turn = np.abs(m) * np.arctan2(y, x)[:, None]
    around = np.where(m == 0, 1, math.sqrt(2) * np.where(m < 0, np.sin(turn), np.cos(turn)))
    return np.ascontiguousarray(legendre[degree, np.abs(m)].T * around)


def half_sphere(count: int) -> Array:
    """Unit vectors that cover the upper half sphere evenly, along a golden spiral."""
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - math.sqrt(5))
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn), height])


def generalized_anisotropy(odf: Array) -> Array:
    """Of (coefficients, …): the standard deviation over the sphere by the root mean square (Tuch 2004)."""
    varying = sum((np.square(row, dtype=float) for row in odf[1:]), np.zeros(odf.shape[1:]))
    return np.asarray(np.sqrt(varying / (varying + np.square(odf[0], dtype=float)).clip(1e-300)))
