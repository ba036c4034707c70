"""A brain mask from an image without diffusion weighting."""

import numpy as np
from scipy import ndimage

from dtxr.kernels.convolve import convolve
from dtxr.kernels.fields import bounding_box
from dtxr.kernels.jit import Array

# The histogram is taken of this power of the signal. At 1, bright fluid and coil shading push the
# threshold into the white matter; at 1/2 it falls into the scalp.
_POWER = 0.75


def brain_mask(b0: Array, spacing: Array) -> Array:
    """Median filter, Otsu's threshold, the largest solid part, holes filled. *spacing* is along z, y, x.

    Thresholding a median equals a majority vote on the thresholded image, and the vote is separable.
    Widths are shares of the field of view, so a mouse's brain is treated like a human one.
    """
    present = np.isfinite(b0) & (b0 > 0)
    sample = np.where(present, b0, 0)[:, ::2, ::2] if b0.size > 50_000 else np.where(present, b0, 0)
    threshold = _otsu(sample.ravel() ** _POWER)
    if threshold is None:
        return np.asarray(present)
    bright = present & (b0 > threshold ** (1 / _POWER))
    view = (np.array(b0.shape) * spacing).max()
    small, large = (
        np.minimum(np.round(view / parts / spacing), np.array(b0.shape) // 4).astype(int)
        for parts in (65, 38)
    )
    voted = _share(bright, small) > 0.5
    if not voted.any():
        return np.asarray(bright)
    box = tuple(
        slice(max(0, s.start - r), s.stop + r) for s, r in zip(bounding_box(voted), large, strict=True)
    )
    part = voted[box]
    core = _share(part, large) > 0.9
    if core.any():  # an opening, which cuts the bridges to the scalp and the eyes
        part = part & (_share(_largest(core), large) > 0)
    mask = np.zeros(b0.shape, bool)
    mask[box] = _filled(_largest(part))
    return mask


def _share(mask: Array, radii: Array) -> Array:
    """The share of true voxels in a box around each voxel, of those on the grid."""
    taps = [np.ones(2 * radius + 1, np.float32) for radius in radii]
    z, y, x = (
        ndimage.convolve1d(np.ones(n, np.float32), t, mode="constant")
        for n, t in zip(mask.shape, taps, strict=True)
    )
    return np.asarray(convolve(mask, taps) / (z[:, None, None] * y[:, None] * x))


def _otsu(values: Array) -> float | None:
    """The threshold between background and object, or None if the image has no dark background."""
    top = np.percentile(values, 99.5) or values.max()
    if top == 0:
        return None
    counts = np.bincount((np.minimum(values / top, 1) * 255).astype(np.intp), minlength=256).astype(float)
    below, moment = np.cumsum(counts)[:-1], np.cumsum(counts * np.arange(256))
    above = counts.sum() - below
    dark, light = moment[:-1] / np.maximum(below, 1), (moment[-1] - moment[:-1]) / np.maximum(above, 1)
    between = below * above * (light - dark) ** 2
    best = int(np.flatnonzero(between == between.max()).mean())
    if between[best] == 0 or dark[best] > 0.55 * light[best]:
        return None
    return float(top * (best + 1) / 255)


def _largest(mask: Array) -> Array:
    labels, count = ndimage.label(mask)
    return mask if count == 1 else np.asarray(labels == np.bincount(labels[mask]).argmax())


def _filled(mask: Array) -> Array:
    labels, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return np.asarray(labels != labels[0, 0, 0])[1:-1, 1:-1, 1:-1]
