"""Find the slices that lost their signal in one volume, as when the head moves during the weighting."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dtxr.kernels.jit import Array

#: A slice is judged if it has this many voxels of the mask, and this share of the fullest slice's.
_FEWEST_VOXELS, _LEAST_AREA = 100, 0.2
#: The share of its signal that the fullest slice must have lost, and a small one. The pulse takes up to a
#: quarter from the small slices through the brain stem of a sound scan.
_LOSS, _SMALL_LOSS = 0.16, 0.28
#: The same where the evidence is weaker: in residuals, or in a volume that is nearly alone in its shell.
ROUGH_LOSS = 0.3
#: The same where the neighbouring slices are dark as well.
_WIDE_LOSS = 0.4
#: A loss must also be this many robust standard deviations of that slice over the volumes.
_DEVIATIONS = 5


class Dropouts(NamedTuple):
    judged: Array  # by slice
    loss: Array  # by slice and volume: the share of the signal that a dropped slice lost, and otherwise 0
    faint: int = 0  # how many others lost a little


def large_enough(areas: Array) -> Array:
    return np.asarray(areas >= max(_FEWEST_VOXELS, _LEAST_AREA * areas.max()))


def dip(values: Array) -> Array:
    """How far each value lies below those around it along the first axis, in a dip one or two wide."""
    padded = np.pad(values, [(2, 2)] + [(0, 0)] * (values.ndim - 1), mode="reflect")
    return np.asarray(ndimage.grey_closing(padded, (3, 1)[: values.ndim])[2:-2] - values)


def _spread(values: Array) -> Array:
    """A robust standard deviation over the volumes."""
    distances = np.abs(values - np.median(values, axis=1, keepdims=True))
    return np.asarray(1.4826 * np.median(distances, axis=1, keepdims=True))


def in_signal(dwi: Any, inside: Array, shells: Array) -> Dropouts:
    """Compare each slice's signal with that of the shell's other volumes, and then with its neighbours.

    *dwi* is (volume, slice, row, column), in NumPy or Dask.
    """
    inside = inside.copy()
    inside[1:-1] |= inside[:-2] & inside[2:]  # a slice that the b0 volume lacks is missing from the mask too
    areas = inside.sum(axis=(1, 2))
    if not (large_enough(areas).any() and len(shells) > 1):
        return Dropouts(np.zeros(len(areas), bool), np.zeros((len(areas), len(shells))))
    sums = np.asarray(np.where(inside & np.isfinite(dwi), dwi, 0).sum(axis=(2, 3), dtype=float))
    return in_sums(sums.T, areas, shells)


def in_sums(sums: Array, areas: Array, shells: Array) -> Dropouts:
    """The same from the signal's *sums* (slice, volume) over the *areas* (slice) of the brain, in voxels."""
    judged, loss = large_enough(areas) & (len(shells) > 1), np.zeros(sums.shape)
    if not judged.any():
        return Dropouts(judged, loss)
    sums = sums[judged]
    level = np.log(sums.clip(1e-6 * sums.max() if sums.max() > 0 else 1))
    lone, drop = np.bincount(shells)[shells] < 3, np.zeros_like(level)
    for shell in np.unique(shells[~lone]):
        own = level[:, shells == shell]
        own = own - np.median(own, axis=1, keepdims=True)
        depth, scatter = dip(own), _spread(own - ndimage.uniform_filter1d(own, 3, axis=0, mode="mirror"))
        narrow = (depth > _DEVIATIONS * scatter) & (-own > _LOSS / 2)
        wide = -own > np.maximum(-np.log1p(-_WIDE_LOSS), _DEVIATIONS * _spread(own))
        drop[:, shells == shell] = np.where(wide, -own, narrow * depth)
    for volume in np.flatnonzero(lone):
        others = np.median(np.delete(level - np.median(level, axis=0), volume, axis=1), axis=1)
        drop[:, volume] = np.minimum(dip(level[:, volume] - others), dip(level[:, volume]))
    lost = -np.expm1(-drop)
    limit = np.where(lone, ROUGH_LOSS, np.minimum(_LOSS * areas.max() / areas[judged, None], _SMALL_LOSS))
    loss[judged] = np.where(lost > limit, lost, 0)
    return Dropouts(judged, loss, int(((lost > _LOSS) & (lost <= limit) & ~lone).sum()))
