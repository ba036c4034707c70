"""Fit a block of voxels: the fast way where that is safe, the careful way elsewhere."""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.fields import SQUARE, UPPER, indefinite
from dtxr.kernels.fitting import linear, nonlinear, robust, voxel
from dtxr.kernels.fitting import positive as constrained
from dtxr.kernels.fitting.lanes import matrices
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

#: Voxels that the iterative estimators take at once.
_BATCH = 4096
#: A tensor that changes the signal by less than this share is rounding, or all that `positive` left of it.
_NO_DECAY = 1e-4
#: What stands for a zero eigenvalue then, in a fit that must stay positive.
_LEAST_POSITIVE = 1e-20


class Fit(NamedTuple):
    tensor: Array
    s0: Array
    flags: Array
    outliers: Array


def fit(
    dwi: Array,
    mask: Array | None,
    deviation: Array | None = None,
    noise: Array | None = None,
    *,
    model: Model,
    estimator: Estimator,
    sigma: float = 0.0,
    positive: bool = False,
    left_out: Array | None = None,
) -> Fit:
    """Fit *dwi* (volumes, ...) inside *mask*. *deviation* (3, 3, ...) is L in g′ = (I + L)·g.

    *noise* is a map in place of *sigma*; where it is not positive, no sample is rejected.
    The samples that are rejected as outliers are marked in *left_out* (volumes, voxels), if that is given.
    """
    space = dwi.shape[1:]
    signal = np.require(dwi, np.float32, ["C", "W"]).reshape(len(dwi), -1)
    size = signal.shape[1]
    if mask is None:
        flags = np.full(size, FIT_FAILED | SAMPLES_DROPPED, np.uint8)
        whole = signal.min(axis=0) > 0  # these go first, so that few tiles need the pass for missing samples
        voxels = np.concatenate(
            [np.flatnonzero(whole), np.flatnonzero(~whole & (np.fmax.reduce(signal) > 0))]
        )
    else:
        flags = np.zeros(size, np.uint8)
        voxels = np.flatnonzero(mask)

    found, count, doubt = linear.fit(signal, voxels, model, estimator)
    dropped = count < len(signal)
    found[:, count < 7] = np.nan
    again = (count >= 7) & ((doubt | dropped) if estimator.dual else doubt)
    bits = dropped * np.uint8(SAMPLES_DROPPED)
    outliers = np.zeros(size, np.uint16)
    found[:, again] = voxel.fit(signal, voxels[again], model, estimator)
    fitted = np.flatnonzero(np.isfinite(found).all(axis=0)) if estimator.nonlinear or positive else voxels[:0]
    for start in range(0, len(fitted), _BATCH):
        batch = fitted[start : start + _BATCH]
        if estimator.nonlinear:
            samples = signal.take(voxels[batch], axis=1)
            levels = np.float32(sigma) if noise is None else noise.reshape(-1)[voxels[batch]]
            known = np.where(levels > 0, levels, np.inf) if sigma or noise is not None else None
            found[:, batch], rejected = _refined(samples, found[:, batch], model, estimator, known)
            samples[rejected] = np.nan
            if left_out is not None:
                left_out[:, voxels[batch]] |= rejected
            outliers[voxels[batch]] = rejected.sum(axis=0)
            bits[batch] |= rejected.any(axis=0) * np.uint8(OUTLIERS_REJECTED)
        if positive:
            invalid = indefinite(found[:6, batch] / np.float32(model.b_max))
            samples = samples[:, invalid] if estimator.nonlinear else signal[:, voxels[batch[invalid]]]
            found[:, batch[invalid]] = constrained.fit(samples, model, estimator)
            bits[batch[invalid]] |= np.uint8(CONSTRAINED)

    _settle(found[:6], positive)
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


def _settle(tensor: Array, positive: bool) -> None:
    """Make spheres of the tensors (in units of 1 / b_max) that are too small to have a shape."""
    small = np.flatnonzero(np.abs(tensor[0]) < _NO_DECAY)
    small = small[(np.abs(tensor[:, small]) < _NO_DECAY).all(axis=0)]
    tensor[:, small] = np.eye(3)[UPPER][:, None] * (_LEAST_POSITIVE if positive else 0)


def _refined(
    samples: Array, start: Array, model: Model, estimator: Estimator, sigma: Array | None
) -> tuple[Array, Array]:
    """The nonlinear fit from a linear one, and which samples it rejected."""
    usable = np.isfinite(samples) & (samples > 0)
    signal = np.where(usable, samples, np.float32(0))
    peak, m, kept = signal.max(axis=0), matrices(model), usable
    signal /= peak
    start[6] = np.log(np.maximum(start[6] / peak, np.float32(1e-30)))
    x, residual = nonlinear.minimise(signal, usable.astype(np.float32), start, m)
    if estimator.robust:
        x, kept = robust.restore(
            signal, usable, x, residual, None if sigma is None else sigma / peak, model.design, m
        )
    with np.errstate(over="ignore"):
        x[6] = peak * np.exp(x[6])
    return x, usable & ~kept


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


def fit_with_residuals(
    dwi: Array,
    mask: Array | None,
    deviation: Array | None,
    noise: Array | None,
    *,
    design: Array,
    **options: Any,
) -> tuple[Array, ...]:
    """The results of `fit`, and last (measured − predicted)² of the samples that it used; NaN for others."""
    left_out = np.ascontiguousarray(~(dwi > 0)).reshape(len(dwi), -1)
    fitted = fit(dwi, mask, deviation, noise, left_out=left_out, **options)
    tensor = fitted.tensor
    if deviation is not None:
        m = np.eye(3).reshape(3, 3, 1, 1, 1) + deviation
        tensor = np.einsum("ki...,kl...,lj...->ij...", m, tensor[SQUARE], m)[UPPER].astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        predicted = fitted.s0 * np.exp(np.einsum("vc,c...->v...", design[:, :6].astype(np.float32), tensor))
        squares = np.square(dwi - predicted, dtype=np.float32)
    squares[left_out.reshape(dwi.shape) | np.isinf(squares)] = np.nan
    return *fitted, squares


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
