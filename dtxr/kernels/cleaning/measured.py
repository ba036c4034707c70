"""Bring a measured field map to the scan."""

import numpy as np
from scipy import ndimage

from dtxr.kernels.cleaning.warps import unwarped
from dtxr.kernels.fields import nearest_known
from dtxr.kernels.images import Image, moved
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.information import refined
from dtxr.kernels.registration.region import Region


def from_map(
    field: Image, magnitude: Image | None, baseline: Image, step: Array, region: Region
) -> tuple[Image, Image | None]:
    """The field in Hz and its magnitude on the voxels of *baseline*, which one Hz displaces by *step*.

    The head may have moved since the map was taken. The map's *magnitude* is not distorted, so it is aligned
    to the baseline as the field leaves it, which in turn depends on the alignment. It shows little but the
    head's outline, for which mutual information does better than a local fit.
    """
    field, matrix, points = _completed(field), np.eye(4), baseline.points()
    placed = baseline.like(field.at(points, np.inf))
    if magnitude is not None:
        for lattice in (*region.lattices, region.lattices[-1]):
            fixed = unwarped(baseline, placed, step).blurred(lattice.sigma)
            matrix = refined(fixed, magnitude.blurred(lattice.sigma), lattice, region.freedom, matrix)
            placed = baseline.like(field.at(moved(matrix, points), np.inf))
    return placed, magnitude and baseline.like(magnitude.at(moved(matrix, points)))


def _completed(field: Image) -> Image:
    """Continued smoothly beyond where it was measured. Its noise would pass into the signal as a stretch."""
    known = np.isfinite(field.data)
    nearest = nearest_known(known, field.spacing)
    data = field.data[nearest]
    if not known.all():  # the voxels at the edge are the least sure, and each would be carried far out
        edge = known & ~ndimage.binary_erosion(known, border_value=1)
        data = np.where(edge, ndimage.median_filter(data, 3), data)[nearest]
        data = np.where(known, data, ndimage.gaussian_filter(data, 2 * field.spacing.min() / field.spacing))
    return field.like(ndimage.gaussian_filter(data, 0.7 * field.spacing.min() / field.spacing))
