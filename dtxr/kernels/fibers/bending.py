"""The direction map that trades bending against faith in the tensors, after Poupon et al. (2000, 2001).

A voxel's direction v costs (λ1 − vᵀDv) / λ1, and for each of its 26 neighbours w·(rigidity·sin θ / r)², with
θ the angle between their directions and r their distance in mm. The best v is then the main axis of
D / λ1 + Σ w·(rigidity / r)²·uuᵀ, over the neighbours' directions u. All voxels take it at once, `SWEEPS`
times.

The weight w is large for a neighbour that has a high FA, points at the voxel, and suits the voxel's tensor.
The links are graded and the directions are free, so that the grid's own axes attract nothing.
"""

import itertools
import math

import numpy as np

from dtxr.kernels.algebra import NULL, apply, as_tensor, blend, dot, is_finite, outer, row
from dtxr.kernels.eigen import clipped, eigenvalues, eigenvectors
from dtxr.kernels.fibers.harmonics import half_sphere
from dtxr.kernels.jit import Array, kernel
from dtxr.kernels.measures import fractional_anisotropy

#: Also the number of voxels over which a tensor has any effect.
SWEEPS = 8
#: A neighbour is of another bundle if the tensor loses this share of λ1 − λ3 along it: 45° off a line.
_FOREIGN = 0.5
#: The share of the neighbours' pull with which a direction holds still. Without it two would swap for ever.
_INERTIA = 0.25


def links(axes: Array) -> tuple[Array, Array, Array]:
    """The neighbours' offsets (z, y, x), their world directions, and their strengths in 1/mm².

    *axes* takes an offset to the world. Each neighbour stands for the part of the sphere that is nearest to
    it, so that no direction counts for more on a grid of unequal sides.
    """
    offsets = np.array([offset for offset in itertools.product((-1, 0, 1), repeat=3) if any(offset)])
    world = np.einsum("ij,nj->ni", axes, offsets)
    distance = np.linalg.norm(world, axis=1)
    towards = world / distance[:, None]
    sphere = half_sphere(2000)
    share = np.bincount(np.einsum("si,ni->sn", sphere, towards).argmax(axis=1), minlength=26) / len(sphere)
    return offsets, towards, 5 * (share + share[::-1]) / 2 / distance**2  # cos⁴ has a mean of 1/5


@kernel
def _begin(tensors: Array, shape: Array, directions: Array) -> None:
    """Scale each tensor to λ1 = 1; *shape* gets FA and λ1 − λ3. Both stay 0 where there is no direction."""
    for n in range(len(tensors)):
        t = as_tensor(tensors[n])
        values = eigenvalues(t)
        if is_finite(t) and values[0] > 0.0 and values[0] - values[2] > 1e-6 * values[0]:
            shape[n, 0], shape[n, 1] = fractional_anisotropy(clipped(values)), 1.0 - values[2] / values[0]
            directions[n, 0], directions[n, 1], directions[n, 2] = eigenvectors(t, values)[0]
            for i in range(6):
                tensors[n, i] /= values[0]


@kernel
def _sweep(
    tensors: Array, shape: Array, steps: Array, towards: Array, strengths: Array, old: Array, new: Array
) -> None:
    for n in range(len(tensors)):
        if shape[n, 1] == 0.0:
            continue
        t, pull, total = as_tensor(tensors[n]), NULL, 0.0
        for link in range(len(steps)):
            u = row(old, n + steps[link])
            kinship = 1.0 - ((1.0 - dot(u, apply(t, u))) / (_FOREIGN * shape[n, 1])) ** 2
            if kinship > 0.0:  # it counts as far as it points this way, and is itself a fibre
                w = strengths[link] * dot(u, row(towards, link)) ** 4 * shape[n + steps[link], 0] * kinship**2
                pull, total = blend(pull, w, outer(u)), total + w
        t = blend(blend(t, 1.0, pull), _INERTIA * total, outer(row(old, n)))
        new[n, 0], new[n, 1], new[n, 2] = eigenvectors(t, eigenvalues(t))[0]


def regularize(tensor: Array, *, axes: Array, rigidity: float) -> tuple[Array, Array]:
    """Directions (3, z, y, x) and FA, from tensors (6, z, y, x)."""
    padded = np.pad(np.moveaxis(tensor, 0, -1), [(1, 1)] * 3 + [(0, 0)], constant_values=math.nan)
    space, tensors = padded.shape[:3], np.ascontiguousarray(padded).reshape(-1, 6)
    shape, old, new = (np.zeros((len(tensors), n), np.float32) for n in (2, 3, 3))
    _begin(tensors, shape, old)
    offsets, towards, strengths = links(axes)
    steps = offsets @ np.array([space[1] * space[2], space[2], 1])
    for _ in range(SWEEPS):
        _sweep(tensors, shape, steps, towards, rigidity**2 * strengths, old, new)
        old, new = new, old
    found = np.where(shape[:, 1] > 0, np.vstack([old.T, shape[:, 0]]), np.nan)
    found = found.reshape(4, *space)[:, 1:-1, 1:-1, 1:-1]
    return found[:3], found[3]
