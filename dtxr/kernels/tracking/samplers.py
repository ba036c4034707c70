"""The tensor between voxel centres."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dtxr.kernels.algebra import Tensor, Vector, scaled, shifted
from dtxr.kernels.fields import nearest_known
from dtxr.kernels.formulas import PACK, ROW, formula, single, where
from dtxr.kernels.jit import Array, inline, plug, pluggable
from dtxr.kernels.tracking.field import RECORD, Field, Record, put_record, record_at, tensor_of
from dtxr.kernels.tracking.lanes import Lanes, get, get_all, put_all
from dtxr.kernels.tracking.space import NONE, as_volume, cell, nearest_voxel


@pluggable
def sample(sampler: Any, field: Field, p: Vector, previous: Tensor, line: int) -> Record:
    """The weighted sum of records at *p* for streamline number *line*, whose last point had the tensor
    *previous*. That is known only up to a positive factor.
    """
    raise NotImplementedError


@pluggable
def sample_lanes(sampler: Any, field: Field, lanes: Lanes, records: Array, first: int) -> None:
    """Leave each lane's sum in *records*, from number *first* on. The first of them are the previous ones."""
    raise NotImplementedError


@plug(sample_lanes, object)
@inline
def _one_by_one(sampler: Any, field: Field, lanes: Lanes, records: Array, first: int) -> None:
    for lane in range(PACK):
        if lanes.reason[lane] == NONE:
            p, previous = get(lanes.at, lane), tensor_of(record_at(records, lane))
            put_record(records, first + lane, sample(sampler, field, p, previous, lanes.line[lane]))


class Nearest(NamedTuple):
    unused: int = 0  # numba cannot type an empty named tuple


@plug(sample, Nearest)
@formula
def _nearest(sampler: Nearest, field: Field, p: Vector, previous: Tensor, line: int) -> Record:
    return record_at(field.values, nearest_voxel(field.space, p))


class Trilinear(NamedTuple):
    unused: int = 0


def _corners(field: Field, low: int) -> list[int]:
    _, row, plane = field.space.strides
    return [low + k + j + i for k in (0, plane) for j in (0, row) for i in (0, 1)]


def _in_cell(field: Field, low: int, f: Vector) -> Record:
    """Zhukov (7), over the corners that have a tensor."""
    records = [record_at(field.values, voxel) for voxel in _corners(field, low)]
    for share in f:
        records = [a + share * (b - a) for a, b in zip(records[::2], records[1::2], strict=True)]
    return records[0]


@plug(sample, Trilinear)
@formula
def _trilinear(sampler: Trilinear, field: Field, p: Vector, previous: Tensor, line: int) -> Record:
    return _in_cell(field, *cell(field.space, p))


@formula
def _find_cells(field: Field, lanes: Lanes) -> None:
    lanes.low[ROW], fraction = cell(field.space, get_all(lanes.at))
    put_all(lanes.fraction, fraction)


@formula
def _from_cell(field: Field, lanes: Lanes, lane: int) -> Record:
    return _in_cell(field, lanes.low[lane], get(lanes.fraction, lane))


@formula
def _guess_next_cells(field: Field, lanes: Lanes) -> None:
    at = get_all(lanes.at)
    lanes.low[ROW] = cell(field.space, shifted(scaled(at, 2.0), -1.0, get_all(lanes.before)))[0]
    put_all(lanes.before, at)


@formula
def _prefetch(field: Field, lanes: Lanes, lane: int) -> None:
    values: Any = field.values
    for voxel in _corners(field, lanes.low[lane]):
        values.prefetch(voxel * RECORD)


@plug(sample_lanes, Trilinear)
@inline
def _all_trilinear(sampler: Trilinear, field: Field, lanes: Lanes, records: Array, first: int) -> None:
    _find_cells(field, lanes)
    for lane in range(PACK):
        put_record(records, first + lane, _from_cell(field, lanes, lane))
    if first == 0:  # a brain is larger than the cache, so send for the next step's records now
        _guess_next_cells(field, lanes)
        for lane in range(PACK):
            _prefetch(field, lanes, lane)


class Cubic(NamedTuple):
    coefficients: Array  # laid out like the field's values
    spline: bool


def _continued(field: Field) -> Array:
    """The field's values, continued past its edges by the nearest tensor."""
    values = as_volume(field.space, field.values)
    known = values[..., 6] != 0
    return np.asarray(values[nearest_known(known)] if known.any() else values)


def lagrange(field: Field) -> Cubic:
    """The polynomial of degree 3 in each axis through the 64 voxels around a point."""
    return Cubic(_continued(field).ravel(), spline=False)


def cubic(field: Field) -> Cubic:
    """The interpolating cubic B-spline."""
    values = _continued(field)
    for axis in range(3):
        values = ndimage.spline_filter1d(values, 3, axis, output=np.float32, mode="nearest")
    return Cubic(values.ravel(), spline=True)


def _weights(f: float, spline: bool) -> tuple[float, ...]:
    g = 1.0 - f
    outer, sixth = (1.0 + f) * (1.0 + g), 1.0 / 6.0
    through = -f * g * (1.0 + g) * sixth, 0.5 * g * outer, 0.5 * f * outer, -f * g * (1.0 + f) * sixth
    near, far = (2.0 / 3.0 - h * h * (1.0 - 0.5 * h) for h in (f, g))
    return single(where(spline, (g * g * g * sixth, near, far, f * f * f * sixth), through))


@plug(sample, Cubic)
@formula
def _cubic(sampler: Cubic, field: Field, p: Vector, previous: Tensor, line: int) -> Record:
    (low, f), (_, row, plane), around = cell(field.space, p), field.space.strides, range(-1, 3)
    starts = [low + k * plane + j * row for k in around for j in around]
    records = [record_at(sampler.coefficients, start + i) for start in starts for i in around]
    for share in f:
        a, b, c, d = _weights(share, sampler.spline)
        fours = (records[n : n + 4] for n in range(0, len(records), 4))
        records = [a * p + b * q + c * r + d * s for p, q, r, s in fours]
    return records[0]


INTERPOLATORS = {
    "nearest": lambda field: Nearest(),
    "trilinear": lambda field: Trilinear(),
    "cubic": cubic,
    "lagrange": lagrange,
}
