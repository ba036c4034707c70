"""The guide that follows tensors."""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import IDENTITY, ZERO, Tensor, Vector
from dtxr.kernels.eigen import clipped, eigenvalues, eigenvectors
from dtxr.kernels.jit import Array, inline, plug
from dtxr.kernels.measures import NORMALIZATIONS, fractional_anisotropy, measure, shape
from dtxr.kernels.tracking.field import Field
from dtxr.kernels.tracking.lanes import WIDTH, Lanes, begin, get, lead, new_vectors, put
from dtxr.kernels.tracking.rules import steer
from dtxr.kernels.tracking.samplers import sample
from dtxr.kernels.tracking.space import CL, FA, NONE, Space


class Anisotropy(NamedTuple):
    """The least that a streamline needs."""

    min_fa: float
    min_cl: float
    normalization: int  # of cl


class Tensors(NamedTuple):
    field: Field
    sampler: Any
    rule: Any
    least: Anisotropy
    previous: Array  # each lane's tensor at its last point
    staged: Array  # and at its last stage


def following_tensors(field: Field, sampler: Any, rule: Any, least: Anisotropy) -> Tensors:
    return Tensors(field, sampler, rule, least, new_vectors(6), new_vectors(6))


def gates_of(tensor: Array, least: Anisotropy) -> Array:
    """The same limits voxel by voxel, for a guide that follows something else."""
    fa, cl = measure(tensor, ["fa", "cl"], NORMALIZATIONS[least.normalization])
    return np.select([~(fa >= least.min_fa), cl < least.min_cl], [FA, CL], NONE).astype(np.uint8)


@inline
def _verdict(values: Vector, least: Anisotropy) -> int:
    v = clipped(values)
    too_flat = least.min_cl > 0.0 and shape(v, least.normalization, 0.0)[0] < least.min_cl
    return FA if not (v[0] > 0.0) & (fractional_anisotropy(v) >= least.min_fa) else CL if too_flat else NONE


@inline
def _held(tensors: Array, lane: int) -> Tensor:
    return get(tensors, lane) + get(tensors, 3 * WIDTH + lane)


@inline
def _hold(tensors: Array, lane: int, t: Tensor) -> None:
    put(tensors, lane, t[:3])
    put(tensors, 3 * WIDTH + lane, t[3:])


@plug(begin, Tensors)
def _begin(guide: Tensors, space: Space, p: Vector, line: int, lane: int) -> Vector:
    t = sample(guide.sampler, guide.field, p, IDENTITY, line)
    _hold(guide.previous, lane, t)
    values = eigenvalues(t)
    return eigenvectors(t, values)[0] if _verdict(values, guide.least) == NONE else ZERO


@plug(lead, Tensors)
def _lead(guide: Tensors, space: Space, lanes: Lanes, arrived: bool) -> None:
    found = guide.previous if arrived else guide.staged
    for lane in range(WIDTH):
        if lanes.reason[lane] == NONE:
            previous = _held(guide.previous, lane)
            _hold(
                found,
                lane,
                sample(guide.sampler, guide.field, get(lanes.at, lane), previous, lanes.line[lane]),
            )
    for lane in range(WIDTH):  # without a branch, so that it runs in vectors
        t = _held(found, lane)
        values, reason = eigenvalues(t), lanes.reason[lane]
        put(lanes.way, lane, steer(guide.rule, t, values, get(lanes.heading, lane)))
        verdict = _verdict(values, guide.least)
        lanes.reason[lane] = verdict if arrived & (reason == NONE) else reason
