"""Find the slices that lost their signal from what a fit left, where the signal itself is gone."""

import numpy as np

from dtxr.kernels.cleaning.dropouts import ROUGH_LOSS, Dropouts, dip, large_enough
from dtxr.kernels.jit import Array

#: How many times its neighbours' a residual must be.
_RISE = 1.7
#: How much larger than its neighbours' the share of a slice's voxels with rejected samples must be.
_REJECTED = 0.25


def in_residuals(cells: Array, voxels: Array, s0: Array, md: Array, bvals: Array) -> Dropouts:
    """From ``slice_residual`` (slice, volume), and ``residual``, ``s0`` and ``md`` (slice, row, column).

    A fit spreads a fault over the volumes, so only a slice's worst one is named. A few wild voxels can raise
    a root mean square as much as a dropout does, so the loss is estimated from the slice's median voxel.
    """
    judged, loss = large_enough(np.isfinite(voxels + s0 + md).sum(axis=(1, 2))), np.zeros(cells.shape)
    judged &= np.isfinite(cells).any(axis=1)
    if judged.sum() < 3:
        return Dropouts(np.zeros_like(judged), loss)
    typical, s0, md = (np.nanmedian(a[judged].reshape(judged.sum(), -1), axis=1) for a in (voxels, s0, md))
    known = np.isfinite(cells[judged])
    rms = np.where(known, cells[judged], np.nanmedian(cells[judged])).astype(float)
    excess, signal = _excess(rms), s0[:, None] * np.exp(-md[:, None] * bvals)
    lost = (np.sqrt(len(bvals) * _excess(typical))[:, None] / signal.clip(1e-30)).clip(0, 1)
    worst = (excess == excess.max(axis=1, keepdims=True)) & (excess > (1 - _RISE**-2) * rms**2)
    loss[judged] = np.where(known, lost * (worst & (lost > ROUGH_LOSS)), 1)  # zeros leave no residual
    return Dropouts(judged, loss)


def _excess(rms: Array) -> Array:
    """The part of each mean square that the neighbouring slices lack."""
    return np.asarray(dip(-(rms.astype(float) ** 2)))


def in_rejections(outliers: Array, inside: Array) -> Array:
    """The slices in which RESTORE rejected far more samples than in their neighbours."""
    areas = inside.sum(axis=(1, 2))
    if not len(judged := np.flatnonzero(large_enough(areas))):
        return judged
    shares = ((outliers > 0) & inside).sum(axis=(1, 2))[judged] / areas[judged]
    return np.asarray(judged[dip(-shares) > _REJECTED])
