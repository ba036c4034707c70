"""The guide that follows the fibre nearest to the heading, in each of the voxels around a point."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import ZERO, Vector, dot, shifted, unit
from dtxr.kernels.formulas import PACK
from dtxr.kernels.jit import Array, inline, inner, plug
from dtxr.kernels.tracking.lanes import Lanes, begin, get, lead, put
from dtxr.kernels.tracking.space import ANGLE, MASK, NONE, WEIGHT, Space, cell, centre, corner, nearest_voxel


class Peaks(NamedTuple):
    rows: Array  # by voxel: its row of `records`, or -1
    records: Array  # (rows, peaks, 4): a direction and its weight; strongest first, and zero for none
    min_weight: float
    min_cosine: float  # a peak further from the heading is another bundle's
    nearest: bool


def peak_records(direction: Array, weight: Array, min_weight: float) -> tuple[Array, Array]:
    """From (peaks, 3, voxels) and (peaks, voxels) to records, and each voxel's highest weight.

    A voxel's strongest peak stays however weak it is, so that weights fall smoothly at a bundle's edge.
    """
    length = np.linalg.norm(direction, axis=1, keepdims=True)
    records = np.concatenate([direction / length, weight[:, None]], axis=1).transpose(2, 0, 1)
    records = np.where(np.isfinite(records).all(axis=2, keepdims=True) & (records[..., 3:] > 0), records, 0)
    records = np.take_along_axis(records, np.argsort(-records[..., 3:], axis=1, kind="stable"), axis=1)
    records[:, 1:] *= records[:, 1:, 3:] >= min_weight
    return np.ascontiguousarray(records, np.float32), records[:, 0, 3]


@inline
def _peak(guide: Peaks, row: int, n: int) -> tuple[Vector, float]:
    r, i, k = guide.records, np.uint64(row), np.uint64(n)
    return (r[i, k, 0] + 0.0, r[i, k, 1] + 0.0, r[i, k, 2] + 0.0), r[i, k, 3] + 0.0


@inner
def _way(guide: Peaks, space: Space, p: Vector, heading: Vector) -> tuple[Vector, int]:
    """The interpolated direction, and why the streamline should stop."""
    low, fraction = cell(space, centre(p) if guide.nearest else p)
    total, weight, strongest, covered, agreeing = ZERO, 0.0, 0.0, 0.0, 0.0
    for n in range(8):
        voxel, share = corner(space, low, fraction, n)
        covered += share * (space.gates[np.uint64(voxel)] != MASK)
        row = guide.rows[np.uint64(voxel)]
        if row < 0:
            continue
        best, cosine = 0, 0.0
        for k in range(guide.records.shape[1]):
            along = dot(_peak(guide, row, k)[0], heading)
            best, cosine = (k, along) if abs(along) > abs(cosine) else (best, cosine)
        direction, own = _peak(guide, row, best)
        counted = share * (abs(cosine) >= guide.min_cosine)
        own, agreeing = own * counted, agreeing + counted
        total, weight = shifted(total, own if cosine > 0.0 else -own, direction), weight + own
        strongest += share * _peak(guide, row, 0)[1]
    # A round ODF's peaks barely reach the least weight, so a few voxels that disagree must not count as zero.
    least = max(guide.min_weight * (agreeing if agreeing >= 0.5 * covered else covered), 1e-30)
    return unit(total), NONE if weight >= least else ANGLE if strongest >= max(
        least, guide.min_weight * covered
    ) else WEIGHT


@plug(begin, Peaks)
@inline
def _begin(guide: Peaks, space: Space, p: Vector, line: int, lane: int) -> Vector:
    row = guide.rows[nearest_voxel(space, p)]
    if row < 0:
        return ZERO
    way, reason = _way(guide, space, p, _peak(guide, row, 0)[0])
    return way if reason == NONE else ZERO


@plug(lead, Peaks)
@inline
def _lead(guide: Peaks, space: Space, lanes: Lanes, arrived: bool) -> None:
    for lane in range(PACK):
        if lanes.reason[lane] == NONE:
            way, reason = _way(guide, space, get(lanes.at, lane), get(lanes.heading, lane))
            put(lanes.way, lane, way)
            lanes.reason[lane] = reason if arrived else NONE
