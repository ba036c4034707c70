"""Oriented moving least squares: Zhukov and Barr's filter, as a sampler.

The integrals (18) and (19) are sums over fixed nodes in the window's own scaled frame. There the moment
matrix is constant, so the filtered value A₀₀₀ is a fixed weighted sum of samples. Only where the weights
vary (at the mask, or under weighting by cl) is the system (21) solved.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import Tensor, Vector, row, scaled, shifted, transform
from dtxr.kernels.dense import factorise, normal_matrix, substitute
from dtxr.kernels.eigen import clipped, eigenvalues, eigenvectors
from dtxr.kernels.jit import Array, inner, plug
from dtxr.kernels.measures import shape
from dtxr.kernels.tracking.field import (
    RECORD,
    Field,
    Record,
    added,
    averaged,
    inside,
    no_record,
    put_record,
    record_at,
    tensor_of,
)
from dtxr.kernels.tracking.samplers import sample


class MovingLeastSquares(NamedTuple):
    interpolator: Any
    radius: float  # the window's longest, in mm
    weight_by_cl: bool
    nodes: Array  # (n, 3), in radii
    window: Array  # Zhukov (24) at the nodes
    monomials: Array  # (n, terms), the constant first
    fixed: Array  # the weights that give A₀₀₀ under the plain window
    weights: Array  # scratch from here on
    records: Array
    moments: Array
    solution: Array


def moving_least_squares(
    interpolator: Any, order: int, radius: float, weight_by_cl: bool
) -> MovingLeastSquares:
    lattice = np.array([n for n in itertools.product(range(-2, 3), repeat=3) if np.dot(n, n) <= 6])
    nodes = 0.8 * lattice
    window = np.exp(-(nodes**2).sum(axis=1))
    powers = [p for p in itertools.product(range(order + 1), repeat=3) if sum(p) <= order]
    monomials = np.ascontiguousarray(np.prod(nodes[:, None] ** np.array(powers), axis=2))
    fixed = np.linalg.solve(monomials.T * window @ monomials, monomials.T * window)[0].copy()
    n, terms = monomials.shape
    scratch = np.zeros(n), np.zeros(n * RECORD, np.float32), np.zeros((terms, terms)), np.zeros(terms)
    return MovingLeastSquares(
        interpolator, float(radius), bool(weight_by_cl), nodes, window, monomials, fixed, *scratch
    )


@inner
def _reweigh(s: MovingLeastSquares) -> bool:
    """Turn ``s.weights`` into those that give A₀₀₀, Zhukov (21)–(22). False if nothing has weight."""
    normal_matrix(s.monomials, s.weights, s.moments)
    for i in range(1, len(s.moments)):
        s.moments[i, i] += 1e-7 * s.moments[0, 0]  # terms that too few nodes leave open come out as zero
    if not factorise(s.moments):
        return False
    for i in range(len(s.solution)):
        s.solution[i] = i == 0
    substitute(s.moments, s.solution)
    for n in range(len(s.weights)):
        total = 0.0
        for i in range(len(s.solution)):
            total += s.monomials[n, i] * s.solution[i]
        s.weights[n] *= total
    return True


@plug(sample, MovingLeastSquares)
@inner
def _filtered(s: MovingLeastSquares, field: Field, p: Vector, previous: Tensor, line: int) -> Record:
    values = eigenvalues(previous)
    e1, e2, e3 = eigenvectors(previous, values)
    # Zhukov (25), scaled so that the longest radius is `radius`; a tenth of it at least, to stay a volume.
    a = scaled(transform(field.space.to_index, e1), s.radius)
    b = scaled(transform(field.space.to_index, e2), s.radius * math.sqrt(max(values[1] / values[0], 0.01)))
    c = scaled(transform(field.space.to_index, e3), s.radius * math.sqrt(max(values[2] / values[0], 0.01)))
    plain = not s.weight_by_cl
    for n in range(len(s.nodes)):
        u = row(s.nodes, n)
        q = shifted(shifted(shifted(p, u[0], a), u[1], b), u[2], c)
        record, weight = no_record(), 0.0
        if inside(field, q):
            record, weight = averaged(sample(s.interpolator, field, q, previous, line)), s.window[n]
            if s.weight_by_cl:  # Zhukov §2.6
                weight *= shape(clipped(eigenvalues(tensor_of(record))), 1, 0.0)[0] + 1e-6
        else:
            plain = False
        s.weights[n] = weight
        put_record(s.records, n, record)
    weights, total = s.fixed if plain else s.weights, no_record()
    if plain or _reweigh(s):
        for n in range(len(weights)):
            total = added(total, weights[n], record_at(s.records, n))
    return total
