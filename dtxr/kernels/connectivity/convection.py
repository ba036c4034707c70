"""Heat with a convection term, ∂c/∂t = ∇·(D∇c) − ∇·(v·c), after Batchelor et al. (2002); Park VIII.A.1.

The velocity v runs along e1, which has no sign. So the heat is split into two halves that are carried
opposite ways, and each keeps its sense from voxel to voxel, round any bend. It flows along the edges of
`heat`, faster one way than the other, so mass is conserved and nothing goes negative.
"""

import math

import numpy as np
from scipy import sparse, special

from dtxr.kernels.connectivity.heat import edges_of
from dtxr.kernels.connectivity.lattice import Medium
from dtxr.kernels.jit import Array


def flow_matrix(medium: Medium, speed: float) -> sparse.csr_array:
    """The rates per second from column to row, over the nodes' states: first along +e1, then along −e1.

    The velocity is *speed* (mm/s) times cl, so that it vanishes where e1 means nothing.
    """
    ends, rates = edges_of(medium)
    count, (start, place) = len(ends), np.nonzero(rates)
    end, rate, e1 = ends[start, place], rates[start, place], medium.vectors[0]
    index = np.array(np.unravel_index(medium.lattice.voxels, [n + 2 for n in medium.shape]))[::-1]
    points = np.einsum("ij,jn->in", medium.affine[:3, :3], index)

    # With D = Σ ρ·e·eᵀ, a surplus of ρ·(e · D⁻¹v) along each edge adds up to the velocity v.
    slope = speed * (1 - medium.values[1] / medium.values[0]) / medium.values[0] * e1
    peclet = np.einsum("in,in->n", points[:, end] - points[:, start], slope[:, start])
    # Central differences spread by exactly 2Dt. Past a Péclet number of 2 they would turn negative.
    down, up = (rate * np.maximum(np.maximum(1 + p / 2, p), 0) for p in (peclet, -peclet))

    turned = np.einsum("in,in->n", e1[:, start], e1[:, end]) < 0
    a, b = np.r_[start, start + count], np.r_[end + count * turned, end + count * ~turned]
    flow = sparse.coo_array((np.r_[down, up, up, down], (np.r_[b, a], np.r_[a, b])), (2 * count,) * 2)
    return sparse.csr_array(flow)


def terms_needed(flow: sparse.csr_array, time: float) -> int:
    jumps = time * flow.sum(axis=0).max(initial=0)
    return math.ceil(jumps + 6 * math.sqrt(jumps)) + 12


def carry(flow: sparse.csr_array, start: Array, time: float) -> Array:
    """The heat in each node after *time*: the chain of jumps, averaged over a Poisson number of them."""
    outflow = flow.sum(axis=0)
    if not (most := outflow.max(initial=0)):
        return start
    jump = sparse.csr_array((flow + sparse.diags_array(most - outflow)) / most)
    numbers = np.arange(terms_needed(flow, time))
    weights = special.softmax(numbers * math.log(time * most) - special.gammaln(numbers + 1))
    now, total = np.r_[start, start] / 2, np.zeros(2 * len(start))
    for weight in weights:
        total += weight * now
        now = jump @ now
    return np.asarray(total.reshape(2, -1).sum(axis=0))
