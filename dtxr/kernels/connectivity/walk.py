"""Monte Carlo walkers whose steps have the covariance 2·D·Δt (Park VIII.A.3)."""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import (
    ZERO,
    Matrix,
    Vector,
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
from dtxr.kernels.connectivity.lattice import Lattice, Medium, traverse
from dtxr.kernels.eigen import compose
from dtxr.kernels.jit import Array, i64, inline, kernel
from dtxr.kernels.random import mix, uniform

#: Under a curvature limit, a walker stops after this many steps in a row that turn too sharply.
_DRAWS = 64


class Walk(NamedTuple):
    lattice: Lattice
    roots: Array  # (nodes, 6): takes a unit vector to a step in world millimetres
    to_index: Matrix
    steps: int
    min_cosine: float  # under −1 for no limit
    random_seed: int


def make_walk(medium: Medium, time: float, max_angle: float | None, random_seed: int) -> Walk:
    """A typical step along a fibre is half the smallest voxel size."""
    size = np.linalg.norm(medium.affine[:3, :3], axis=0).min()
    steps = max(1, math.ceil(2 * time * np.median(medium.values[0]) / (size / 2) ** 2))
    roots = np.ascontiguousarray(compose(np.sqrt(6 * time / steps * medium.values), medium.vectors).T)
    limit = -2.0 if max_angle is None else math.cos(math.radians(max_angle))
    return Walk(medium.lattice, roots, as_matrix(np.linalg.inv(medium.affine)), steps, limit, random_seed)


@inline
def _on_sphere(state: int, draw: int) -> Vector:
    """Marsaglia's method, which needs no sine."""
    state, n = mix(state, draw), 0
    while True:
        u, v = 2.0 * uniform(state, n) - 1.0, 2.0 * uniform(state, n + 1) - 1.0
        s, n = u * u + v * v, n + 2
        if s < 1.0:
            return 2.0 * u * math.sqrt(1.0 - s), 2.0 * v * math.sqrt(1.0 - s), 1.0 - 2.0 * s


@kernel
def _walk(
    w: Walk, starts: Array, offsets: Array, first: int, last: int, nodes: Array, shares: Array, out: Array
) -> None:
    for walker in range(first, last):
        node, p = i64(starts[walker % len(starts)]), row(offsets, walker % len(starts))
        state, heading, limited = mix(w.random_seed, walker), ZERO, w.min_cosine >= -1.0
        for step in range(w.steps):
            root, move, allowed = as_tensor(w.roots[node]), ZERO, False
            for draw in range(_DRAWS):
                move = apply(root, _on_sphere(state, step * _DRAWS + draw))
                cosine = dot(unit(move), heading) if limited and step > 0 else 1.0
                if cosine < 0.0 <= w.min_cosine:  # diffusion is symmetric, so the opposite step is as likely
                    move, cosine = scaled(move, -1.0), -cosine
                allowed = cosine >= w.min_cosine
                if allowed:
                    break
            shift = transform(w.to_index, move)
            count = traverse(w.lattice, w.lattice.voxels[node], p, shift, nodes, shares) if allowed else 0
            if count:
                node, p, heading = nodes[count - 1], shifted(p, 1.0, shift), unit(move) if limited else ZERO
                p = p[0] - np.rint(p[0]), p[1] - np.rint(p[1]), p[2] - np.rint(p[2])
            out[0, node] += 1
            if limited and not count:  # a free walker waits at the mask instead, so that none is lost
                break
        out[1, node] += 1


def walk(w: Walk, starts: Array, offsets: Array, walkers: range) -> Array:
    """(2, nodes): the steps spent in each node, and the walkers that end there.

    The walkers take turns among the nodes *starts*, at *offsets* from their centres.
    """
    out = np.zeros((2, len(w.roots)), np.int64)
    _walk(w, starts, offsets, walkers.start, walkers.stop, np.zeros(64, np.int64), np.zeros(64), out)
    return out
