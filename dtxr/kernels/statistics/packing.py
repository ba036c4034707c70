"""The scans' values as one matrix, without their background.

Which elements count is known only when every scan has been read. Until then each chunk waits packed, so
that a large study never holds its empty voxels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array


class Packed(NamedTuple):
    """A chunk (scan, …)."""

    corner: tuple[int, ...]
    shape: tuple[int, ...]
    finite: Array  # bits
    nonzero: Array  # bits: finite, and not 0
    values: Array  # of those

    @property
    def scans(self) -> slice:
        return slice(self.corner[0], self.corner[0] + self.shape[0])

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(
            slice(start, start + n) for start, n in zip(self.corner[1:], self.shape[1:], strict=True)
        )

    def flags(self, bits: Array) -> Array:
        return np.unpackbits(bits, count=int(np.prod(self.shape))).view(bool).reshape(self.shape)


def packed(chunk: Array, corner: tuple[int, ...]) -> Packed:
    finite = np.isfinite(chunk)
    nonzero = finite & (chunk != 0)
    return Packed(corner, chunk.shape, np.packbits(finite), np.packbits(nonzero), chunk[nonzero])


def counted(chunks: Sequence[Packed], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """At each element: how many scans have a value, and whether any is not 0."""
    counts, filled = np.zeros(shape, np.int32), np.zeros(shape, bool)
    for chunk in chunks:
        counts[chunk.box] += chunk.flags(chunk.finite).sum(axis=0, dtype=np.int32)
        filled[chunk.box] |= chunk.flags(chunk.nonzero).any(axis=0)
    return counts, filled


def matrix_of(chunks: Sequence[Packed], chosen: Array, rows: Array) -> Array:
    """(row, element), with NaN for what is missing. Scan s goes to ``rows[s]``."""
    matrix = np.empty((len(rows), int(chosen.sum())), chunks[0].values.dtype)
    column = (np.cumsum(chosen) - 1).reshape(chosen.shape)
    for chunk in chunks:
        values = np.where(chunk.flags(chunk.finite), matrix.dtype.type(0), matrix.dtype.type(np.nan))
        values[chunk.flags(chunk.nonzero)] = chunk.values
        inside = np.flatnonzero(chosen[chunk.box])
        columns = np.ravel(column[chunk.box])[inside]
        for row, scan in zip(rows[chunk.scans], values.reshape(len(values), -1), strict=True):
            matrix[row, columns] = scan[inside]
    return matrix
