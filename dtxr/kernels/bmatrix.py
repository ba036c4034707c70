"""From b-matrices to b-values and directions."""

import numpy as np

from dtxr.kernels.fields import SQUARE
from dtxr.kernels.jit import Array


def directions_of(matrices: Array) -> tuple[Array, Array, Array]:
    """For rows xx xy xz yy yz zz: the trace, the principal axis, and the share of the matrix off
    that axis.
    """
    values, vectors = np.linalg.eigh(matrices[:, SQUARE])
    total = np.abs(values).sum(axis=1)
    off_axis = (total - values[:, 2]) / np.where(total > 0, total, 1)
    return values.sum(axis=1), vectors[:, :, 2] * (total > 0)[:, None], off_axis
