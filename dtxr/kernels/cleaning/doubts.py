"""Signs that a field is wrong. Any two images, and any map, give one that looks plausible."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from dtxr.kernels.cleaning.opposed import Pair
from dtxr.kernels.cleaning.warps import displaced, unwarped
from dtxr.kernels.images import Image, moved
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.information import Information
from dtxr.kernels.registration.region import Region

#: The fine detail of real pairs agrees to over 0.9; under a wrong axis to 0.7, and between two heads to 0.5.
_LEAST_LIKENESS = 0.8
#: Half of a brain is not displaced by more than this share of its radius.
_FARTHEST = 1 / 12


def of_pair(
    first: Image, second: Image, pair: Pair, axis: Array, ratio: float, region: Region
) -> Iterator[str]:
    lattice = region.lattices[-1]
    points, stretch = displaced(pair.distortion, -ratio * axis)
    images = (
        unwarped(first, pair.distortion, axis),
        first.like(second.at(moved(pair.matrix, points)) * stretch),
    )
    values = np.array([image.blurred(lattice.sigma).at(lattice.points) for image in images])
    inside = np.isfinite(values).all(axis=0) & (region.mask.at(lattice.points) > 0.99)
    levels = np.array([lattice.smoothed(row) for row in np.nan_to_num(values)])
    ours, theirs = (values / levels.clip(1e-20) - 1)[:, inside & (levels > 0).all(axis=0)]
    likeness = ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-20)
    if likeness < _LEAST_LIKENESS:
        yield (
            f"the scan and its reversed series still differ (r = {likeness:.2f} in their fine detail). "
            "Check that both are b0 images of one head, and the axis of the phase encoding"
        )


def of_map(
    field: Image, magnitude: Image | None, baseline: Image, step: Array, region: Region
) -> Iterator[str]:
    """*field* and *magnitude* lie on the voxels of *baseline*."""
    lattice = region.lattices[-1]
    if (
        shift := np.median(np.abs(field.data[region.mask.data > 0])) * np.linalg.norm(step)
    ) > _FARTHEST * region.radius:
        yield f"the map displaces half of the brain by over {shift:.0f} mm. Check the file and its units"
    ours, opposite = (
        np.nan_to_num(unwarped(baseline, field, sign * step).blurred(lattice.sigma).at(lattice.points))
        for sign in (1, -1)
    )
    if magnitude is None:  # the right sign spreads out the signal that was piled up
        wrong = ours @ ours * opposite.sum() ** 2 > 1.015 * (opposite @ opposite) * ours.sum() ** 2
    elif (known := np.isfinite(true := magnitude.blurred(lattice.sigma).at(lattice.points))).any():
        shared = [Information(values[known], true[known])(true[known])[0] for values in (ours, opposite)]
        wrong = shared[1] > 1.05 * shared[0]
    else:
        wrong = False
    if wrong:
        yield "the opposite sign fits the scan better. Check the signs of the phase encoding and the map"


def of_masking(baseline: Image, region: Region) -> Iterator[str]:
    head = region.mask.data > 0
    around = ndimage.binary_dilation(head, iterations=2) & ~head
    if around.any() and (~(baseline.data[around] > 0)).mean() > 0.5 and np.isnan(baseline.data[around]).any():
        yield "the scan was cut to a mask, and the field shows most at the brain's edge. Mask afterwards"
