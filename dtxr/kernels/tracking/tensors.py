"""The guide that follows tensors."""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import IDENTITY, ZERO, Tensor, Vector
from dtxr.kernels.eigen import clipped, eigenvalues, eigenvectors
from dtxr.kernels.formulas import PACK, ROW, cast, columns, formula, integer, run, where
from dtxr.kernels.jit import Array, aligned, inline, plug
from dtxr.kernels.measures import NORMALIZATIONS, fractional_anisotropy, measure, shape
from dtxr.kernels.tracking.field import RECORD, Field, Record, put_record, record_at, tensor_of
from dtxr.kernels.tracking.lanes import Lanes, begin, get, get_all, lead, new_vectors, put, put_all
from dtxr.kernels.tracking.rules import Principal, steer
from dtxr.kernels.tracking.samplers import sample, sample_lanes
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
    precision: Any  # a number of the type in which the eigenproblems are solved
    records: Array  # the lanes' at their last points; then at their last stages; then at their seeds
    begun: Array  # the streamline whose seed that is
    first_way: Array


def following_tensors(field: Field, sampler: Any, rule: Any, least: Anisotropy) -> Tensors:
    """In float32 the gap between two close eigenvalues keeps only half its digits. That is enough for the
    principal direction and for FA, but not for cl or for a rule that compares eigenvalues.
    """
    precision = np.float32(0) if isinstance(rule, Principal) and least.min_cl <= 0 else np.float64(0)
    records = aligned((3 * PACK * RECORD,), np.float32)
    return Tensors(field, sampler, rule, least, precision, records, np.full(PACK, -1), new_vectors())


def gates_of(tensor: Array, least: Anisotropy) -> Array:
    """The same limits voxel by voxel, for a guide that follows something else."""
    fa, cl = measure(tensor, ["fa", "cl"], NORMALIZATIONS[least.normalization])
    return np.select([~(fa >= least.min_fa), cl < least.min_cl], [FA, CL], NONE).astype(np.uint8)


def _verdict(guide: Tensors, values: Vector) -> int:
    v, least, verdict = clipped(values), guide.least, NONE
    if guide.precision.dtype == np.float64:
        verdict = where(shape(v, least.normalization, 0.0)[0] < least.min_cl, CL, NONE)
    return integer(where((v[0] > 0.0) & (fractional_anisotropy(v) >= least.min_fa), verdict, FA))


@formula
def _first_way(guide: Tensors, record: Record) -> Vector:
    t = tensor_of(record)
    values = eigenvalues(t)
    return where(_verdict(guide, values) == NONE, eigenvectors(t, values)[0], ZERO)


@plug(begin, Tensors)
@inline
def _begin(guide: Tensors, space: Space, p: Vector, line: int, lane: int) -> Vector:
    if guide.begun[lane] != line:
        record, guide.begun[lane] = sample(guide.sampler, guide.field, p, IDENTITY, line), line
        put_record(guide.records, 2 * PACK + lane, record)
        put(guide.first_way, lane, _first_way(guide, record))
    put_record(guide.records, lane, record_at(guide.records, 2 * PACK + lane))
    return get(guide.first_way, lane)


def _tensors(guide: Tensors, first: int) -> Tensor:
    """Those of the lanes' records. They are scaled to about 1, so that no power of them leaves float32."""
    starts = [(first + lane) * RECORD for lane in range(PACK)]
    head, tail = (columns([guide.records[run(start + n, 4)] for start in starts]) for n in (0, 4))
    t = [cast(component, guide.precision.dtype) for component in (*head, *tail[:2])]
    size = (abs(t[0]) + abs(t[3]) + abs(t[5])) + (abs(t[1]) + abs(t[2]) + abs(t[4]))
    scale = where(size > 1e-36, 1.0 / size, 0.0)
    xx, xy, xz, yy, yz, zz = (component * scale for component in t)
    return xx, xy, xz, yy, yz, zz


@formula
def _steer(guide: Tensors, lanes: Lanes, first: int) -> Vector:
    """Returns the eigenvalues."""
    t = _tensors(guide, first)
    values = eigenvalues(t)
    put_all(lanes.way, steer(guide.rule, t, values, cast(get_all(lanes.heading), guide.precision.dtype)))
    return values


@formula
def _judge(guide: Tensors, lanes: Lanes, values: Vector) -> None:
    reason = lanes.reason[ROW]
    lanes.reason[ROW] = where(reason == NONE, _verdict(guide, values), reason)


@plug(lead, Tensors)
@inline
def _lead(guide: Tensors, space: Space, lanes: Lanes, arrived: bool) -> None:
    first = 0 if arrived else PACK
    sample_lanes(guide.sampler, guide.field, lanes, guide.records, first)
    values = _steer(guide, lanes, first)
    if arrived:
        _judge(guide, lanes, values)
