"""The guide that follows tensors."""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import IDENTITY, ZERO, Tensor, Vector, as_tensor
from dtxr.kernels.eigen import clipped, eigenvalues, eigenvectors
from dtxr.kernels.jit import Array, inline, plug
from dtxr.kernels.measures import NORMALIZATIONS, fractional_anisotropy, measure, shape
from dtxr.kernels.tracking.field import Field
from dtxr.kernels.tracking.lanes import WIDTH, Lanes, begin, get, lead, put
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


def following_tensors(field: Field, sampler: Any, rule: Any, least: Anisotropy) -> Tensors:
    return Tensors(field, sampler, rule, least, np.zeros((WIDTH, 6)))


def gates_of(tensor: Array, least: Anisotropy) -> Array:
    """The same limits voxel by voxel, for a guide that follows something else."""
    fa, cl = measure(tensor, ["fa", "cl"], NORMALIZATIONS[least.normalization])
    return np.select([~(fa >= least.min_fa), cl < least.min_cl], [FA, CL], NONE).astype(np.uint8)


@inline
def _verdict(values: Vector, least: Anisotropy) -> int:
    v = clipped(values)
    if not (v[0] > 0.0 and fractional_anisotropy(v) >= least.min_fa):
        return FA
    if least.min_cl > 0.0 and shape(v, least.normalization, 0.0)[0] < least.min_cl:
        return CL
    return NONE


@inline
def _remember(guide: Tensors, lane: int, t: Tensor) -> None:
    for component in range(6):
        guide.previous[lane, component] = t[component]


@plug(begin, Tensors)
def _begin(guide: Tensors, space: Space, p: Vector, line: int, lane: int) -> Vector:
    t = sample(guide.sampler, guide.field, p, IDENTITY, line)
    _remember(guide, lane, t)
    values = eigenvalues(t)
    return eigenvectors(t, values)[0] if _verdict(values, guide.least) == NONE else ZERO


@plug(lead, Tensors)
def _lead(guide: Tensors, space: Space, lanes: Lanes, arrived: bool) -> None:
    for lane in range(WIDTH):
        if lanes.reason[lane] == NONE:
            previous = as_tensor(guide.previous[lane])
            t = sample(guide.sampler, guide.field, get(lanes.at, lane), previous, lanes.line[lane])
            values = eigenvalues(t)
            put(lanes.way, lane, steer(guide.rule, t, values, get(lanes.heading, lane)))
            if arrived:
                _remember(guide, lane, t)
                lanes.reason[lane] = _verdict(values, guide.least)
