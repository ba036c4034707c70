"""Fronts that spread from seeds (Park VIII.A.2).

The geodesic front reaches a voxel from any point on the 48 triangles between its 26 neighbours. In a
strongly anisotropic metric a later voxel can still improve an earlier one, which then goes back into the
queue. Where that is too coarse, near the seeds and in very anisotropic tissue, `rays` make longer moves.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import (
    ZERO,
    Tensor,
    Vector,
    adjugate,
    apply,
    as_matrix,
    as_tensor,
    dot,
    row,
    scaled,
    shifted,
    transform,
    unit,
)
from dtxr.kernels.connectivity.front import Front, arrive
from dtxr.kernels.connectivity.heap import new_heap, pop, push
from dtxr.kernels.connectivity.lattice import Lattice, Medium
from dtxr.kernels.connectivity.rays import Way, new_way, ride, shoot, stiff, straighten
from dtxr.kernels.jit import Array, i64, inline, inner, kernel

#: The neighbours' offsets x, y, z: first across faces, then edges, then corners. Opposites are adjacent.
_HALF = sorted((o for o in itertools.product((0, 1, -1), repeat=3) if o > (0, 0, 0)), key=np.count_nonzero)
OFFSETS = np.array([sign * np.array(offset) for offset in _HALF for sign in (1, -1)])
#: A voxel goes back into the queue only if it gains this share of a step.
_WORTHWHILE = 0.01


class Stencil(NamedTuple):
    offsets: Array
    jumps: Array  # the same in flat voxels
    supports: Array  # as bits: the neighbours, one face nearer, through which each is connected
    rings: Array  # (26, 9): the neighbours that share a triangle with each, in order around it, then −1


def make_stencil(lattice: Lattice) -> Stencil:
    size, apart = np.count_nonzero(OFFSETS, axis=1), np.abs(OFFSETS[:, None] - OFFSETS).sum(axis=2)
    linked = (apart == np.abs(size[:, None] - size)) & (apart > 0)
    rings = np.full((26, 9), -1)
    for n, offset in enumerate(OFFSETS):
        around, u = np.flatnonzero(linked[n]), np.cross(offset, [3, 5, 7])
        turn = np.arctan2(OFFSETS[around] @ np.cross(offset, u) / np.linalg.norm(offset), OFFSETS[around] @ u)
        rings[n, : len(around) + 1] = np.resize(around[np.argsort(turn)], len(around) + 1)
    supports = (linked & (size[:, None] == size + 1)) @ (1 << np.arange(26))
    return Stencil(OFFSETS.astype(float), OFFSETS @ lattice.strides, supports, rings)


@inner
def reach_of(lattice: Lattice, s: Stencil, voxel: int) -> int:
    bits = 0
    for n in range(26):
        if lattice.nodes[voxel + s.jumps[n]] >= 0 and (n < 6 or bits & s.supports[n]):
            bits |= 1 << n
    return bits


@kernel
def _start(lattice: Lattice, s: Stencil, f: Front, seeds: Array) -> None:
    for node in range(len(f.reach)):
        f.reach[node] = reach_of(lattice, s, lattice.voxels[node])
    for node in seeds:
        f.time[node], f.alignment[node] = 0.0, 1.0
        push(f.heap, f.time, i64(node))


@inline
def _through(gram: Tensor, times: Vector, used: float) -> tuple[float, Vector]:
    """The least time through a triangle (or with *used* 0, through an edge), and the point's weights.

    *gram* holds the corners' inner products in the metric. The time is infinite if the point lies outside.
    """
    q, ones = adjugate(gram), (1.0, 1.0, used)
    along, across = apply(q, ones), apply(q, times)
    a, b = dot(ones, along), dot(ones, across)
    c = dot(times, across) - (gram[0] * q[0] + gram[1] * q[1] + gram[2] * q[2])
    if not b * b >= a * c:
        return math.inf, ZERO
    time = (b + math.sqrt(b * b - a * c)) / a
    w = shifted(scaled(along, time), -1.0, across)
    if min(w[0], w[1], w[2]) < 0.0:
        return math.inf, ZERO
    return time, scaled(w, 1.0 / (w[0] + w[1] + w[2]))


@inner
def _update(lattice: Lattice, s: Stencil, f: Front, metric: Array, node: int, side: int, source: int) -> None:
    """Try the corner, the edges and the triangles that hold the neighbour *source*, which lies to *side*."""
    m, voxel, base = as_tensor(metric[node]), lattice.voxels[node], f.time[source]
    a = row(s.offsets, side)
    ma = apply(m, a)
    aa = dot(a, ma)
    best, back, index = math.sqrt(aa), a, f.alignment[source] + 0.0
    b, mb, bb, ab, tb, ib = ZERO, ZERO, 0.0, 0.0, math.inf, 0.0
    for turn in range(9):
        n = s.rings[side, turn]
        if n < 0:
            break
        other = lattice.nodes[voxel + s.jumps[n]]
        if not (f.reach[node] >> n & 1 and f.time[other] <= base):  # a later one will try these itself
            tb = math.inf
            continue
        c, tc, ic = row(s.offsets, n), f.time[other] - base, f.alignment[other] + 0.0
        mc = apply(m, c)
        cc, ac = dot(c, mc), dot(c, ma)
        time, w = _through((aa, ac, 0.0, cc, 0.0, 1.0), (0.0, tc, 0.0), 0.0)
        if time < best:
            best, back, index = (
                time,
                shifted(scaled(a, w[0]), w[1], c),
                w[0] * f.alignment[source] + w[1] * ic,
            )
        if tb < math.inf:
            time, w = _through((aa, ac, ab, cc, dot(c, mb), bb), (0.0, tc, tb), 1.0)
            if time < best:
                best, back = time, shifted(shifted(scaled(a, w[0]), w[1], c), w[2], b)
                index = w[0] * f.alignment[source] + w[1] * ic + w[2] * ib
        b, mb, bb, ab, tb, ib = c, mc, cc, ac, tc, ic
    gain = f.time[node] - base - best
    if gain > 0.0:
        arrive(
            f,
            node,
            source,
            base + best,
            back,
            index,
            gain * gain > _WORTHWHILE**2 * dot(back, apply(m, back)),
        )


@kernel
def _march(lattice: Lattice, s: Stencil, f: Front, metric: Array, needy: Array, way: Way) -> None:
    while f.heap.items[0]:
        source = pop(f.heap, f.time)
        if needy[source]:
            straighten(lattice, f, metric, source, way)
            ride(lattice, f, metric, needy, source, 1.0)
            ride(lattice, f, metric, needy, source, -1.0)
        for n in range(26):
            if f.reach[source] >> n & 1:
                node = i64(lattice.nodes[lattice.voxels[source] + s.jumps[n]])
                # A voxel that the front has passed can gain only from the side that the front came from.
                upwind = dot(row(f.back, node), transform(f.to_world, row(s.offsets, n))) < 0.0
                if upwind or f.time[node] > f.time[source]:
                    _update(lattice, s, f, metric, node, n ^ 1, source)


@kernel
def _march_by_eigenvector(lattice: Lattice, s: Stencil, f: Front, power: float) -> None:
    """After Parker et al. (2002): as fast as the step and both voxels' principal directions are aligned."""
    while f.heap.items[0]:
        source = pop(f.heap, f.time)
        for n in range(26):
            node = i64(lattice.nodes[lattice.voxels[source] + s.jumps[n]])
            if f.reach[source] >> n & 1 and f.time[node] > f.time[source]:
                step, here, there = (
                    transform(f.to_world, row(s.offsets, n)),
                    row(f.principal, source),
                    row(f.principal, node),
                )
                speed = min(abs(dot(here, unit(step))), abs(dot(there, unit(step))), abs(dot(here, there)))
                time = f.time[source] + math.sqrt(dot(step, step)) / max(speed**power, 0.01)
                if time < f.time[node]:
                    arrive(f, node, source, time, row(s.offsets, n ^ 1), f.alignment[source] + 0.0, True)


def march(medium: Medium, seeds: Array, eigenvector_power: float | None) -> tuple[Array, Array, Array]:
    """Maps of the arrival time, the connectivity index and the way back; NaN where no front arrives."""
    lattice, count, seeds = medium.lattice, len(medium.lattice.voxels), np.unique(seeds).astype(np.int64)
    stencil, principal = make_stencil(lattice), np.ascontiguousarray(medium.vectors[0].T)
    state = np.full(count, np.inf), np.zeros(count), np.zeros((count, 3)), np.arange(count)
    front = Front(
        *state,
        np.zeros(count, np.int32),
        principal,
        as_matrix(medium.affine),
        as_matrix(np.linalg.inv(medium.affine)),
        new_heap(count),
    )
    _start(lattice, stencil, front, seeds)
    if eigenvector_power is None:
        metric, way = medium.tensors(-1), new_way(medium)
        shoot(lattice, front, metric, seeds, way)
        _march(lattice, stencil, front, metric, stiff(medium, metric), way)
    else:
        _march_by_eigenvector(lattice, stencil, front, float(eigenvector_power))
    blank = np.where(np.isfinite(front.time), 0, np.nan)
    time, index, back = (
        medium.to_map(values + blank) for values in (front.time, front.alignment, front.back.T)
    )
    return time, index, back
