"""Nonlinear registration: demons on all channels at once (Thirion 1998; Park et al. 2003)."""

import itertools

import numpy as np

from dtxr.kernels.convolve import convolve, gaussian_taps
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.filters import filtered
from dtxr.kernels.registration.forces import demons
from dtxr.kernels.registration.level import Box, Level
from dtxr.kernels.registration.pointmaps import applied, determinants
from dtxr.kernels.resampling import linear

#: The Gaussians that smooth each step and the whole field, and the longest step; in cells.
_FLUID, _ELASTIC, _REACH = 1.5, 1.3, 1.0
#: A curvature that every cell is given, so that it takes no long step for a faint slope.
_FLOOR = 0.5
#: The share of each step that carries on into the next.
_MOMENTUM = 0.6
#: No corner of any cell may shrink to less than this share of its volume.
_LEAST_VOLUME = 0.1


def _gaussian(sigma: float) -> Array:
    return gaussian_taps(sigma, int(2.5 * sigma + 0.5))


def _twiced(taps: Array) -> Array:
    """A filter that gives back what it took from the residual (Tukey 1977): it flattens no broad warp."""
    return np.asarray(2 * np.pad(taps, len(taps) // 2) - np.convolve(taps, taps))


def _filtered(field: Array, taps: Array) -> Array:
    return filtered(field, [taps] * 3, first=1)


def deformed(level: Level, matrix: Array, shift: Array, steps: int) -> Array:
    """A better *shift* (3, z, y, x), in cells."""
    velocity, fluid, elastic = np.zeros_like(shift), _gaussian(_FLUID), _twiced(_gaussian(_ELASTIC))
    for _ in range(steps):
        level.move(matrix, shift)
        velocity *= _MOMENTUM
        velocity += _filtered(demons(level.equations(torque=True), _REACH, _FLOOR, shift, level.cells), fluid)
        shift = _filtered(shift + velocity, elastic)
    return shift


def unfolded(shift: Array) -> Array:
    """Smoothed ever more widely wherever it comes near to folding, until it does so nowhere."""
    sigma = 1.0
    while (tight := _tight(shift)).any():
        near = (convolve(tight, [_gaussian(sigma + 0.5)] * 3) * 6 * (sigma + 1) ** 3).clip(0, 1)
        shift = shift + near * (_filtered(shift, _gaussian(sigma)) - shift)
        sigma += 0.1
    return shift


def _tight(shift: Array) -> Array:
    """The nodes at which a cell has too little volume."""
    tight = np.zeros(shift.shape[1:], bool)
    places = shift + np.indices(tight.shape, np.float32)
    edges = [np.diff(places, axis=axis) for axis in (1, 2, 3)]
    for z, y, x in itertools.product((slice(None, -1), slice(1, None)), repeat=3):
        corner = edges[0][:, :, y, x], edges[1][:, z, :, x], edges[2][:, z, y, :]
        tight[z, y, x] |= determinants(corner) < _LEAST_VOLUME
    return tight


def carried(shift: Array, coarse: Box, fine: Box) -> Array:
    """The same field on another box with the same axes."""
    index = applied(
        np.linalg.inv(coarse.affine) @ fine.affine, np.indices(fine.shape, np.float32).reshape(3, -1)
    )
    scale = np.float32(coarse.size / fine.size)
    return np.array([linear(part, index, np.inf).reshape(fine.shape) * scale for part in shift])
