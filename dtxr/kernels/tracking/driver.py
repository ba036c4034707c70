"""The tracking loop: seeding both ways, stepping, stopping."""

import math
from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import IDENTITY, ZERO, Tensor, Vector, dot, row, scaled, shifted, transform
from dtxr.kernels.eigen import clipped, eigenvalues, eigenvectors
from dtxr.kernels.jit import Array, i64, inline, inner, kernel
from dtxr.kernels.measures import fractional_anisotropy, shape
from dtxr.kernels.tracking.field import Field, inside, on_grid, position, world
from dtxr.kernels.tracking.rules import steer
from dtxr.kernels.tracking.samplers import sample

#: Why a streamline ends, in the order of the codes.
REASONS = ("none", "grid", "mask", "fa", "cl", "angle", "length", "direction")
NONE, GRID, MASK, FA, CL, ANGLE, LENGTH, DIRECTION = range(len(REASONS))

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


class Limits(NamedTuple):
    min_fa: float
    min_cl: float
    normalization: int  # of cl
    min_cosine: float
    min_length: float
    max_length: float
    max_steps: int


class Traced(NamedTuple):
    points: Array
    n_points: Array
    seed: Array  # which seed each streamline grew from
    reasons: Array  # (streamlines, 2): at the first and the last point


@inline
def _verdict(values: Vector, limits: Limits) -> int:
    v = clipped(values)
    if not (v[0] > 0.0 and fractional_anisotropy(v) >= limits.min_fa):
        return FA
    if limits.min_cl > 0.0 and shape(v, limits.normalization, 0.0)[0] < limits.min_cl:
        return CL
    return NONE


@inline
def _to_face(p: float, rate: float) -> float:
    """How far it is to just past the next voxel face along one axis."""
    return (math.floor(p + 0.5) + math.copysign(0.501, rate) - p) / rate if rate != 0.0 else math.inf


@inline
def _write(field: Field, p: Vector, points: Array, n: int) -> None:
    points[n, 0], points[n, 1], points[n, 2] = world(field, p)


@inner
def _follow(
    field: Field,
    sampler: Any,
    rule: Any,
    stepper: Stepper,
    limits: Limits,
    line: int,
    p: Vector,
    t: Tensor,
    direction: Vector,
    heading: Vector,
    length: float,
    points: Array,
    n: int,
    stop: int,
) -> tuple[int, int, float, Vector]:
    """Trace one half into ``points[n:stop]``. Returns the new n, the reason, the length, the first step."""
    first, start = direction, n
    while True:
        move, stage = scaled(direction, stepper.stages[0, 1]), direction
        for s in range(1, len(stepper.stages)):
            trial = shifted(p, stepper.step * stepper.stages[s, 0], transform(field.to_index, stage))
            there = sample(sampler, field, trial, t, line)
            turned = steer(rule, there, eigenvalues(there), heading)
            if turned != ZERO:
                stage = turned
            move = shifted(move, stepper.stages[s, 1], stage)
        speed = math.sqrt(dot(move, move)) if len(stepper.stages) > 1 else 1.0
        if not (dot(move, heading) >= limits.min_cosine * speed and speed > 1e-3):
            return n, ANGLE, length, first
        rate, step = transform(field.to_index, move), stepper.step
        if stepper.to_face:
            step = max(step, min(_to_face(p[0], rate[0]), _to_face(p[1], rate[1]), _to_face(p[2], rate[2])))
        if length + step * speed > limits.max_length or n == stop:
            return n, LENGTH, length, first
        p = shifted(p, step, rate)
        if not on_grid(field, p):
            return n, GRID, length, first
        if not inside(field, p):
            return n, MASK, length, first
        t = sample(sampler, field, p, t, line)
        values = eigenvalues(t)
        reason = _verdict(values, limits)
        if reason != NONE:
            return n, reason, length, first
        heading = scaled(move, 1.0 / speed)
        if n == start:
            first = heading
        _write(field, p, points, n)
        n, length = n + 1, length + step * speed
        direction = steer(rule, t, values, heading)
        if direction == ZERO:
            return n, DIRECTION, length, first


@inner
def reverse(points: Array) -> None:
    for i in range(len(points) // 2):
        for axis in range(3):
            points[i, axis], points[-1 - i, axis] = points[-1 - i, axis], points[i, axis]


@kernel
def _trace(
    field: Field,
    sampler: Any,
    rule: Any,
    stepper: Stepper,
    limits: Limits,
    seeds: Array,
    first_line: int,
    points: Array,
    found: Array,
) -> int:
    """Trace seeds until *points* may not hold another line. Returns how many seeds were done."""
    used = i64(0)
    for number in range(len(seeds)):
        stop = used + limits.max_steps + 1
        if stop > len(points):
            return number
        p, line = position(field, row(seeds, number)), first_line + number
        if not (on_grid(field, p) and inside(field, p)):
            continue
        t = sample(sampler, field, p, IDENTITY, line)
        values = eigenvalues(t)
        if _verdict(values, limits) != NONE:
            continue
        direction = heading = eigenvectors(t, values)[0]
        _write(field, p, points, used)
        n, length = used + 1, 0.0
        for half in range(2):
            n, reason, length, first = _follow(
                field, sampler, rule, stepper, limits, line, p, t, direction, heading, length, points, n, stop
            )
            found[number, 1 + half] = reason
            if half == 0:
                reverse(points[used:n])
                direction, heading = scaled(direction, -1.0), scaled(first, -1.0)
        if n - used > 1 and length >= limits.min_length:
            found[number, 0], used = n - used, n
    return len(seeds)


def trace(
    field: Field, sampler: Any, rule: Any, stepper: Stepper, limits: Limits, seeds: Array, first_line: int
) -> Traced:
    """Trace both ways from each world point in *seeds*; they are numbered from *first_line*."""
    seeds = np.require(seeds, np.float64, ["C", "W"])
    found = np.zeros((len(seeds), 3), np.int32)
    buffer = np.empty((2 * limits.max_steps + min(100 * len(seeds), 2**16), 3), np.float32)
    pieces, done = [buffer[:0]], 0
    while done < len(seeds):
        count = _trace(
            field, sampler, rule, stepper, limits, seeds[done:], first_line + done, buffer, found[done:]
        )
        pieces.append(buffer[: found[done : done + count, 0].sum()].copy())
        done += count
    kept = np.flatnonzero(found[:, 0])
    return Traced(np.concatenate(pieces), found[kept, 0], kept + first_line, found[kept, 1:].astype(np.uint8))
