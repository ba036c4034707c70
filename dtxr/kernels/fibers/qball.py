"""The Funk–Radon transform of one shell, in spherical harmonics."""

import math

import numpy as np
from scipy import special

from dtxr.kernels.fibers.harmonics import basis, degrees
from dtxr.kernels.fibers.odf import Volumes, attenuation, multiply
from dtxr.kernels.jit import Array

#: The first coefficient of a function whose integral over the sphere is 1.
UNIT_MASS = 1 / math.sqrt(4 * math.pi)
#: How near to 0 and 1 the attenuation may come under a double logarithm.
_MARGIN = 1e-3


def funk_radon(directions: Array, order: int, smoothing: float) -> Array:
    """Samples to the transform of their fit, with a Laplace–Beltrami penalty (Descoteaux et al. 2007)."""
    design, degree = basis(directions, order), degrees(order)
    fit = (
        np.linalg.pinv(design.T @ design + smoothing * np.diag((degree * (degree + 1)) ** 2), 1e-6) @ design.T
    )
    return np.asarray(2 * np.pi * special.eval_legendre(degree, 0)[:, None] * fit)


def solid_angle(directions: Array, order: int, smoothing: float) -> Array:
    """The same for the Laplacian of the samples, as in Aganj et al. (2010)."""
    degree = degrees(order)[:, None]
    return np.asarray(-degree * (degree + 1) / (16 * np.pi**2) * funk_radon(directions, order, smoothing))


def of_unit_mass(odf: Array) -> Array:
    return np.asarray(odf * (np.float32(UNIT_MASS) / np.where(odf[0] > 0, odf[0], np.nan)))


def qball(signal: Array, volumes: Volumes, matrix: Array) -> Array:
    """Tuch (2004)."""
    return of_unit_mass(multiply(matrix, signal[volumes.used]))


def csa(signal: Array, volumes: Volumes, matrix: Array) -> Array:
    odf = multiply(matrix, np.log(-np.log(attenuation(signal, volumes).clip(_MARGIN, 1 - _MARGIN))))
    odf[0] = UNIT_MASS
    return odf
