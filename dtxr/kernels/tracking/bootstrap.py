"""A sampler that gives each streamline a bootstrap replicate of the whole scan, made voxel by voxel
on demand.
"""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import NULL, Tensor, Vector, as_tensor, blend
from dtxr.kernels.fitting.bootstrap import RESIDUALS
from dtxr.kernels.jit import Array, inner, plug
from dtxr.kernels.random import mix, sign
from dtxr.kernels.tracking.field import RECORD, Field, Record, added, no_record, occupied, record_at
from dtxr.kernels.tracking.samplers import Nearest, sample
from dtxr.kernels.tracking.space import cell, corner, nearest_voxel

_REMEMBERED = 4096


class Replicates(NamedTuple):
    """What all batches share."""

    rows: Array  # by voxel of the field: its row of `records`
    records: Array
    design: Array
    random_seed: int


class Bootstrap(NamedTuple):
    shared: Replicates
    nearest: bool
    keys: Array  # the line and the voxel of each remembered tensor
    records: Array


def bootstrap(interpolator: Any, shared: Replicates) -> Bootstrap:
    keys, records = np.full((_REMEMBERED, 2), -1), np.ones(_REMEMBERED * RECORD, np.float32)
    return Bootstrap(shared, isinstance(interpolator, Nearest), keys, records)


@inner
def _draw(shared: Replicates, field: Field, voxel: int, line: int, out: Array) -> None:
    record, x = shared.records[shared.rows[voxel]], shared.design
    state, total, last = mix(mix(shared.random_seed, line), voxel), NULL, 0.0
    bits = state
    for k in range(len(x)):
        if k and not k & 63:
            bits = mix(state, k)
        residual = sign(bits, k) * record[RESIDUALS + k]
        total, last = blend(total, residual, as_tensor(x[k])), last + residual
    for i in range(6):
        value = field.values[voxel * RECORD + i] + record[7 * i + 6] * last
        for j in range(6):
            value += record[7 * i + j] * total[j]
        out[i] = value


@plug(sample, Bootstrap)
@inner
def _interpolated(s: Bootstrap, field: Field, p: Vector, previous: Tensor, line: int) -> Record:
    (low, fraction), total = cell(field.space, p), no_record()
    for n in range(1 if s.nearest else 8):
        voxel, weight = (
            (nearest_voxel(field.space, p), 1.0) if s.nearest else corner(field.space, low, fraction, n)
        )
        if occupied(field, voxel):
            place = ((voxel * 2654435761 >> 16) + line * 1237) & (_REMEMBERED - 1)
            if s.keys[place, 0] != line or s.keys[place, 1] != voxel:
                s.keys[place, 0], s.keys[place, 1] = line, voxel
                _draw(s.shared, field, voxel, line, s.records[place * RECORD :])
            total = added(total, weight, record_at(s.records, place))
    return total
