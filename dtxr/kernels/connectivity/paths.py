"""Paths from any point back to where a front started."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import ZERO, Vector, row, scaled, shifted, transform, unit
from dtxr.kernels.connectivity.heap import Heap, new_heap, pop, push
from dtxr.kernels.connectivity.lattice import Lattice, traverse
from dtxr.kernels.connectivity.marching import Stencil, make_stencil, reach_of
from dtxr.kernels.jit import Array, inline, inner, kernel
from dtxr.kernels.tracking.driver import swap
from dtxr.kernels.tracking.space import (
    MARGIN,
    MASK,
    NONE,
    Space,
    cell,
    centre,
    corner,
    make_space,
    nearest_voxel,
    on_grid,
    position,
    world,
)

_MAX_POINTS = 100_000
#: How many steps a path may take without getting nearer to a seed.
_PATIENCE = 12


class Slope(NamedTuple):
    space: Space
    back: Array  # by voxel, like the two below: the way back, or zero
    time: Array
    alignment: Array  # the connectivity index
    lattice: Lattice
    stencil: Stencil
    rank: Array  # by voxel: its turn in a flood from the seeds, earliest first; 0 if that never reaches it
    parent: Array  # by voxel: the side from which the flood came


@kernel
def _flood(s: Slope, seeds: Array, heap: Heap) -> None:
    """The times have pits, where a valley is narrower than a voxel. The ranks fall all the way to a seed."""
    for voxel in seeds:
        push(heap, s.time, voxel)
    for rank in range(1, len(s.time) + 1):
        if not heap.items[0]:
            return
        voxel = pop(heap, s.time)
        s.rank[voxel], reach = rank, reach_of(s.lattice, s.stencil, voxel)
        for n in range(26):
            other = voxel + s.stencil.jumps[n]
            if reach >> n & 1 and not s.rank[other] and not heap.places[other]:
                s.parent[other] = n ^ 1
                push(heap, s.time, other)


def make_slope(back: Array, time: Array, index: Array, affine: Array) -> Slope:
    maps = np.stack([*back, time, index], axis=-1).astype(np.float32)
    known = np.asarray(np.isfinite(maps).all(axis=-1))
    space = make_space(np.where(known, NONE, MASK), affine)
    maps = np.pad(np.where(known[..., None], maps, 0), [(MARGIN, MARGIN)] * 3 + [(0, 0)]).reshape(-1, 5)
    reached, times = space.gates == NONE, maps[:, 3].astype(float)
    lattice = Lattice(np.where(reached, 0, -1).astype(np.int32), np.zeros(0, np.int64), space.strides)
    rank, parent = np.zeros((2, len(times)), np.int32)
    slope = Slope(
        space, maps[:, :3].copy(), times, maps[:, 4].copy(), lattice, make_stencil(lattice), rank, parent
    )
    _flood(slope, np.flatnonzero(reached & (times == 0)), new_heap(len(times)))
    return slope


@inline
def _way_back(s: Slope, p: Vector) -> Vector:
    (low, fraction), total = cell(s.space, p), ZERO
    for n in range(8):
        voxel, weight = corner(s.space, low, fraction, n)
        total = shifted(total, weight, row(s.back, voxel))
    return unit(total)


@inner
def _path(s: Slope, target: Vector, step: float, points: Array, nodes: Array, shares: Array) -> int:
    """Follow the interpolated way back. Where that stalls or would leave the mask, go voxel by voxel."""
    space = s.space
    p = best = position(space, target)
    voxel = nearest_voxel(space, p)
    if not on_grid(space, p) or not s.rank[voxel]:
        return 0
    n, at_best, least, astray = 0, 0, s.rank[voxel] + 1, False
    while n < len(points):
        points[n, 0], points[n, 1], points[n, 2] = world(space, p)
        if s.rank[voxel] < least:
            best, at_best, least, astray = p, n, s.rank[voxel] + 0, False
        middle, home = centre(p), s.time[voxel] == 0.0
        move = scaled(transform(space.to_index, _way_back(s, p)), step)
        free = traverse(s.lattice, voxel, shifted(p, -1.0, middle), move, nodes, shares) > 0
        if (
            not (home or astray)
            and n < at_best + _PATIENCE
            and free
            and on_grid(space, shifted(p, 1.0, move))
        ):
            p = shifted(p, 1.0, move)
        elif not home and s.rank[voxel] != least:
            p, n, astray = best, at_best - 1, True
        elif p != middle:
            p, astray = middle, True
        elif home:
            for i in range((n + 1) // 2):
                swap(points, i, n - i)
            return n + 1
        else:
            p = shifted(p, 1.0, row(s.stencil.offsets, s.parent[voxel]))
        n, voxel = n + 1, nearest_voxel(space, p)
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
            voxel = nearest_voxel(s.space, position(s.space, row(targets, n)))
            found[n, 0], found[n, 1], used = count, s.alignment[voxel], used + count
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
