"""Separable filtering of fields with holes."""

import math
from collections.abc import Sequence

import numpy as np

from dtxr.kernels.fields import bounding_box
from dtxr.kernels.formulas import PACK, filled, formula, maximum, minimum, run
from dtxr.kernels.jit import Array, aligned, f32, kernel

#: The taps along z, y and x; each of odd length.
Taps = Sequence[Array]


def gaussian_taps(sigma: float, radius: int | None = None) -> Array:
    """A sampled Gaussian; *sigma* in voxels. By default it is cut off at four standard deviations."""
    if sigma == 0:
        return np.ones(1)
    radius = int(4 * sigma + 0.5) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return np.asarray(taps / taps.sum())


@formula
def _taps_in_reach(taps: Array, place: int, length: int) -> tuple[int, int]:
    """The range of those that fall inside a line of *length*, when the middle one is at *place*."""
    radius = taps.shape[0] >> 1
    return maximum(radius - place, 0), minimum(radius + length - place, taps.shape[0])


@formula
def _add(total: float, taps: Array, tap: int, source: Array, start: int) -> float:
    return total + taps[tap] * source[run(start)]


@formula
def _put(target: Array, start: int, total: float) -> None:
    target[run(start)] = total


@kernel
def _filter(source: Array, target: Array, guard: int, taps: Array, stride: int, length: int) -> None:
    """Filter a flat volume that starts after *guard* zeros, along the axis whose *length* neighbours lie
    *stride* apart. That is either whole packs, or 1 with zeros at the end of each row.
    """
    radius, place, left = len(taps) // 2, 0, stride
    for start in range(guard, len(source) - guard, PACK):
        first, end = (0, len(taps)) if stride == 1 else _taps_in_reach(taps, place, length)
        total = filled(f32(0))
        for tap in range(first, end):
            total = _add(total, taps, tap, source, start + (tap - radius) * stride)
        _put(target, start, total)
        left -= PACK
        if left == 0:
            place, left = place + 1 if place + 1 < length else 0, stride


def convolve(volume: Array, taps: Taps) -> Array:
    """Filter one (z, y, x) volume in float32, with zeros outside it."""
    nz, ny, nx = volume.shape
    # A margin, so that one row does not run into the next; and whole packs in a row.
    guard, width = (math.ceil(n / PACK) * PACK for n in (len(taps[2]) // 2, nx + len(taps[2]) // 2))
    a, b = (aligned((nz * ny * width + 2 * guard,), np.float32) for _ in range(2))

    def inside(flat: Array) -> Array:
        return flat[guard : len(flat) - guard].reshape(nz, ny, width)[..., :nx]

    inside(a)[:] = volume
    for own, stride, length in zip(taps, (ny * width, width, 1), volume.shape, strict=True):
        if len(own) > 1:
            _filter(a, b, guard, own.astype(np.float32), stride, length)
            a, b = b, a
    return inside(a)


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
