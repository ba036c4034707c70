"""Separable filtering of fields with holes."""

from collections.abc import Sequence

import numpy as np

from dtxr.kernels.fields import bounding_box
from dtxr.kernels.jit import Array, inner, kernel

#: The taps along z, y and x; each of odd length.
Taps = Sequence[Array]


def gaussian_taps(sigma: float, radius: int | None = None) -> Array:
    """A sampled Gaussian; *sigma* in voxels. By default it is cut off at four standard deviations."""
    if sigma == 0:
        return np.ones(1)
    radius = int(4 * sigma + 0.5) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return np.asarray(taps / taps.sum())


@inner
def _add(target: Array, weight: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += weight * source[i]


@kernel
def _filter(source: Array, taps: Array, stride: int, target: Array) -> None:
    """Filter each row along the axis whose neighbours lie *stride* apart, with zeros past the row's ends."""
    radius, length = len(taps) // 2, source.shape[1]
    for line in range(len(source)):
        for start in range(0, length, 2048):  # a stretch that stays in the first-level cache
            stop = min(start + 2048, length)
            stretch = target[line, start:stop]
            for i in range(len(stretch)):
                stretch[i] = 0
            for tap in range(len(taps)):
                shift = (tap - radius) * stride
                low, high = max(start, -shift), min(stop, length - shift)
                if low < high:
                    _add(target[line, low:high], taps[tap], source[line, low + shift : high + shift])


def convolve(volume: Array, taps: Taps) -> Array:
    """Filter one (z, y, x) volume in float32, with zeros outside it."""
    nz, ny, nx = volume.shape
    width = nx + len(taps[2]) // 2  # a margin, so that one row does not run into the next
    a = np.zeros((nz, ny, width), np.float32)
    a[..., :nx] = volume
    b = np.empty_like(a)
    for axis_taps, rows, stride in zip(taps, (1, nz, 1), (ny * width, width, 1), strict=True):
        if len(axis_taps) > 1:
            _filter(a.reshape(rows, -1), axis_taps.astype(np.float32), stride, b.reshape(rows, -1))
            a, b = b, a
    return a[..., :nx]


def weighted_mean(channels: Array, weight: Array, taps: Taps, where: Array) -> Array:
    """The local mean of each channel under *weight* and the filter: Westin (47), renormalised.

    NaN off *where*, and where no weight is in reach. Channels are not read where the weight is zero.
    """
    out = np.full(channels.shape, np.nan, np.float32)
    box = bounding_box(where | (weight > 0))
    weight = weight[box]
    if weight.size == 0:
        return out
    total = convolve(weight, taps)
    with np.errstate(divide="ignore"):
        scale = np.where(where[box] & (total > 1e-30), 1 / total, np.float32(np.nan))
    counted = weight > 0
    for source, target in zip(channels, out, strict=True):
        values = np.where(counted, source[box], np.float32(0))
        if weight.dtype != bool:
            values *= weight
        np.multiply(convolve(values, taps), scale, out=target[box])
    return out
