"""A brain mask from an image without diffusion weighting."""

import numpy as np
from scipy import ndimage

from dtxr.kernels.convolve import convolve
from dtxr.kernels.fields import bounding_box
from dtxr.kernels.jit import Array


def brain_mask(b0: Array, spacing: Array) -> Array:
    """Median filter, Otsu's threshold, the largest component, holes filled. *spacing* is along z, y, x.

    Thresholding a median equals a majority vote on the thresholded image, and the vote is separable.
    """
    present = np.isfinite(b0) & (b0 > 0)
    image = np.sqrt(np.where(present, b0, 0), dtype=np.float32)  # or bright fluid would set the threshold
    threshold = _otsu(image[:, ::2, ::2].ravel() if image.size > 50_000 else image.ravel())
    if threshold is None:
        return np.asarray(present)
    bright = image > threshold
    size = np.array(b0.shape) * spacing
    radii = np.minimum(np.round(size.max() / 45 / spacing), np.array(b0.shape) // 4).astype(int)  # 5 mm in a head
    taps = [np.ones(2 * radius + 1) for radius in radii]
    z, y, x = (np.convolve(np.ones(n), t, "same") for n, t in zip(b0.shape, taps, strict=True))
    half = (0.5 * z[:, None, None] * y[:, None]).astype(np.float32) * x.astype(np.float32)
    voted = convolve(bright, taps) > half
    if not voted.any():
        return np.asarray(bright)
    box = bounding_box(voted)
    mask = np.zeros(b0.shape, bool)
    mask[box] = _filled(_largest(voted[box]))
    return mask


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
    if between[best] == 0 or dark[best] > 0.65 * light[best]:
        return None
    return float(top * (best + 1) / 255)


def _largest(mask: Array) -> Array:
    labels, count = ndimage.label(mask)
    return mask if count == 1 else np.asarray(labels == np.bincount(labels[mask]).argmax())


def _filled(mask: Array) -> Array:
    labels, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return np.asarray(labels != labels[0, 0, 0])[1:-1, 1:-1, 1:-1]
