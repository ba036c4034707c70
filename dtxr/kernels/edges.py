"""The edges in a picture, after Canny (1986)."""

import numpy as np
from scipy import ndimage

from dtxr.kernels.fields import nearest_known
from dtxr.kernels.jit import Array

#: A line needs one point with this share of the strong edges' slope, and goes on down to the second.
_START, _GO_ON = 0.4, 0.22
#: The least length of a line, in units of the blur.
_SHORTEST = 6


def find_edges(image: Array, sigma: float) -> Array:
    """Lines one pixel wide where a 2-D image of square pixels is steepest, after a blur of *sigma* pixels.

    The image's scale does not matter. NaN is unknown, so its border is no edge.
    """
    known = np.isfinite(image)
    if not known.any():
        return known
    values = image[nearest_known(known)].astype(float)
    low, high = values.min(), values.max()
    if not high - low > 1e-5 * max(abs(low), abs(high)):
        return np.zeros_like(known)
    values = np.minimum(values, np.percentile(values[values > low], 98)) - low  # one bright spot hides none
    slopes = np.array(
        [ndimage.gaussian_filter(values, sigma, order, mode="nearest") for order in ((1, 0), (0, 1))]
    )
    steepness = np.hypot(*slopes)
    here, uphill = np.indices(image.shape), slopes / steepness.clip(1e-300)
    ahead, behind = (
        ndimage.map_coordinates(steepness, here + s * uphill, order=1, mode="nearest") for s in (1, -1)
    )
    ridge = known & (steepness >= ahead) & (steepness > behind) & (steepness > 0.02 * steepness.max())
    if not ridge.any():
        return np.asarray(ridge)
    strong = np.percentile(steepness[ridge], 90)
    lines, count = ndimage.label(ridge & (steepness > _GO_ON * strong), np.ones((3, 3)))
    lengths = np.bincount(lines.ravel(), minlength=count + 1)
    starts = np.bincount(lines[steepness > _START * strong], minlength=count + 1)
    return np.asarray(((starts > 0) & (lengths >= _SHORTEST * sigma))[lines] & (lines > 0))
