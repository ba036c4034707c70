"""A tensor field laid out for random access."""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import Tensor, Vector, is_finite
from dtxr.kernels.formulas import double, formula, joined, run, single, where
from dtxr.kernels.jit import Array, aligned, kernel
from dtxr.kernels.tracking.space import MARGIN, MASK, NONE, Space, make_space, nearest_voxel

#: Values a voxel: six components, 1 where there is a tensor, and one to make a 32-byte record.
RECORD = 8
#: A voxel's values as one pack. In a weighted sum of records, the seventh is the weight that had a tensor.
Record = Any


class Field(NamedTuple):
    space: Space
    values: Array  # flat (z, y, x, RECORD), zero where there is no tensor


@formula
def _lay(tensor: Array, z: int, y: int, x: int, out: Array, gates: Array) -> None:
    t: Any = tuple(tensor[component, z, y, x] for component in range(6))
    known = is_finite(double(t))
    out[z + MARGIN, y + MARGIN, x + MARGIN, run(0, RECORD)] = where(known, joined(single((*t, 1, 0))), 0.0)
    gates[z, y, x] = where(known, NONE, MASK)


@kernel
def _interleave(tensor: Array, out: Array, gates: Array) -> None:
    for z in range(tensor.shape[1]):
        for y in range(tensor.shape[2]):
            for x in range(tensor.shape[3]):
                if tensor[0, z, y, x] == tensor[0, z, y, x]:
                    _lay(tensor, z, y, x, out, gates)


def make_field(tensor: Array, affine: Array) -> Field:
    """Lay out a (6, z, y, x) field, with NaN where nothing may be tracked."""
    nz, ny, nx = (n + 2 * MARGIN for n in tensor.shape[1:])
    values, gates = aligned((nz, ny, nx, RECORD), np.float32), np.full(tensor.shape[1:], MASK, np.uint8)
    _interleave(np.require(tensor, np.float32, ["C", "W"]), values, gates)
    return Field(make_space(gates, affine), values.ravel())


@formula
def record_at(values: Array, voxel: int) -> Record:
    return values[run(voxel * RECORD, RECORD)]


@formula
def put_record(values: Array, voxel: int, record: Record) -> None:
    values[run(voxel * RECORD, RECORD)] = record


@formula
def no_record() -> Record:
    return joined(single((0,) * RECORD))


@formula
def added(total: Record, weight: float, record: Record) -> Record:
    return total + weight * record


@formula
def averaged(total: Record) -> Record:
    """A sum of records over the weight that had a tensor; zero if none had."""
    return total * where(total[6] > 0.0, 1.0 / total[6], 0.0)


@formula
def tensor_of(record: Record) -> Tensor:
    return double(tuple(record[component] for component in range(6)))


@formula
def occupied(field: Field, voxel: int) -> bool:
    return field.values[voxel * RECORD + 6] > 0


@formula
def inside(field: Field, p: Vector) -> bool:
    """Whether the voxel that holds *p* has a tensor."""
    return occupied(field, nearest_voxel(field.space, p))
