"""Fit a block of voxels: the fast way where that is safe, the careful way elsewhere."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.fields import SQUARE, UPPER, indefinite
from dtxr.kernels.fitting import lanes, nonlinear, voxel
from dtxr.kernels.fitting.model import (
    CONSTRAINED,
    FIT_FAILED,
    NOT_POSITIVE_DEFINITE,
    OUTLIERS_REJECTED,
    SAMPLES_DROPPED,
    Estimator,
    Model,
)
from dtxr.kernels.jit import Array


class Fit(NamedTuple):
    tensor: Array
    s0: Array
    flags: Array
    outliers: Array


def fit(
    dwi: Array,
    mask: Array | None,
    deviation: Array | None = None,
    *,
    model: Model,
    estimator: Estimator,
    sigma: float = 0.0,
    positive: bool = False,
) -> Fit:
    """Fit *dwi* (volumes, ...) inside *mask*. *deviation* (3, 3, ...) is L in g′ = (I + L)·g."""
    space = dwi.shape[1:]
    signal = np.require(dwi, np.float32, "CW").reshape(len(dwi), -1)
    size = signal.shape[1]
    if mask is None:
        flags = np.full(size, FIT_FAILED | SAMPLES_DROPPED, np.uint8)
        voxels = np.flatnonzero(np.fmax.reduce(signal, axis=0) > 0)
    else:
        flags = np.zeros(size, np.uint8)
        voxels = np.flatnonzero(mask)

    found, count, doubt = lanes.fit(signal, voxels, model, estimator)
    dropped = count < len(signal)
    found[:, count < 7] = np.nan
    again = (count >= 7) & ((doubt | dropped) if estimator.dual else doubt)
    bits = dropped * np.uint8(SAMPLES_DROPPED)
    outliers = np.zeros(size, np.uint16)
    if estimator.nonlinear:
        hard = count >= 7
    else:
        found[:, again] = voxel.fit(signal, voxels[again], model, estimator)
        hard = indefinite(found[:6]) if positive else np.zeros(len(voxels), bool)
    found[:, hard], rejected, constrained = nonlinear.fit(
        signal, voxels[hard], model, estimator, sigma, positive
    )
    outliers[voxels[hard]] = rejected
    bits[hard] |= (rejected > 0) * np.uint8(OUTLIERS_REJECTED) | constrained * np.uint8(CONSTRAINED)

    found[:6] /= np.float32(model.b_max)
    if deviation is not None:
        found[:6] = _undistorted(found[:6], deviation.reshape(3, 3, -1)[:, :, voxels])
    failed = ~np.isfinite(found).all(axis=0)
    found[:, failed] = np.nan
    flags[voxels] = (
        bits | failed * np.uint8(FIT_FAILED) | indefinite(found[:6]) * np.uint8(NOT_POSITIVE_DEFINITE)
    )
    maps = np.full((7, size), np.nan, np.float32)
    for target, source in zip(maps, found, strict=True):
        target[voxels] = source
    return Fit(
        maps[:6].reshape(6, *space), maps[6].reshape(space), flags.reshape(space), outliers.reshape(space)
    )


def _undistorted(tensor: Array, deviation: Array) -> Array:
    """Undo gradient nonlinearity.

    With g′ = M·g the signal is that of the tensor MᵀDM under the nominal table. So one fit with the
    shared design, and one change of basis a voxel, equals a fit with each voxel's own table.
    """
    a, b, c = np.eye(3)[:, None] + np.moveaxis(deviation, 2, 1).astype(np.float64)  # rows of M
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = (
            np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)]) / (a * np.cross(b, c)).sum(1)[:, None]
        )
        return np.asarray(np.einsum("ivk,klv,jvl->ijv", columns, tensor[SQUARE], columns)[UPPER])


def squared_residuals(dwi: Array, tensor: Array, s0: Array, deviation: Array | None, design: Array) -> Array:
    """(measured − predicted)² for every sample; NaN where there is no fit."""
    if deviation is not None:
        m = np.eye(3).reshape(3, 3, 1, 1, 1) + deviation
        tensor = np.einsum("ki...,kl...,lj...->ij...", m, tensor[SQUARE], m)[UPPER].astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        predicted = s0 * np.exp(np.einsum("vc,c...->v...", design[:, :6].astype(np.float32), tensor))
        squares = np.square(dwi - predicted, dtype=np.float32)
    return np.where(np.isfinite(squares), squares, np.float32(np.nan))


def slope(dwi: Array, mask: Array | None, bvals: Array) -> Array:
    """Minus the least-squares slope of ln S over b; NaN where the usable samples share one b-value."""
    n, sum_b, sum_bb, sum_y, sum_by = np.zeros((5, *dwi.shape[1:]))
    for b, volume in zip(bvals, dwi, strict=True):
        usable = np.isfinite(volume) & (volume > 0)
        log = np.log(np.where(usable, volume, 1), dtype=np.float64)
        n += usable
        sum_b += b * usable
        sum_bb += b * b * usable
        sum_y += log
        sum_by += b * log
    spread = n * sum_bb - sum_b**2
    known = (spread > 3e-4 * n * sum_bb) & (True if mask is None else mask)
    return np.asarray((sum_b * sum_y - n * sum_by) / np.where(known, spread, np.nan))
