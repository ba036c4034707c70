"""Denoising by principal components, cut off by the Marchenko–Pastur law (Veraart et al. 2016)."""

import math
from collections.abc import Sequence

import numpy as np

from dtxr.kernels.blas import one_thread
from dtxr.kernels.cleaning.rician import channel_noise
from dtxr.kernels.cleaning.spectra import Spectra
from dtxr.kernels.jit import Array, kernel

#: A patch with fewer usable voxels cannot tell noise from signal.
FEWEST_VOXELS = 8
#: Samples that are decomposed at once; they stay in the second-level cache.
_BATCH = 2**17


def starts(length: int, size: int) -> Array:
    """Where patches begin along an axis: they overlap by about half, and the last ends with the axis."""
    chosen = np.zeros(length, bool)
    chosen[: length - size : size // 2 + 1] = chosen[length - size] = True
    return chosen


def denoise(
    signal: Array, mask: Array | None, corners: Array, size: Sequence[int], rician: bool
) -> tuple[Array, Array]:
    """The denoised (volume, z, y, x), and the noise's standard deviation.

    Every patch that begins at one of *corners* and fits into the array is decomposed. A voxel gets the mean
    of its patches, of which those with fewer components count for more (Manjón et al. 2013). One that is
    outside the mask, blank, not finite or in no usable patch keeps its values, and has a noise of NaN.
    Zeros stay, since they mark what was not measured. If *rician*, the noise is the `channel_noise`.
    """
    volumes, shape = len(signal), signal.shape[1:]
    usable = np.isfinite(signal).all(axis=0) & signal.any(axis=0)
    if mask is not None:
        usable &= mask
    rows = np.zeros((np.count_nonzero(usable) + 1, volumes), np.float32)  # the first stands for all unusable
    rows[1:] = np.moveaxis(signal, 0, -1)[usable]
    row_of = np.where(usable, usable.cumsum().reshape(shape), 0).ravel()

    fitting = corners[tuple(slice(max(n - s + 1, 0)) for n, s in zip(shape, size, strict=True))]
    first = np.asarray(np.ravel_multi_index(np.nonzero(fitting), shape))
    offsets = np.asarray(np.ravel_multi_index(tuple(np.indices(size).reshape(3, -1)), shape))
    nearness = math.prod(np.ix_(*(np.bartlett(n + 2)[1:-1] for n in size)), start=np.ones(1)).ravel()
    sums, totals = np.zeros_like(rows), np.zeros((len(rows), 3))
    batch = math.ceil(_BATCH / (volumes * len(offsets)))
    with one_thread():
        for start in range(0, len(first), batch):
            members = row_of[first[start : start + batch, None] + offsets]
            members = members[np.count_nonzero(members, axis=1) >= FEWEST_VOXELS]
            if len(members):
                cleaned, weights, sigmas = _low_rank(rows, members)
                if rician:
                    sigmas = channel_noise(cleaned, members > 0, sigmas)
                _accumulate(members, cleaned, weights, sigmas, nearness, sums, totals)

    weight = totals[:, :1].astype(np.float32)
    np.divide(sums, weight, out=rows, where=(weight > 0) & (rows != 0))
    sigma = totals[:, 2] / np.where(totals[:, 1] > 0, totals[:, 1], np.nan)
    out, noise = signal.copy(), np.full(shape, np.nan, np.float32)
    np.moveaxis(out, 0, -1)[usable] = rows[1:]
    noise[usable] = sigma[1:]
    return out, noise


def _low_rank(rows: Array, members: Array) -> tuple[Array, Array, Array]:
    """What stands out of the noise, as (patch, voxel, volume); each patch's weight and noise."""
    voxels, volumes = np.count_nonzero(members, axis=1), rows.shape[1]
    centred, mean = np.empty((*members.shape, volumes)), np.zeros((len(members), volumes))
    _centre(rows, members, voxels, mean, centred)
    wide = centred.shape[1] < centred.shape[2]
    tall = centred.swapaxes(1, 2) if wide else centred
    gram = tall.swapaxes(1, 2) @ tall
    squares = np.einsum("pnv,pnv->pv", centred, centred) if wide else gram.diagonal(0, 1, 2)
    varying = np.count_nonzero(squares, axis=1)
    spectra = Spectra(gram)
    rank, variance = split(spectra.values, voxels - 1, varying)
    kept = spectra.leading(rank)
    projector = kept.swapaxes(1, 2) @ kept
    cleaned = projector @ centred if wide else centred @ projector
    cleaned += mean[:, None]
    return cleaned, voxels / (1.0 + rank), np.sqrt(variance)


@kernel
def _centre(rows: Array, members: Array, voxels: Array, mean: Array, centred: Array) -> None:
    """Each patch's samples less their *mean*, which starts as 0. Those of an unusable voxel stay 0."""
    for patch in range(len(members)):
        own = mean[patch]
        for voxel in range(members.shape[1]):
            samples = rows[members[patch, voxel]]
            for volume in range(len(own)):
                own[volume] += samples[volume]
        for volume in range(len(own)):
            own[volume] /= voxels[patch]
        for voxel in range(members.shape[1]):
            row, target = members[patch, voxel], centred[patch, voxel]
            samples, usable = rows[row], 1.0 if row else 0.0
            for volume in range(len(own)):
                target[volume] = samples[volume] - usable * own[volume]


def split(values: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The number of signal components and the noise's variance, from descending squared singular values.

    Past the first p components, both the mean and the range of the spectrum give a variance. The rank is the
    first p at which the range gives no more than the mean. The law's aspect ratio is that of the matrix less
    p rows and p columns (Cordero-Grande et al. 2019), as in MRtrix3's estimator Exp2.
    """
    short, long = np.minimum(rows, columns)[:, None], np.maximum(rows, columns)[:, None]
    p = np.arange(values.shape[1])
    values = np.where(p < short, values.clip(0), 0) / long
    left = (short - p).clip(1)
    by_mean = values[:, ::-1].cumsum(axis=1)[:, ::-1] / left
    least = np.take_along_axis(values, (short - 1).clip(0), axis=1)
    by_range = (values - least) / (4 * np.sqrt(left / (long - p).clip(1)))
    rank = (by_range <= by_mean).argmax(axis=1)
    return rank, by_mean[np.arange(len(rank)), rank]


@kernel
def _accumulate(
    members: Array, cleaned: Array, weights: Array, sigmas: Array, nearness: Array, sums: Array, totals: Array
) -> None:
    """Patch after patch, so that a voxel's sum is rounded alike in any chunk.

    The noise is interpolated between the patches' centres: their weights would favour the background's.
    """
    for patch in range(len(members)):
        weight = weights[patch]
        for voxel in range(members.shape[1]):
            row = members[patch, voxel]
            totals[row, 0] += weight
            totals[row, 1] += nearness[voxel]
            totals[row, 2] += nearness[voxel] * sigmas[patch]
            target, samples = sums[row], cleaned[patch, voxel]
            for volume in range(len(target)):
                target[volume] += weight * samples[volume]


def neighbour_correlations(before: Array, after: Array, noise: Array) -> Array:
    """How alike what was removed is in neighbouring voxels, along z, y and x. NaN where too few can tell."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        scaled = (before - after) / noise
    found = np.full(3, np.nan)
    for axis in range(3):
        line = np.moveaxis(scaled, 1 + axis, 0)
        plausible = (np.abs(line) < 10) & (line != 0)
        both = plausible[1:] & plausible[:-1]
        a, b = line[1:][both].astype(float), line[:-1][both].astype(float)
        if len(a) >= 1000 * len(before):
            found[axis] = 2 * (a * b).sum() / (a * a + b * b).sum()
    return found
