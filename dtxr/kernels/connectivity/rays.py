"""Long moves of a front, where steps between neighbours are too coarse.

With eigenvalues of 1000 : 1 : 1 the early times lie in a valley far narrower than a voxel, and
interpolating between voxel centres misses it. Two moves make up for that: a ray that runs down the valley
with the fibres, and a straight line that cuts the corner between two moves of the front.
"""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import ZERO, Vector, apply, as_tensor, dot, row, scaled, shifted, transform, unit
from dtxr.kernels.connectivity.front import Front, arrive
from dtxr.kernels.connectivity.lattice import Lattice, Medium, first_face, traverse
from dtxr.kernels.jit import Array, i64, inline, inner, kernel

#: The most voxels that a ray passes.
_LONGEST = 48
#: tr M · tr M⁻¹ from which a voxel needs rays: 9 for a sphere, and 23 for eigenvalues of 9 : 1 : 1.
_STIFF = 30


class Way(NamedTuple):
    """Scratch space for the nodes that a line passes, and its share in each."""

    nodes: Array
    shares: Array


def new_way(medium: Medium) -> Way:
    longest = sum(medium.shape) + 1
    return Way(np.zeros(longest, np.int64), np.zeros(longest))


def stiff(medium: Medium, metric: Array) -> Array:
    """The nodes whose metric is too anisotropic for steps between neighbours."""
    return np.asarray(metric[:, [0, 3, 5]].sum(axis=1) * medium.tensors(1)[:, [0, 3, 5]].sum(axis=1) > _STIFF)


@inner
def ride(lattice: Lattice, f: Front, metric: Array, needy: Array, source: int, sign: float) -> None:
    """Follow the fibres from *source*, from face to face.

    Each voxel on the way is offered the time of the ray, sheared evenly so as to end on its centre.
    """
    voxel, p, run = i64(lattice.voxels[source]), ZERO, 0.0
    heading = scaled(row(f.principal, source), sign)
    for _ in range(_LONGEST):
        node = i64(lattice.nodes[voxel])
        if node < 0 or not needy[node]:
            return
        cosine, m = dot(heading, row(f.principal, node)), as_tensor(metric[node])
        if abs(cosine) < 0.7 or f.time[node] < f.time[source] + 0.9 * run:  # or the front came a better way
            return
        heading = scaled(row(f.principal, node), math.copysign(1.0, cosine))
        u = transform(f.to_index, heading)
        u = scaled(u, 1.0 / math.sqrt(dot(u, apply(m, u))))  # the move in a unit of time
        chord = shifted(scaled(u, run), -1.0, p)
        time = f.time[source] + max(math.sqrt(dot(chord, apply(m, chord))), 0.5 * run)
        if time < f.time[node] - 1e-3 * run:
            arrive(f, node, source, time, scaled(chord, -1.0), f.alignment[source] + 0.0, True)
        x, y, z = first_face(p[0], u[0])[0], first_face(p[1], u[1])[0], first_face(p[2], u[2])[0]
        within = min(x, y, z)
        axis = 0 if x == within else 1 if y == within else 2
        side = 1 if u[axis] > 0.0 else -1
        run, voxel, p = run + within, voxel + side * lattice.strides[axis], shifted(p, within, u)
        p = p[0] - side * (axis == 0), p[1] - side * (axis == 1), p[2] - side * (axis == 2)


@inner
def _line(lattice: Lattice, f: Front, metric: Array, source: int, ray: Vector, way: Way) -> None:
    """Offer the node at the end of *ray* the time along it. A line that is as good becomes its anchor."""
    count = traverse(lattice, lattice.voxels[source], ZERO, ray, way.nodes, way.shares)
    if not count:
        return
    direction, end = unit(transform(f.to_world, ray)), way.nodes[count - 1]
    time, index = f.time[source], f.alignment[source] + 0.0
    for k in range(count):
        if way.shares[k] > 1e-9:
            time += way.shares[k] * math.sqrt(dot(ray, apply(as_tensor(metric[way.nodes[k]]), ray)))
            index = min(index, abs(dot(direction, row(f.principal, way.nodes[k]))))
    if time < f.time[end]:
        arrive(f, end, source, time, scaled(ray, -1.0), index, f.time[end] == math.inf)
    elif time < f.time[end] * (1.0 + 1e-6):
        f.anchor[end] = source


@inline
def _position(lattice: Lattice, node: int) -> Vector:
    z, rest = divmod(lattice.voxels[node], lattice.strides[2])
    y, x = divmod(rest, lattice.strides[1])
    return x + 0.0, y + 0.0, z + 0.0


@inner
def straighten(lattice: Lattice, f: Front, metric: Array, node: int, way: Way) -> None:
    """Try one straight line in place of the last two moves to *node*."""
    start = i64(f.anchor[f.anchor[node]])
    if start != f.anchor[node]:
        _line(
            lattice, f, metric, start, shifted(_position(lattice, node), -1.0, _position(lattice, start)), way
        )


@kernel
def _shoot(lattice: Lattice, f: Front, metric: Array, seeds: Array, rays: Array, way: Way) -> None:
    for seed in seeds:
        for r in range(len(rays)):
            _line(lattice, f, metric, seed, row(rays, r), way)


def shoot(lattice: Lattice, front: Front, metric: Array, seeds: Array, way: Way) -> None:
    """Start the voxels near the seeds, where the front is tightly curved, with the time along a line."""
    radius = int(np.clip((4e6 / len(seeds)) ** 0.25, 1, 20))  # many seeds make a flatter front
    rays = np.indices((2 * radius + 1,) * 3).reshape(3, -1).T - radius
    rays = np.ascontiguousarray(rays[(rays**2).sum(axis=1) <= radius**2], float)
    _shoot(lattice, front, metric, seeds, rays, way)
