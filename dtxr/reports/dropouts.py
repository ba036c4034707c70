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
_ROUGH_LOSS = 0.3
#: The same where the neighbouring slices are dark as well.
_WIDE_LOSS = 0.4
#: A loss must also be this many robust standard deviations of that slice over the volumes.
_DEVIATIONS = 5
#: How many times its neighbours' a residual must be.
_RISE = 1.7
#: How much larger than its neighbours' the share of a slice's voxels with rejected samples must be.
_REJECTED = 0.25


class Dropouts(NamedTuple):
    judged: Array  # by slice
    loss: Array  # by slice and volume: the share of the signal that a dropped slice lost, and otherwise 0
    faint: int = 0  # how many others lost a little


def _judged(areas: Array) -> Array:
    return np.asarray(areas >= max(_FEWEST_VOXELS, _LEAST_AREA * areas.max()))


def _depth(values: Array) -> Array:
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
    judged, loss = _judged(areas) & (len(shells) > 1), np.zeros((len(areas), len(shells)))
    if not judged.any():
        return Dropouts(judged, loss)
    sums = np.asarray(np.where(inside & np.isfinite(dwi), dwi, 0).sum(axis=(2, 3), dtype=float)).T[judged]
    level = np.log(sums.clip(1e-6 * sums.max() if sums.max() > 0 else 1))
    lone, drop = np.bincount(shells)[shells] < 3, np.zeros_like(level)
    for shell in np.unique(shells[~lone]):
        own = level[:, shells == shell]
        own = own - np.median(own, axis=1, keepdims=True)
        depth, scatter = _depth(own), _spread(own - ndimage.uniform_filter1d(own, 3, axis=0, mode="mirror"))
        narrow = (depth > _DEVIATIONS * scatter) & (-own > _LOSS / 2)
        wide = -own > np.maximum(-np.log1p(-_WIDE_LOSS), _DEVIATIONS * _spread(own))
        drop[:, shells == shell] = np.where(wide, -own, narrow * depth)
    for volume in np.flatnonzero(lone):
        others = np.median(np.delete(level - np.median(level, axis=0), volume, axis=1), axis=1)
        drop[:, volume] = np.minimum(_depth(level[:, volume] - others), _depth(level[:, volume]))
    lost = -np.expm1(-drop)
    limit = np.where(lone, _ROUGH_LOSS, np.minimum(_LOSS * areas.max() / areas[judged, None], _SMALL_LOSS))
    loss[judged] = np.where(lost > limit, lost, 0)
    return Dropouts(judged, loss, int(((lost > _LOSS) & (lost <= limit) & ~lone).sum()))


def in_residuals(cells: Array, voxels: Array, s0: Array, md: Array, bvals: Array) -> Dropouts:
    """From ``slice_residual`` (slice, volume), and ``residual``, ``s0`` and ``md`` (slice, row, column).

    A fit spreads a fault over the volumes, so only a slice's worst one is named. A few wild voxels can raise
    a root mean square as much as a dropout does, so the loss is estimated from the slice's median voxel.
    """
    judged, loss = _judged(np.isfinite(voxels + s0 + md).sum(axis=(1, 2))), np.zeros(cells.shape)
    judged &= np.isfinite(cells).any(axis=1)
    if judged.sum() < 3:
        return Dropouts(np.zeros_like(judged), loss)
    typical, s0, md = (np.nanmedian(a[judged].reshape(judged.sum(), -1), axis=1) for a in (voxels, s0, md))
    known = np.isfinite(cells[judged])
    rms = np.where(known, cells[judged], np.nanmedian(cells[judged])).astype(float)
    excess, signal = _excess(rms), s0[:, None] * np.exp(-md[:, None] * bvals)
    lost = (np.sqrt(len(bvals) * _excess(typical))[:, None] / signal.clip(1e-30)).clip(0, 1)
    worst = (excess == excess.max(axis=1, keepdims=True)) & (excess > (1 - _RISE**-2) * rms**2)
    loss[judged] = np.where(known, lost * (worst & (lost > _ROUGH_LOSS)), 1)  # zeros leave no residual
    return Dropouts(judged, loss)


def _excess(rms: Array) -> Array:
    """The part of each mean square that the neighbouring slices lack."""
    return np.asarray(_depth(-(rms.astype(float) ** 2)))


def in_rejections(outliers: Array, inside: Array) -> Array:
    """The slices in which RESTORE rejected far more samples than in their neighbours."""
    areas = inside.sum(axis=(1, 2))
    if not len(judged := np.flatnonzero(_judged(areas))):
        return judged
    shares = ((outliers > 0) & inside).sum(axis=(1, 2))[judged] / areas[judged]
    return np.asarray(judged[_depth(-shares) > _REJECTED])
