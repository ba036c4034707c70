"""What the driver and a guide say to each other, about many streamlines at once."""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import Vector
from dtxr.kernels.formulas import PACK, double, formula, run
from dtxr.kernels.jit import Array, aligned, pluggable
from dtxr.kernels.tracking.space import Space

#: In place of a reason: the lane holds no streamline.
IDLE = -1


class Lanes(NamedTuple):
    """Streamlines that advance side by side, one in each lane. Vectors are flat (3, PACK), in float32."""

    at: Array  # the position that the guide is asked about
    heading: Array  # the last step's direction in world axes
    way: Array  # the guide's answer: a unit vector, or zero if there is no way on
    reason: Array  # a guide need only answer where this is NONE
    line: Array  # the streamline's number
    n_points: Array  # that it has so far
    low: Array  # the guide's scratch from here on: the cell around the position, and the point before
    fraction: Array
    before: Array


def new_vectors() -> Array:
    return aligned((3 * PACK,), np.float32)


def new_lanes() -> Lanes:
    at, heading, way, fraction, before = (new_vectors() for _ in range(5))
    reason, n_points, low = (np.full(PACK, start, np.int32) for start in (IDLE, 0, 0))
    return Lanes(at, heading, way, reason, np.zeros(PACK, np.int64), n_points, low, fraction, before)


@formula
def get(vectors: Array, lane: int) -> Vector:
    return double((vectors[lane], vectors[PACK + lane], vectors[2 * PACK + lane]))


@formula
def put(vectors: Array, lane: int, v: Vector) -> None:
    vectors[lane], vectors[PACK + lane], vectors[2 * PACK + lane] = v


def get_all(vectors: Array) -> Vector:
    return vectors[run(0)], vectors[run(PACK)], vectors[run(2 * PACK)]


def put_all(vectors: Array, v: Vector) -> None:
    vectors[run(0)], vectors[run(PACK)], vectors[run(2 * PACK)] = v


@pluggable
def begin(guide: Any, space: Space, p: Vector, line: int, lane: int) -> Vector:
    """The first direction of streamline number *line* from its seed at *p*, or zero if it cannot start.

    It is asked again for the second half, and must give the same.
    """
    raise NotImplementedError


@pluggable
def lead(guide: Any, space: Space, lanes: Lanes, arrived: bool) -> None:
    """Set each lane's way on. If it has *arrived*, the position is to be its next point, which the guide
    refuses by setting a reason. Otherwise the position is only a stage of the integrator.
    """
    raise NotImplementedError
