"""The voxels that may be entered, and straight lines among them."""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import Vector
from dtxr.kernels.eigen import ROUNDING, decompose
from dtxr.kernels.fields import UPPER
from dtxr.kernels.jit import Array, inline, inner
from dtxr.kernels.measures import measure

#: No eigenvalue is taken as less than this share of λ1, so that every tensor has an inverse.
FLOOR = 1e-3


class Lattice(NamedTuple):
    """A grid with a margin of one voxel, flattened.

    The voxels that may be entered are numbered as *nodes*.
    """

    nodes: Array  # by voxel; −1 where there is none
    voxels: Array  # by node
    strides: tuple[int, int, int]  # along x, y, z


class Medium(NamedTuple):
    lattice: Lattice
    shape: tuple[int, ...]  # z, y, x, without the margin
    affine: Array
    values: Array  # (3, nodes)
    vectors: Array  # (3, 3, nodes), in world axes

    def tensors(self, power: float) -> Array:
        """(nodes, 6): Dᵖ in index space, as a diffusivity for a positive *power* and a metric for a
        negative.
        """
        axes = self.affine[:3, :3]
        vectors = np.einsum("ij,kjn->kin", np.linalg.inv(axes) if power > 0 else axes.T, self.vectors)
        scaled = self.values[:, None] ** power * vectors
        return np.stack([(scaled[:, i] * vectors[:, j]).sum(0) for i, j in zip(*UPPER, strict=True)], axis=1)

    def nodes_at(self, index: Array) -> Array:
        """The node that holds each point (n, 3), given as indices x, y, z; −1 where there is none."""
        nearest = np.floor(index + 0.5).clip(-1, self.shape[::-1]).astype(np.int64) + 1
        return np.asarray(self.lattice.nodes[nearest @ self.lattice.strides])

    def to_map(self, values: Array) -> Array:
        """From (…, nodes) to (…, z, y, x), with NaN off the lattice."""
        out = np.full((*values.shape[:-1], len(self.lattice.nodes)), np.nan, np.float32)
        out[..., self.lattice.voxels] = values
        return out.reshape(*values.shape[:-1], *(n + 2 for n in self.shape))[..., 1:-1, 1:-1, 1:-1].copy()


def make_medium(tensor: Array, affine: Array, sharpen: float, min_fa: float) -> Medium:
    """Sharpening raises the eigenvalues to a power and scales them back to their former sum."""
    fa, size = measure(tensor, ["fa", "ad"])
    inside = (size > 0) & (fa >= min_fa - ROUNDING)
    values, vectors = (part.astype(float) for part in decompose(tensor[:, inside]))
    values[values < ROUNDING * values[0]] = 0
    ratios = ((values / values[0]) ** sharpen).clip(FLOOR)
    padded = np.pad(inside, 1)
    nodes, voxels = np.full(padded.size, -1, np.int32), np.flatnonzero(padded)
    nodes[voxels] = np.arange(len(voxels))
    lattice = Lattice(nodes, voxels, (1, padded.shape[2], padded.shape[1] * padded.shape[2]))
    return Medium(lattice, inside.shape, affine, ratios * values.sum(0) / ratios.sum(0), vectors)


@inline
def first_face(start: float, move: float) -> tuple[float, float]:
    """The share of a move after which it meets its first face along one axis, and the share between faces."""
    if move == 0.0:
        return math.inf, math.inf
    return (math.copysign(0.5, move) - start) / move, 1.0 / abs(move)


@inner
def traverse(lattice: Lattice, voxel: int, start: Vector, move: Vector, nodes: Array, shares: Array) -> int:
    """List the nodes that a straight *move* passes, face by face, and the share of it in each.

    *start* is the offset from the centre of *voxel*. Returns how many, or 0 if the move leaves the lattice.
    """
    x, dx = first_face(start[0], move[0])
    y, dy = first_face(start[1], move[1])
    z, dz = first_face(start[2], move[2])
    done = 0.0
    for count in range(len(nodes)):
        if lattice.nodes[voxel] < 0:
            return 0
        face = min(x, y, z)
        nodes[count], shares[count] = lattice.nodes[voxel], min(face, 1.0) - done
        if face >= 1.0:
            return count + 1
        done, axis = face, 0 if x == face else 1 if y == face else 2
        voxel += lattice.strides[axis] if move[axis] > 0.0 else -lattice.strides[axis]
        x, y, z = x + dx if axis == 0 else x, y + dy if axis == 1 else y, z + dz if axis == 2 else z
    return 0
