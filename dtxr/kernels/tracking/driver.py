"""The tracking loop: seeding both ways, stepping and stopping, for a row of streamlines in step.

A lane whose streamline ends takes the next seed. No lane looks at another, so the company that a
streamline keeps does not matter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import ZERO, Vector, dot, is_zero, opposed, row, scaled, shifted, transform
from dtxr.kernels.formulas import (
    PACK,
    ROW,
    anywhere,
    filled,
    floor,
    formula,
    integer,
    maximum,
    minimum,
    single,
    sqrt,
    where,
)
from dtxr.kernels.jit import Array, f32, kernel
from dtxr.kernels.tracking.lanes import (
    IDLE,
    Lanes,
    begin,
    get,
    get_all,
    lead,
    new_lanes,
    new_vectors,
    put,
    put_all,
)
from dtxr.kernels.tracking.space import ANGLE, DIRECTION, LENGTH, NONE, Space, gate, position, world

#: Each stage is taken along the one before it. A row holds how far along (in steps), and the stage's weight.
INTEGRATORS = {
    "euler": [(0, 1)],  # Park (19), Zhukov (28)
    "implicit_euler": [(0, 0), (1, 0), (1, 0), (1, 0), (1, 1)],  # Zhukov (29), by fixed-point iteration
    "rk2": [(0, 0), (1 / 2, 1)],
    "rk4": [(0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)],  # Park (21)
}


class Stepper(NamedTuple):
    stages: Array
    step: float  # mm
    to_face: bool  # run on to the voxel's far face, as FACT does; `step` is then the least advance


#: The most points that the lanes have room for together. Very long streamlines get fewer lanes.
_ROOM = 2**22


class Limits(NamedTuple):
    min_cosine: float
    min_length: float
    max_length: float
    max_steps: int


class Traced(NamedTuple):
    points: Array
    n_points: Array
    seed: Array  # which seed each streamline grew from
    reasons: Array  # (streamlines, 2): at the first and the last point


class _Walk(NamedTuple):
    """What the driver alone knows of each lane."""

    p: Array  # its last point
    lost: Array  # what rounding has taken from that, and the next step gives back (Kahan 1965)
    in_world: Array  # the point that this step leads to
    move: Array  # the weighted sum of this step's stages
    stage: Array
    first: Array  # the direction of its first step
    length: Array  # in float64
    stride: Array  # the length of this step
    half: Array
    points: Array  # (lanes in use, max_steps + 2, 3)


class _Batch(NamedTuple):
    seeds: Array
    first_line: int
    taken: Array  # one number: the seeds that have had a lane
    found: Array  # (seeds, 3): the number of points, and the two reasons


@formula
def _add_stage(stepper: Stepper, lanes: Lanes, walk: _Walk, s: int) -> None:
    way = get_all(lanes.way)
    stage = where(is_zero(way), get_all(walk.stage), way)
    put_all(walk.stage, stage)
    put_all(walk.move, shifted(where(s == 0, ZERO, get_all(walk.move)), stepper.stages[s, 1], stage))


@formula
def _go_to_stage(space: Space, stepper: Stepper, lanes: Lanes, walk: _Walk, s: int) -> None:
    rate = transform(space.to_index, get_all(walk.stage))
    put_all(lanes.at, shifted(get_all(walk.p), stepper.step * stepper.stages[s, 0], rate))


@formula
def _to_face(space: Space, stepper: Stepper, walk: _Walk) -> float:
    """The step to just past the next voxel face."""
    step = math.inf
    for p, rate in zip(get_all(walk.p), transform(space.to_index, get_all(walk.move)), strict=True):
        face = floor(p + 0.5) - p + single(where(rate < 0.0, -0.501, 0.501))
        step = minimum(where(rate != 0.0, face / rate, math.inf), step)
    return maximum(step, stepper.step)


@formula
def _take_step(space: Space, limits: Limits, lanes: Lanes, walk: _Walk, step: float) -> None:
    """From the move to the next position, or to the reason why the streamline cannot go there."""
    p, move, before = get_all(walk.p), get_all(walk.move), lanes.reason[ROW]
    change = shifted(get_all(walk.lost), step, transform(space.to_index, move))
    speed, at = sqrt(dot(move, move)), shifted(p, 1.0, change)
    is_smooth = (dot(move, get_all(lanes.heading)) >= limits.min_cosine * speed) & (speed > 1e-3)
    is_long = (walk.length[ROW] + step * speed > limits.max_length) | (lanes.n_points[ROW] > limits.max_steps)
    reason = where(is_smooth, where(is_long, LENGTH, gate(space, at)), ANGLE)
    lanes.reason[ROW], walk.stride[ROW] = where(before == NONE, reason, before), step * speed
    put_all(lanes.at, at)
    put_all(lanes.heading, scaled(move, 1.0 / speed))
    put_all(walk.p, at)  # a lane that does not get there has no more use for its point
    put_all(walk.lost, shifted(change, -1.0, shifted(at, -1.0, p)))
    put_all(walk.in_world, world(space, at))


@formula
def _append(walk: _Walk, lane: int, n: int, point: Vector) -> None:
    walk.points[lane, n, 0], walk.points[lane, n, 1], walk.points[lane, n, 2] = point


@formula
def _arrive(lanes: Lanes, walk: _Walk) -> bool:
    """Count the appended point, in the lanes that go on. Returns whether a streamline has ended."""
    reason, n_points = lanes.reason[ROW], lanes.n_points[ROW]
    goes_on = reason == NONE
    is_first = goes_on & (n_points == 1) & (walk.half[ROW] == 0)
    put_all(walk.first, where(is_first, get_all(lanes.heading), get_all(walk.first)))
    lanes.n_points[ROW] = n_points + integer(goes_on)
    walk.length[ROW] += where(goes_on, walk.stride[ROW], 0.0)
    lanes.reason[ROW] = reason = where(goes_on & is_zero(get_all(lanes.way)), DIRECTION, reason)
    return anywhere(reason > NONE)


@formula
def _start(space: Space, lanes: Lanes, walk: _Walk, lane: int, p: Vector, way: Vector, half: int) -> None:
    """Set out from the seed, for one half of the streamline."""
    first, so_far = where(half == 0, way, get(walk.first, lane)), (lanes.n_points[lane], walk.length[lane])
    lanes.n_points[lane], walk.length[lane] = where(half == 0, (1, 0.0), so_far)
    _append(walk, lane, lanes.n_points[lane] - 1, world(space, p))
    put(walk.p, lane, p)
    put(walk.lost, lane, shifted(p, -1.0, single(p)))
    put(walk.first, lane, first)
    put(lanes.way, lane, opposed(way, half == 1))
    put(lanes.heading, lane, opposed(first, half == 1))
    lanes.reason[lane], walk.half[lane] = NONE, half


@formula
def swap(points: Array, i: int, j: int) -> None:
    for axis in range(3):
        points[i, axis], points[j, axis] = points[j, axis], points[i, axis]


@formula
def _copy(source: Array, i: int, target: Array, j: int) -> None:
    target[j, 0], target[j, 1], target[j, 2] = source[i, 0], source[i, 1], source[i, 2]


@formula
def _is_busy(lanes: Lanes) -> bool:
    return anywhere(lanes.reason[ROW] == NONE)


@kernel
def _trace(
    guide: Any,
    space: Space,
    stepper: Stepper,
    limits: Limits,
    batch: _Batch,
    lanes: Lanes,
    walk: _Walk,
    points: Array,
    order: Array,
) -> int:
    """Go on until all seeds are done or *points* is full. Streamlines land there as they end, and *order*
    gets their seeds. Returns how many landed.
    """
    used = landed = 0
    while True:
        for lane in range(len(walk.points)):
            reason, half = lanes.reason[lane], 0
            if reason > NONE:
                number, line, count = (
                    lanes.line[lane] - batch.first_line,
                    walk.points[lane],
                    lanes.n_points[lane],
                )
                batch.found[number, 1 + walk.half[lane]], half = reason, 1 - walk.half[lane]
                if half:
                    for n in range(count // 2):
                        swap(line, n, count - 1 - n)
                elif count > 1 and walk.length[lane] >= limits.min_length:
                    if used + count > len(points):
                        return landed
                    for n in range(count):
                        _copy(line, n, points, used + n)
                    batch.found[number, 0], order[landed] = count, number
                    used, landed = used + count, landed + 1
                lanes.reason[lane] = IDLE
            # The streamline's second half, or else the first half from the next seed that can start.
            while lanes.reason[lane] == IDLE and (half or batch.taken[0] < len(batch.seeds)):
                if not half:
                    lanes.line[lane] = batch.first_line + batch.taken[0]
                    batch.taken[0] += 1
                p = position(space, row(batch.seeds, lanes.line[lane] - batch.first_line))
                way = begin(guide, space, p, lanes.line[lane], lane) if gate(space, p) == NONE else ZERO
                if half or not is_zero(way):
                    _start(space, lanes, walk, lane, p, way, half)
        if not _is_busy(lanes):
            return landed
        has_ended = False
        while not has_ended:
            for s in range(len(stepper.stages)):
                _add_stage(stepper, lanes, walk, s)
                is_last = s == len(stepper.stages) - 1
                if is_last:
                    step = _to_face(space, stepper, walk) if stepper.to_face else filled(f32(stepper.step))
                    _take_step(space, limits, lanes, walk, step)
                else:
                    _go_to_stage(space, stepper, lanes, walk, s + 1)
                lead(guide, space, lanes, is_last)
            for lane in range(len(walk.points)):
                _append(walk, lane, lanes.n_points[lane], get(walk.in_world, lane))
            has_ended = _arrive(lanes, walk)


@kernel
def _sort(points: Array, order: Array, starts: Array, out: Array) -> None:
    used = 0
    for number in order:
        for n in range(starts[number], starts[number + 1]):
            _copy(points, used, out, n)
            used += 1


def trace(
    guide: Any, space: Space, stepper: Stepper, limits: Limits, seeds: Array, first_line: int
) -> Traced:
    """Trace both ways from each world point in *seeds*; they are numbered from *first_line*."""
    found = np.zeros((len(seeds), 3), np.int32)
    batch = _Batch(np.require(seeds, np.float64, ["C", "W"]), first_line, np.zeros(1, np.int64), found)
    longest, lanes = limits.max_steps + 2, new_lanes()
    room = np.empty((min(max(_ROOM // longest, 1), PACK), longest, 3), np.float32)
    p, lost, in_world, move, stage, first = (new_vectors() for _ in range(6))
    length, stride, half = (np.zeros(PACK, dtype) for dtype in (np.float64, np.float32, np.int32))
    walk = _Walk(p, lost, in_world, move, stage, first, length, stride, half, room)
    pieces = []
    while batch.taken[0] < len(seeds) or (lanes.reason != IDLE).any():
        points = np.empty((longest + min(100 * len(seeds), 2**20), 3), np.float32)
        order = np.empty(min(len(seeds), len(points)), np.int32)
        landed = _trace(guide, space, stepper, limits, batch, lanes, walk, points, order)
        pieces.append((points, order[:landed]))
    starts = np.concatenate([[0], found[:, 0].cumsum()])
    out = np.empty((starts[-1], 3), np.float32)
    for points, order in pieces:
        _sort(points, order, starts, out)
    kept = np.flatnonzero(found[:, 0])
    return Traced(out, found[kept, 0], kept + first_line, found[kept, 1:].astype(np.uint8))
