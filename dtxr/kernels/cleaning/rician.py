"""Removal of the floor that noise puts under a magnitude image (Koay and Basser 2006)."""

import functools
import math

import numpy as np
from scipy import special

from dtxr.kernels.jit import Array, inline, kernel

#: The mean magnitude without any signal, in standard deviations of the noise.
FLOOR = math.sqrt(math.pi / 2)
_STEP, _ROUNDS = 1 / 64, 12


@functools.cache
def _variances() -> Array:
    """The magnitude's variance at means of `FLOOR`, `FLOOR` + `_STEP`, …; all in units of the noise."""
    squared = np.linspace(0, 40, 8001) ** 2
    mean = FLOOR * ((1 + squared / 2) * special.i0e(squared / 4) + squared / 2 * special.i1e(squared / 4))
    return np.asarray(np.interp(np.arange(FLOOR, mean[-1], _STEP), mean, 2 + squared - mean**2))


def channel_noise(means: Array, usable: Array, spreads: Array) -> Array:
    """For each patch, the noise in the real and imaginary parts.

    *means* (patch, voxel, volume) are the expected magnitudes, and *spreads* the pooled standard deviations
    about them, which near the floor are less than the noise.
    """
    sigmas = np.empty_like(spreads)
    _solve(means, usable, spreads, _variances(), sigmas)
    return sigmas


def without_floor(means: Array, sigmas: Array) -> Array:
    """The signal of expected magnitudes (volume, …): 0 below the floor, and unchanged where no noise is."""
    signal = np.array(means, np.float32, order="C")
    _invert(signal.reshape(len(signal), -1), sigmas.ravel(), _variances())
    return signal


@inline
def _variance_at(mean: float, table: Array) -> float:
    place = min(max((mean - FLOOR) / _STEP, 0.0), len(table) - 1.0)
    below = min(int(place), len(table) - 2)
    return float(table[below] + (place - below) * (table[below + 1] - table[below]))


@kernel
def _solve(means: Array, usable: Array, spreads: Array, table: Array, sigmas: Array) -> None:
    """A higher noise puts more samples near the floor, which asks for a higher one still, up to a limit."""
    patches, voxels, volumes = means.shape
    for patch in range(patches):
        sigma = spreads[patch]
        for _ in range(_ROUNDS if sigma > 0 else 0):
            total, count, before = 0.0, 0, sigma
            for voxel in range(voxels):
                if usable[patch, voxel]:
                    count += volumes
                    for volume in range(volumes):
                        total += _variance_at(means[patch, voxel, volume] / before, table)
            sigma = spreads[patch] / math.sqrt(total / count)
            if sigma < 1.002 * before:
                break
        sigmas[patch] = sigma


@kernel
def _invert(means: Array, sigmas: Array, table: Array) -> None:
    for volume in range(len(means)):
        for voxel in range(len(sigmas)):
            sigma = sigmas[voxel]
            if sigma > 0:
                mean = np.float64(means[volume, voxel]) / sigma
                squared = mean * mean + _variance_at(mean, table) - 2  # the second moment is signal² + 2
                means[volume, voxel] = sigma * math.sqrt(max(squared, 0.0)) if mean > FLOOR else 0.0
