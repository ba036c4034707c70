"""Where a field map can be trusted, and its phase without the jumps of 2π."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from dtxr.kernels.jit import Array

TURN = 2 * np.pi
#: Of the head's bright end. Air and bone lie below it, and tissue far from the coil above.
_DARK = 0.1
#: In radians. The wrapped second differences of noise have a root mean square of π/√3, or 1.8.
_ROUGH = 1.0
#: A piece that is smaller than this share of the largest has too few voxels to settle its own offset.
_SMALL = 0.1


def has_signal(image: Array, magnitude: Array | None) -> Array:
    """The voxels of a field or phase *image* that are finite, not blanked, and not dark in *magnitude*."""
    known = np.isfinite(image)
    zero = (image == 0) | ~known
    if not zero.all():  # a masked map is zero all over its background; a real zero has neighbours that differ
        known &= ~ndimage.maximum_filter(ndimage.minimum_filter(zero, 3), 3)
    if magnitude is None:
        return np.asarray(known)
    magnitude = np.where(np.isfinite(magnitude), magnitude, 0)
    head = magnitude[magnitude >= magnitude.mean(dtype=float)]
    return np.asarray(known & (magnitude > _DARK * np.percentile(head, 90)))


def unwrapped(phase: Array, signal: Array) -> Array:
    """*phase* in radians plus whole turns, and NaN where it has no *signal* or is as rough as noise.

    The turns are counted along the spanning tree that joins the smoothest neighbours first, so that a
    doubtful voxel is a leaf and misleads no other. Each piece is offset to bring its median nearest to zero.
    """
    phase = np.where(signal, phase, 0).astype(float)
    roughness = _roughness(phase, signal)
    pieces, count = ndimage.label(signal & (roughness < _ROUGH))
    sizes = np.bincount(pieces.ravel())[1:]
    out = np.full(phase.shape, np.nan, np.float32)
    for piece in np.flatnonzero(sizes >= _SMALL * sizes.max()) + 1 if count else ():
        inside = pieces == piece
        values = _summed(phase[inside], _tree(phase, roughness, inside))
        out[inside] = values - TURN * np.rint(np.median(values) / TURN)
    return out


def _wrapped(angle: Array) -> Array:
    return np.asarray(angle - TURN * np.rint(angle / TURN))


def _roughness(phase: Array, signal: Array) -> Array:
    """The root mean square of the second differences, which a steep but smooth field does not raise."""
    squares, counts = np.zeros(phase.shape), np.zeros(phase.shape)
    for axis in range(phase.ndim):
        p, total, count = (np.moveaxis(array, axis, 0) for array in (phase, squares, counts))
        whole = np.moveaxis(signal, axis, 0)
        whole = whole[:-2] & whole[1:-1] & whole[2:]
        square = whole * _wrapped(p[:-2] - 2 * p[1:-1] + p[2:]) ** 2
        # A voxel on the surface may be in the middle of no three, and is then judged as the end of them.
        for part, weight in ((slice(1, -1), 1.0), (slice(None, -2), 1e-3), (slice(2, None), 1e-3)):
            total[part] += weight * square
            count[part] += weight * whole
    return np.where(counts > 0, np.sqrt(squares / np.maximum(counts, 1e-3)), np.inf)


def _tree(phase: Array, roughness: Array, inside: Array) -> Array:
    """For each voxel of a connected piece, the number of its parent. The first is its own."""
    count = int(inside.sum())
    numbers = np.full(inside.shape, -1, np.int32)
    numbers[inside] = np.arange(count)
    pairs = []
    for axis in range(inside.ndim):
        along = np.moveaxis(numbers, axis, 0)
        both = (along[:-1] >= 0) & (along[1:] >= 0)
        pairs.append([along[:-1][both], along[1:][both]])
    a, b = np.concatenate(pairs, axis=1)
    phase, roughness = phase[inside], roughness[inside]
    doubt = 1 + roughness[a] + roughness[b] + np.abs(_wrapped(phase[a] - phase[b]))  # zero would be no edge
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((doubt, (a, b)), shape=(count, count)))
    return np.asarray(csgraph.breadth_first_order(tree, 0, directed=False)[1].clip(0))


def _summed(phase: Array, parents: Array) -> Array:
    """Add up the turns from the root to each voxel, in strides that double."""
    turns = np.rint((phase[parents] - phase) / TURN)
    while parents.any():
        turns, parents = turns + turns[parents], parents[parents]
    return np.asarray(phase + TURN * turns)
