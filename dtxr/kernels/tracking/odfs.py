"""The guide that draws each step from the interpolated ODF, by rejection, within a cone about the heading.

A direction is as likely as its amplitude is above the least that counts.
"""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import ZERO, Vector, across, cross, scaled, shifted
from dtxr.kernels.fibers.odf import multiply
from dtxr.kernels.fibers.peaks import sphere_for
from dtxr.kernels.fibers.polynomials import evaluate, to_polynomial
from dtxr.kernels.formulas import PACK
from dtxr.kernels.jit import Array, f32, inline, inner, plug
from dtxr.kernels.random import uniform
from dtxr.kernels.tracking.draws import ahead, key_of
from dtxr.kernels.tracking.lanes import Lanes, begin, get, lead, put
from dtxr.kernels.tracking.space import ANGLE, MASK, NONE, WEIGHT, Space, cell, centre, corner

#: The directions that are tried for a step, and on the whole sphere for a seed.
_TRIALS, _SEED_TRIALS = 200, 2000
#: By how much an ODF may exceed its highest value on a grid of directions.
_HEADROOM = 1.08


class Odfs(NamedTuple):
    rows: Array  # by voxel: its row of `records`, or -1
    records: Array  # a polynomial's coefficients, and last a bound on its values
    order: int
    min_weight: float
    min_cosine: float
    nearest: bool
    step: float
    random_seed: int
    local: Array  # scratch for one record


def odf_records(odf: Array, order: int) -> tuple[Array, Array]:
    """From (coefficients, voxels) to records, and each voxel's highest amplitude."""
    highest = multiply(sphere_for(order).sampling.T, odf).max(axis=0)
    return np.vstack([multiply(to_polynomial(order), odf), _HEADROOM * highest]).T.copy(), highest


@inner
def _interpolate(guide: Odfs, space: Space, p: Vector) -> float:
    """Into ``guide.local``. Returns how far its amplitudes can lie above the least."""
    (low, fraction), local, covered = cell(space, centre(p) if guide.nearest else p), guide.local, 0.0
    for n in range(8):
        voxel, share = corner(space, low, fraction, n)
        covered += share * (space.gates[voxel] != MASK)
    for i in range(len(local)):
        local[i] = 0.0
    for n in range(8):
        voxel, share = corner(space, low, fraction, n)
        if guide.rows[voxel] >= 0 and share > 0.0:
            record, factor = guide.records[guide.rows[voxel]], f32(share / covered)
            for i in range(len(local)):
                local[i] += factor * record[i]
    return local[-1] - guide.min_weight


@inner
def _draw(guide: Odfs, room: float, axis: Vector, min_cosine: float, key: int, trials: int) -> Vector:
    a = across(axis)
    b = cross(axis, a)
    for trial in range(trials if room > 0.0 else 0):
        u, v = 2.0 * uniform(key, 3 * trial) - 1.0, 2.0 * uniform(key, 3 * trial + 1) - 1.0
        # Lambert's projection takes an even disc to an even cap.
        area = u * u + v * v
        if area < 1.0:
            cosine = 1.0 - area * (1.0 - min_cosine)
            sideways = math.sqrt((1.0 - min_cosine) * (1.0 + cosine))
            way = shifted(shifted(scaled(axis, cosine), u * sideways, a), v * sideways, b)
            if evaluate(guide.local, guide.order, way) - guide.min_weight > room * uniform(
                key, 3 * trial + 2
            ):
                return way
    return ZERO


@plug(begin, Odfs)
@inline
def _begin(guide: Odfs, space: Space, p: Vector, line: int, lane: int) -> Vector:
    key = key_of(guide.random_seed, line, 0)
    return _draw(guide, _interpolate(guide, space, p), (0.0, 0.0, 1.0), 0.0, key, _SEED_TRIALS)


@plug(lead, Odfs)
@inline
def _lead(guide: Odfs, space: Space, lanes: Lanes, arrived: bool) -> None:
    for lane in range(PACK):
        if lanes.reason[lane] == NONE:
            room = _interpolate(guide, space, ahead(space, lanes, lane, guide.step))
            key = key_of(guide.random_seed, lanes.line[lane], lanes.n_points[lane])
            way = _draw(guide, room, get(lanes.heading, lane), guide.min_cosine, key, _TRIALS)
            put(lanes.way, lane, way)
            if way == ZERO:
                lanes.reason[lane] = ANGLE if room > (_HEADROOM - 1.0) * guide.min_weight else WEIGHT
