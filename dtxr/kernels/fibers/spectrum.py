"""Diffusion spectrum imaging (Wedeen et al. 2005), straight into spherical harmonics.

The propagator is the Fourier sum of the samples. By the expansion of a plane wave, its radial integral has
a closed form in each harmonic. So the propagator is never put on a grid, and the lattice may be turned.
"""

import numpy as np
from scipy import special

from dtxr.kernels.fibers.harmonics import basis, degrees
from dtxr.kernels.fibers.odf import Volumes, multiply
from dtxr.kernels.fibers.qball import of_unit_mass
from dtxr.kernels.jit import Array

#: The displacements that count, as shares of the field of view that the lattice's step gives.
_NEAREST, _FARTHEST = 0.12, 0.35
#: The Hann window reaches zero at so many times the lattice's radius.
_WINDOW = 3.0


def spectrum(nodes: Array, directions: Array, order: int) -> Array:
    """From samples to coefficients. *nodes* (n, 3) are the samples' whole coordinates in the lattice."""
    length, degree = np.linalg.norm(nodes, axis=1), degrees(order)
    repeats = ((nodes[:, None] == nodes).all(axis=2) | (nodes[:, None] == -nodes).all(axis=2)).sum(axis=1)
    window = 0.5 + 0.5 * np.cos(np.pi * length / (_WINDOW * length.max()))
    weights = np.where(length > 0, 2, 1) / repeats * window  # a sample stands for its opposite too
    r = np.linspace(_NEAREST, _FARTHEST, 101)
    even = np.arange(0, order + 1, 2)
    radial = np.trapezoid(
        special.spherical_jn(even[:, None, None], 2 * np.pi * length[:, None] * r) * r**2, r
    )
    return (
        np.asarray(((-1.0) ** (even // 2) * radial.T)[:, degree // 2] * basis(directions, order)).T * weights
    )


def dsi(signal: Array, volumes: Volumes, matrix: Array) -> Array:
    """*matrix* takes the b0 volumes first."""
    return of_unit_mass(multiply(matrix, signal[np.concatenate(volumes)]))
