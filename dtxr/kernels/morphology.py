"""Operations on boolean (z, y, x) volumes. The grid's edge is no edge of the object."""

import math

import numpy as np
from scipy import ndimage

from dtxr.kernels.jit import Array

_IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])


def _count(mask: Array, radii: list[int]) -> Array:
    """The true voxels in a box around each voxel, in the smallest type that holds them."""
    nz, ny, nx = mask.shape
    shape = nz, ny + radii[1], nx + radii[2]  # margins, so that no row or slice runs into the next
    counts = np.zeros(shape, np.min_scalar_type(math.prod(2 * radius + 1 for radius in radii)))
    counts[:, :ny, :nx] = mask
    flat = counts.reshape(-1)
    for radius, stride in zip(radii, (shape[1] * shape[2], shape[2], 1), strict=True):
        before = flat.copy()
        for shift in range(stride, (radius + 1) * stride, stride):
            flat[shift:] += before[:-shift]
            flat[:-shift] += before[shift:]
    return counts[:, :ny, :nx]


def share(mask: Array, radii: Array) -> Array:
    """The share of true voxels in a box around each voxel, of those on the grid."""
    total = _count(mask, radii.tolist()).astype(np.float32)
    z, y, x = (
        np.minimum(np.arange(n, dtype=np.float32), r)
        + np.minimum(np.arange(n, dtype=np.float32)[::-1], r)
        + 1
        for n, r in zip(mask.shape, radii.tolist(), strict=True)
    )
    total /= y[:, None] * x
    total /= z[:, None, None]
    return total


def parts(mask: Array, least: float) -> list[Array]:
    """The connected parts that have at least this share of the largest one's size, the largest first."""
    labels, count = ndimage.label(mask)
    if count <= 1:
        return [mask] * count
    sizes = np.bincount(labels[mask])
    order = np.argsort(-sizes, kind="stable")
    return [labels == label for label in order[sizes[order] >= least * sizes.max()]]


def grown(seed: Array, within: Array, steps: Array) -> Array:
    """*seed*, spread from face to face through *within*, so many steps along each axis. It jumps no gap."""
    out = seed & within
    for step in range(steps.max()):
        for axis in np.flatnonzero(steps > step):
            before, view = np.moveaxis(out.copy(), axis, 0), np.moveaxis(out, axis, 0)
            view[1:] |= before[:-1]
            view[:-1] |= before[1:]
            out &= within
    return np.asarray(out)


def filled(mask: Array, across: int = 0) -> Array:
    """With the holes filled that each slice *across* this axis encloses, even those open in 3-D."""
    labels, count = ndimage.label(~np.moveaxis(mask, across, 0), _IN_PLANE)
    enclosed = np.ones(count + 1, bool)
    enclosed[labels[:, [0, -1]]] = enclosed[labels[:, :, [0, -1]]] = False
    enclosed[0] = True
    return np.moveaxis(enclosed.take(labels), 0, across) if enclosed[1:].any() else mask
