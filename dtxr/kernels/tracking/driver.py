"""The tracking loop: seeding both ways, stepping and stopping, for a row of streamlines in step.

A lane whose streamline ends takes the next seed. No lane looks at another, so the company that a
streamline keeps does not matter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import ZERO, Vector, dot, row, scaled, shifted, transform
from dtxr.kernels.jit import Array, inline, inner, kernel
from dtxr.kernels.tracking.lanes import IDLE, WIDTH, Lanes, begin, get, lead, new_lanes, new_vectors, put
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
    move: Array  # the weighted sum of this step's stages
    stage: Array
    first: Array  # the direction of its first step
    length: Array
    stride: Array  # the length of this step
    half: Array
    points: Array  # (lanes in use, max_steps + 1, 3)


class _Batch(NamedTuple):
    seeds: Array
    first_line: int
    taken: Array  # one number: the seeds that have had a lane
    found: Array  # (seeds, 3): the number of points, and the two reasons


@inline
def _to_face(p: float, rate: float) -> float:
    """How far it is to just past the next voxel face along one axis."""
    return (math.floor(p + 0.5) + math.copysign(0.501, rate) - p) / rate if rate != 0.0 else math.inf


@inner
def reverse(points: Array) -> None:
    for i in range(len(points) // 2):
        for axis in range(3):
            points[i, axis], points[-1 - i, axis] = points[-1 - i, axis], points[i, axis]


@inline
def _append(space: Space, lanes: Lanes, walk: _Walk, lane: int, p: Vector) -> None:
    n = lanes.n_points[lane]
    walk.points[lane, n, 0], walk.points[lane, n, 1], walk.points[lane, n, 2] = world(space, p)
    lanes.n_points[lane] = n + 1


@inline
def _refill(guide: Any, space: Space, batch: _Batch, lanes: Lanes, walk: _Walk, lane: int) -> None:
    """Start the second half of the lane's streamline, or else the first half from the next seed that can."""
    half = 1 if lanes.reason[lane] != IDLE and walk.half[lane] == 0 else 0
    lanes.reason[lane] = IDLE
    while half == 1 or batch.taken[0] < len(batch.seeds):
        if half == 0:
            lanes.line[lane] = batch.first_line + batch.taken[0]
            batch.taken[0] += 1
        p = position(space, row(batch.seeds, lanes.line[lane] - batch.first_line))
        way = begin(guide, space, p, lanes.line[lane], lane) if gate(space, p) == NONE else ZERO
        if half == 0:
            if way == ZERO:
                continue
            lanes.n_points[lane], walk.length[lane] = 0, 0.0
            _append(space, lanes, walk, lane, p)
            put(walk.first, lane, way)
        put(walk.p, lane, p)
        put(lanes.way, lane, scaled(way, 1.0 - 2 * half))
        put(lanes.heading, lane, scaled(get(walk.first, lane), 1.0 - 2 * half))
        lanes.reason[lane], walk.half[lane] = NONE, half
        return


@inline
def _take_step(space: Space, stepper: Stepper, limits: Limits, lanes: Lanes, walk: _Walk, lane: int) -> int:
    """From the stages to the next position. Returns why the streamline cannot go there, or NONE."""
    p, move = get(walk.p, lane), get(walk.move, lane)
    speed = math.sqrt(dot(move, move)) if len(stepper.stages) > 1 else 1.0
    if not (dot(move, get(lanes.heading, lane)) >= limits.min_cosine * speed and speed > 1e-3):
        return ANGLE
    rate, step = transform(space.to_index, move), stepper.step
    if stepper.to_face:
        step = max(step, min(_to_face(p[0], rate[0]), _to_face(p[1], rate[1]), _to_face(p[2], rate[2])))
    walk.stride[lane] = step * speed
    if walk.length[lane] + step * speed > limits.max_length or lanes.n_points[lane] > limits.max_steps:
        return LENGTH
    put(lanes.at, lane, shifted(p, step, rate))
    put(lanes.heading, lane, scaled(move, 1.0 / speed))
    return gate(space, get(lanes.at, lane))


@inline
def _advance(guide: Any, space: Space, stepper: Stepper, limits: Limits, lanes: Lanes, walk: _Walk) -> None:
    """One step of every lane."""
    stages = stepper.stages
    for lane in range(WIDTH):
        put(walk.move, lane, ZERO)
    for s in range(len(stages)):
        weight, last = stages[s, 1], s == len(stages) - 1
        reach = 0.0 if last else stepper.step * stages[s + 1, 0]
        for lane in range(WIDTH):
            way = get(lanes.way, lane)
            stage = get(walk.stage, lane) if way == ZERO else way
            put(walk.stage, lane, stage)
            put(walk.move, lane, shifted(get(walk.move, lane), weight, stage))
            put(lanes.at, lane, shifted(get(walk.p, lane), reach, transform(space.to_index, stage)))
        for lane in range(WIDTH if last else 0):
            if lanes.reason[lane] == NONE:
                lanes.reason[lane] = _take_step(space, stepper, limits, lanes, walk, lane)
        lead(guide, space, lanes, last)
    for lane in range(WIDTH):
        if lanes.reason[lane] == NONE:
            if lanes.n_points[lane] == 1 and walk.half[lane] == 0:
                put(walk.first, lane, get(lanes.heading, lane))
            put(walk.p, lane, get(lanes.at, lane))
            _append(space, lanes, walk, lane, get(lanes.at, lane))
            walk.length[lane] += walk.stride[lane]
            if get(lanes.way, lane) == ZERO:
                lanes.reason[lane] = DIRECTION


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
        busy = False
        for lane in range(len(walk.points)):
            if lanes.reason[lane] > NONE:
                number, line = lanes.line[lane] - batch.first_line, walk.points[lane, : lanes.n_points[lane]]
                batch.found[number, 1 + walk.half[lane]] = lanes.reason[lane]
                if walk.half[lane] == 0:
                    reverse(line)
                elif len(line) > 1 and walk.length[lane] >= limits.min_length:
                    if used + len(line) > len(points):
                        return landed
                    _copy(line, points[used:])
                    batch.found[number, 0], order[landed] = len(line), number
                    used, landed = used + len(line), landed + 1
            if lanes.reason[lane] != NONE:
                _refill(guide, space, batch, lanes, walk, lane)
            busy |= lanes.reason[lane] == NONE
        if not busy:
            return landed
        _advance(guide, space, stepper, limits, lanes, walk)


@inner
def _copy(line: Array, target: Array) -> None:
    for n in range(len(line)):
        target[n, 0], target[n, 1], target[n, 2] = line[n, 0], line[n, 1], line[n, 2]


@kernel
def _sort(points: Array, order: Array, starts: Array, out: Array) -> None:
    used = 0
    for number in order:
        count = starts[number + 1] - starts[number]
        _copy(points[used : used + count], out[starts[number] :])
        used += count


def trace(
    guide: Any, space: Space, stepper: Stepper, limits: Limits, seeds: Array, first_line: int
) -> Traced:
    """Trace both ways from each world point in *seeds*; they are numbered from *first_line*."""
    found = np.zeros((len(seeds), 3), np.int32)
    batch = _Batch(np.require(seeds, np.float64, ["C", "W"]), first_line, np.zeros(1, np.int64), found)
    longest, lanes = limits.max_steps + 1, new_lanes()
    room = np.empty((min(max(_ROOM // longest, 1), WIDTH), longest, 3), np.float32)
    p, move, stage, first, length, stride = map(new_vectors, (3, 3, 3, 3, 1, 1))
    walk = _Walk(p, move, stage, first, length, stride, np.zeros(WIDTH, np.int64), room)
    pieces = []
    while batch.taken[0] < len(seeds) or (lanes.reason != IDLE).any():
        points = np.empty((longest + min(100 * len(seeds), 2**18), 3), np.float32)
        order = np.empty(min(len(seeds), len(points)), np.int32)
        landed = _trace(guide, space, stepper, limits, batch, lanes, walk, points, order)
        pieces.append((points, order[:landed]))
    starts = np.concatenate([[0], found[:, 0].cumsum()])
    out = np.empty((starts[-1], 3), np.float32)
    for points, order in pieces:
        _sort(points, order, starts, out)
    kept = np.flatnonzero(found[:, 0])
    return Traced(out, found[kept, 0], kept + first_line, found[kept, 1:].astype(np.uint8))
