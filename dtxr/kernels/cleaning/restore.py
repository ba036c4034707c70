"""Put a volume's signal back where it belongs, and predict what is missing."""

import numpy as np

from dtxr.kernels.cleaning.estimate import Estimate, centred
from dtxr.kernels.cleaning.warps import LEAST_STRETCH, SLAB, displaced
from dtxr.kernels.images import Image, moved
from dtxr.kernels.jit import Array
from dtxr.kernels.resampling import Cubic, linear

#: A voxel is missing if it lies this close to a lost slice, in slices.
_NEAR = 0.75
#: A weighted sample is predicted only from more directions than a tensor has unknowns.
_FEWEST_DIRECTIONS = 7


def field_on(found: Estimate, affine: Array, shape: tuple[int, ...]) -> Array:
    """The field on the scan's own voxels."""
    assert found.field is not None
    if found.field.data.shape == shape:
        return found.field.data
    matrix = found.field.to_index @ centred(affine, found.centre)
    out, index = np.empty(shape, np.float32), np.indices((1, *shape[1:]), np.float32).reshape(3, -1)
    for z in range(shape[0]):
        index[0] = z
        out[z] = linear(found.field.data, moved(matrix, index), np.inf).reshape(shape[1:])
    return out


def restored(
    data: Array, volume: int, found: Estimate, field: Array | None, affine: Array, slice_axis: int | None
) -> Array:
    """One volume, interpolated once. NaN where it was not measured: out of view, or in a lost slice.

    Without a *slice_axis*, *data* is a map and not the signal, which stretching dims.
    """
    warp, image = found.warps[volume], Image(data, centred(affine, found.centre))
    lost = np.flatnonzero(found.lost[volume] & (slice_axis is not None))
    if field is None and not warp.eddy.any() and np.allclose(warp.rigid, np.eye(4), 0, 1e-9):
        out = data.astype(np.float32)
        np.moveaxis(out, slice_axis or 0, 0)[lost] = np.nan
        return out
    spline = None if slice_axis is None else Cubic(_bridged(data, slice_axis, found.lost[volume]))
    step, depth = warp.rigid[:3, :3].T @ found.steps[volume], max(1, SLAB // data[0].size)
    out, first = np.empty(data.shape, np.float32), Image(data[:depth], image.affine).points()
    for z in range(0, len(data), depth):
        slab = out[z : z + depth].reshape(-1)
        if field is None:
            points, stretch = first[:, : slab.size] + (z * image.affine[:3, 0, None]).astype(np.float32), 1.0
        else:
            points, stretch = displaced(image.like(field), step, slice(z, z + depth))  # type: ignore[assignment]
        index, more = warp.indices(image.to_index, points)
        if spline is None:
            slab[:] = linear(data, index)
            continue
        slab[:] = spline(index) * np.maximum(stretch * more, LEAST_STRETCH)
        for number in lost:
            slab[np.abs(index[slice_axis] - number) < _NEAR] = np.nan
    return out


def _bridged(data: Array, axis: int, lost: Array) -> Array:
    """With lost slices drawn from their neighbours, so that the spline carries no gap into those."""
    if not lost.any() or lost.all():
        return data
    data, kept = data.astype(np.float32), np.flatnonzero(~lost)
    slices = np.moveaxis(data, axis, 0)
    for number in np.flatnonzero(lost):
        slices[number] = slices[kept[np.argsort(np.abs(kept - number), kind="stable")[:2]]].mean(axis=0)
    return data


def filled(dwi: Array, shells: Array, directions: Array) -> Array:
    """With each NaN predicted from the voxel's other samples of that shell, or 0 if they are too few.

    The prediction is a Gaussian process over directions (Andersson and Sotiropoulos 2015).
    """
    signal = dwi.reshape(len(dwi), -1)
    voxels = np.flatnonzero(~np.isfinite(signal).all(axis=0))
    if not len(voxels):
        return dwi
    signal = signal.copy()
    for shell in np.unique(shells):
        volumes = np.flatnonzero(shells == shell)
        samples = signal[np.ix_(volumes, voxels)]
        signal[np.ix_(volumes, voxels)] = _predicted(samples, directions[volumes])
    return signal.reshape(dwi.shape)


def _predicted(samples: Array, directions: Array) -> Array:
    missing = ~np.isfinite(samples)
    samples[missing] = 0
    likeness = np.exp(2 * ((directions @ directions.T) ** 2 - 1))
    precision = np.linalg.inv(1000 + likeness + 0.1 * np.eye(len(samples)))
    fewest = max(_FEWEST_DIRECTIONS, len(samples) / 2) if directions.any() else 1
    counts = missing.sum(axis=0) * (samples > 0).any(axis=0)
    for count in np.unique(counts[(counts > 0) & (len(samples) - counts >= fewest)]):
        chosen = np.flatnonzero(counts == count)
        for voxels in np.array_split(chosen, 1 + len(chosen) * count * len(samples) // 2**21):
            rows = np.nonzero(missing[:, voxels].T)[1].reshape(-1, count)
            pull = np.einsum("vkn,nv->vk", precision[rows], samples[:, voxels])
            guess = -np.linalg.solve(precision[rows[:, :, None], rows[:, None]], pull[..., None])[..., 0]
            samples[rows, voxels[:, None]] = guess.clip(0)
    return samples
