"""Paths from any point back to where a front started."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import IDENTITY, Vector, row, scaled, shifted, transform, unit
from dtxr.kernels.connectivity.heap import Heap, new_heap, pop, push
from dtxr.kernels.connectivity.lattice import Lattice, traverse
from dtxr.kernels.connectivity.marching import Stencil, make_stencil, reach_of
from dtxr.kernels.jit import Array, inline, inner, kernel
from dtxr.kernels.tracking.driver import reverse
from dtxr.kernels.tracking.field import RECORD, Field, make_field, nearest_voxel, on_grid, position, world
from dtxr.kernels.tracking.samplers import Trilinear, sample

_TIME, _INDEX = 3, 4
_MAX_POINTS = 100_000
#: How many steps a path may take without getting nearer to a seed.
_PATIENCE = 12


class Slope(NamedTuple):
    field: Field  # in place of a tensor: the way back (3), the arrival time and the connectivity index
    lattice: Lattice
    stencil: Stencil
    rank: Array  # by voxel: its turn in a flood from the seeds, earliest first; 0 if that never reaches it
    parent: Array  # by voxel: the side from which the flood came


@kernel
def _flood(s: Slope, times: Array, seeds: Array, heap: Heap) -> None:
    """The times have pits, where a valley is narrower than a voxel. The ranks fall all the way to a seed."""
    for voxel in seeds:
        push(heap, times, voxel)
    for rank in range(1, len(times) + 1):
        if not heap.items[0]:
            return
        voxel = pop(heap, times)
        s.rank[voxel], reach = rank, reach_of(s.lattice, s.stencil, voxel)
        for n in range(26):
            other = voxel + s.stencil.jumps[n]
            if reach >> n & 1 and not s.rank[other] and not heap.places[other]:
                s.parent[other] = n ^ 1
                push(heap, times, other)


def make_slope(back: Array, time: Array, index: Array, affine: Array) -> Slope:
    field = make_field(np.stack([*back, time, index, 0 * time]), affine)
    reached, times = field.values[6::RECORD] > 0, field.values[_TIME::RECORD].astype(float)
    lattice = Lattice(np.where(reached, 0, -1).astype(np.int32), np.zeros(0, np.int64), field.strides)
    slope = Slope(field, lattice, make_stencil(lattice), *np.zeros((2, len(times)), np.int32))
    _flood(slope, times, np.flatnonzero(reached & (times == 0)), new_heap(len(times)))
    return slope


@inline
def _centre(p: Vector) -> Vector:
    return np.floor(p[0] + 0.5), np.floor(p[1] + 0.5), np.floor(p[2] + 0.5)


@inner
def _path(s: Slope, target: Vector, step: float, points: Array, nodes: Array, shares: Array) -> int:
    """Follow the interpolated way back. Where that stalls or would leave the mask, go voxel by voxel."""
    field = s.field
    p = best = position(field, target)
    voxel = nearest_voxel(field, p)
    if not on_grid(field, p) or not s.rank[voxel]:
        return 0
    n, at_best, least, astray = 0, 0, s.rank[voxel] + 1, False
    while n < len(points):
        points[n, 0], points[n, 1], points[n, 2] = world(field, p)
        if s.rank[voxel] < least:
            best, at_best, least, astray = p, n, s.rank[voxel] + 0, False
        centre, home = _centre(p), field.values[voxel * RECORD + _TIME] == 0.0
        way = sample(Trilinear(0), field, p, IDENTITY, 0)
        move = scaled(transform(field.to_index, unit((way[0], way[1], way[2]))), step)
        free = traverse(s.lattice, voxel, shifted(p, -1.0, centre), move, nodes, shares) > 0
        if (
            not (home or astray)
            and n < at_best + _PATIENCE
            and free
            and on_grid(field, shifted(p, 1.0, move))
        ):
            p = shifted(p, 1.0, move)
        elif not home and s.rank[voxel] != least:
            p, n, astray = best, at_best - 1, True
        elif p != centre:
            p, astray = centre, True
        elif home:
            reverse(points[: n + 1])
            return n + 1
        else:
            p = shifted(p, 1.0, row(s.stencil.offsets, s.parent[voxel]))
        n, voxel = n + 1, nearest_voxel(field, p)
    return 0


@kernel
def _descend(
    s: Slope, targets: Array, step: float, points: Array, nodes: Array, shares: Array, found: Array
) -> int:
    """Trace targets until *points* may not hold another path. Returns how many were done."""
    used = 0
    for n in range(len(targets)):
        if used + _MAX_POINTS > len(points):
            return n
        count = _path(s, row(targets, n), step, points[used : used + _MAX_POINTS], nodes, shares)
        if count > 1:
            voxel = nearest_voxel(s.field, position(s.field, row(targets, n)))
            found[n, 0], found[n, 1], used = count, s.field.values[voxel * RECORD + _INDEX], used + count
    return len(targets)


def descend(slope: Slope, targets: Array, step: float) -> tuple[Array, Array, Array, Array]:
    """The paths' points from seed to target and their number; the targets reached, and their index."""
    buffer, found = np.empty((4 * _MAX_POINTS, 3), np.float32), np.zeros((len(targets), 2), np.float32)
    scratch, targets = (np.zeros(32, np.int64), np.zeros(32)), np.require(targets, float, ["C", "W"])
    pieces, done = [buffer[:0]], 0
    while done < len(targets):
        count = _descend(slope, targets[done:], step, buffer, *scratch, found[done:])
        pieces.append(buffer[: int(found[done : done + count, 0].sum())].copy())
        done += count
    kept = np.flatnonzero(found[:, 0])
    return np.concatenate(pieces), found[kept, 0].astype(np.int32), kept, found[kept, 1]
