"""The turn that a matrix holds beside its stretch."""

import numpy as np

from dtxr.kernels.jit import Array


def orthogonal_part(matrices: Array) -> Array:
    """The nearest orthogonal matrix to each of (…, 3, 3). It mirrors if that one does."""
    left, _, right = np.linalg.svd(matrices)
    return np.asarray(left @ right)


def nearest_orthogonal(axes: Array) -> Array:
    """The perpendicular unit columns that lie closest to the directions of the columns of *axes*."""
    return orthogonal_part(axes / np.linalg.norm(axes, axis=0))
