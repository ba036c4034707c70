"""Whether to believe a registration."""

import numpy as np

from dtxr.kernels.fields import bounding_box
from dtxr.kernels.jit import Array

#: The least correlation of aligned images before any deformation, which raises that of wrong ones too.
_LEAST_ALIKE, _LEAST_UNLIKE = 0.45, 0.4
_LEAST_OVERLAP, _FEWEST_SLICES = 0.6, 5
#: The most that one brain is longer than another in any direction, beyond their overall scale.
_MOST_STRETCH = 1.6
#: Directions agree at least this share as well as FA does, unless a gradient table is wrong.
_LEAST_DIRECTIONS = 0.6


def doubts(matrix: Array, agreement: float, overlap: float, directions: float, *, alike: bool) -> list[str]:
    """What is wrong with the linear part of a registration. *directions* is NaN without tensors."""
    found, lengths = [], np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if np.fmax(agreement, directions) < (_LEAST_ALIKE if alike else _LEAST_UNLIKE):
        found.append(f"the images correlate by only {agreement:.2f} before any deformation")
    elif directions < _LEAST_DIRECTIONS * agreement:
        found.append(
            f"FA correlates by {agreement:.2f} but the directions by only {directions:.2f}, "
            "so run check_gradients() on both scans"
        )
    if overlap < _LEAST_OVERLAP:
        found.append(f"only {overlap:.0%} of the smaller brain lies in the other")
    if lengths[0] > _MOST_STRETCH * lengths[2]:
        found.append(f"it stretches the brain {lengths[0] / lengths[2]:.1f} times as much one way as another")
    return found


def thin(*brains: Array) -> list[str]:
    """A few slices fit well in many places."""
    slices = min(part.stop - part.start for inside in brains for part in bounding_box(inside))
    return [f"one image has only {slices} slice(s)"] if slices < _FEWEST_SLICES else []
