"""The diffusion equation ∂c/∂t = ∇·(D∇c), with no flux through the mask (Park VIII.A.1).

Selling's formula writes each tensor as Σ ρ·e·eᵀ over six whole-voxel offsets e, with no negative ρ. Each
is an edge along which heat flows, so mass is conserved, nothing goes negative, and in a uniform field the
covariance is exactly 2Dt. The matrix exponential is a Chebyshev series, which needs no time steps.
"""

import math

import numpy as np
from scipy import sparse, special

from dtxr.kernels.algebra import ZERO, apply, as_tensor, cross, dot, row, scaled
from dtxr.kernels.connectivity.lattice import Lattice, Medium, traverse
from dtxr.kernels.jit import Array, inner, kernel

#: Each pair of a superbase's four vectors, and the other two.
_PAIRS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2), (1, 2, 0, 3), (1, 3, 0, 2), (2, 3, 0, 1))


@inner
def _reduce(tensor: Array, base: Array) -> None:
    """Selling's algorithm: leave in *base* four vectors that sum to zero, with no acute pair under D."""
    d = as_tensor(tensor)
    for i in range(4):
        for axis in range(3):
            base[i, axis] = -1.0 if i == 3 else 1.0 if i == axis else 0.0
    quiet = 0
    for turn in range(6000):
        i, j, k, m = _PAIRS[turn % 6]
        quiet += 1
        if dot(row(base, i), apply(d, row(base, j))) > 1e-12 * d[0]:
            quiet = 0
            for axis in range(3):
                base[k, axis] += base[i, axis]
                base[m, axis] += base[i, axis]
                base[i, axis] = -base[i, axis]
        if quiet == 6:
            return


@kernel
def _edges(
    lattice: Lattice, tensors: Array, base: Array, nodes: Array, shares: Array, ends: Array, rates: Array
) -> None:
    """Each node's twelve edges, but for those that would pass outside the lattice."""
    for node in range(len(tensors)):
        _reduce(tensors[node], base)
        for pair in range(6):
            i, j, k, m = _PAIRS[pair]
            rate = -dot(row(base, i), apply(as_tensor(tensors[node]), row(base, j)))
            for side in range(2 if rate > 0.0 else 0):
                move = scaled(cross(row(base, k), row(base, m)), 2.0 * side - 1.0)
                count = traverse(lattice, lattice.voxels[node], ZERO, move, nodes, shares)
                if count:
                    ends[node, 2 * pair + side], rates[node, 2 * pair + side] = nodes[count - 1], 0.5 * rate


def edges_of(medium: Medium) -> tuple[Array, Array]:
    """(nodes, 12): where each node's edges end, and half their rates per second; 0 for an unused one."""
    count = len(medium.lattice.voxels)
    ends, rates = np.zeros((count, 12), np.int32), np.zeros((count, 12))
    scratch = np.zeros((4, 3)), np.zeros(256, np.int64), np.zeros(256)
    _edges(medium.lattice, medium.tensors(1), *scratch, ends, rates)
    return ends, rates


def flow_matrix(medium: Medium) -> sparse.csr_array:
    """The symmetric rates of exchange between nodes, per second."""
    ends, rates = edges_of(medium)
    starts = np.arange(len(ends) + 1, dtype=np.int32) * 12
    halves = sparse.csr_array((rates.ravel(), ends.ravel(), starts), (len(ends), len(ends)))
    return sparse.csr_array(halves + halves.T)


def terms_needed(flow: sparse.csr_array, time: float) -> int:
    return math.ceil(math.sqrt(2 * 25 * time * flow.sum(axis=1).max(initial=0))) + 12


def diffuse(flow: sparse.csr_array, start: Array, time: float) -> Array:
    """exp(t·L)·start, where L is *flow* less its row sums."""
    outflow = flow.sum(axis=1)
    if not (most := outflow.max(initial=0)):
        return start
    twice = sparse.csr_array((flow + sparse.diags_array(most - outflow)) * (2 / most))  # eigenvalues in ±2
    weights = special.ive(np.arange(terms_needed(flow, time)), time * most)
    weights[1:] *= 2
    weights /= weights.sum()
    before, now = start, 0.5 * (twice @ start)
    total = weights[0] * before + weights[1] * now
    for weight in weights[2:]:
        before, now = now, twice @ now - before
        total += weight * now
    return np.asarray(total.clip(0))
