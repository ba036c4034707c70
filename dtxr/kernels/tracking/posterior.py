"""The guide of Behrens et al. (2003, 2007): at each step one of the voxels around the point, by its
trilinear weight; one of that voxel's posterior samples; and of its sticks the one nearest to the heading.
"""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import ZERO, Vector, dot, row, scaled, unit
from dtxr.kernels.formulas import PACK
from dtxr.kernels.jit import Array, inline, inner, plug
from dtxr.kernels.random import uniform
from dtxr.kernels.tracking.draws import ahead, key_of
from dtxr.kernels.tracking.lanes import Lanes, begin, get, lead, put
from dtxr.kernels.tracking.space import ANGLE, NONE, WEIGHT, Space, nearest_voxel

#: A streamline ends when so many draws in a row give no stick to follow.
_TRIALS = 4


class Posterior(NamedTuple):
    rows: Array  # by voxel: its row of `records`, or -1
    records: Array  # (rows, samples, sticks, 3): directions in 16 bits; zero for a stick that is too weak
    min_cosine: float
    nearest: bool
    step: float
    random_seed: int


def posterior_records(direction: Array, weight: Array, min_weight: float) -> tuple[Array, Array]:
    """From (samples, sticks, 3, voxels) and (samples, sticks, voxels) to records, and the mean weight of each
    voxel's strongest stick.
    """
    scale = (
        (weight[:, :, None] >= min_weight)
        * np.float32(32767)
        / np.linalg.norm(direction, axis=2, keepdims=True)
    )
    records = np.rint(np.nan_to_num(direction * scale)).astype(np.int16)
    return records.transpose(3, 0, 1, 2).copy(), np.nan_to_num(weight).mean(axis=0, dtype=float).max(axis=0)


@inline
def _jittered(p: Vector, key: int, first: int) -> Vector:
    x, y, z = uniform(key, first), uniform(key, first + 1), uniform(key, first + 2)
    return p[0] + x - 0.5, p[1] + y - 0.5, p[2] + z - 0.5


@inner
def _draw(guide: Posterior, space: Space, p: Vector, heading: Vector, key: int) -> tuple[Vector, int]:
    """Without a heading it takes the strongest stick."""
    reason = WEIGHT
    for trial in range(_TRIALS):
        voxel = guide.rows[nearest_voxel(space, p if guide.nearest else _jittered(p, key, 4 * trial))]
        if voxel < 0:
            continue
        sticks = guide.records[voxel, int(uniform(key, 4 * trial + 3) * guide.records.shape[1])]
        best, cosine = ZERO, -1.0
        for n in range(len(sticks)):
            stick = unit(row(sticks, n))
            along = dot(stick, heading)
            if stick != ZERO and abs(along) > cosine:
                best, cosine = scaled(stick, math.copysign(1.0, along)), abs(along)
        if best != ZERO:
            if heading == ZERO or cosine >= guide.min_cosine:
                return best, NONE
            reason = ANGLE
    return ZERO, reason


@plug(begin, Posterior)
@inline
def _begin(guide: Posterior, space: Space, p: Vector, line: int, lane: int) -> Vector:
    return _draw(guide, space, p, ZERO, key_of(guide.random_seed, line, 0))[0]


@plug(lead, Posterior)
@inline
def _lead(guide: Posterior, space: Space, lanes: Lanes, arrived: bool) -> None:
    for lane in range(PACK):
        if lanes.reason[lane] == NONE:
            key = key_of(guide.random_seed, lanes.line[lane], lanes.n_points[lane])
            way, reason = _draw(
                guide, space, ahead(space, lanes, lane, guide.step), get(lanes.heading, lane), key
            )
            put(lanes.way, lane, way)
            lanes.reason[lane] = reason
