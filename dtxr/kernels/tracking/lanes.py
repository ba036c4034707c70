"""What the driver and a guide say to each other, about many streamlines at once."""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import Vector
from dtxr.kernels.jit import Array, aligned, inline, pluggable
from dtxr.kernels.tracking.space import Space

#: The streamlines that advance side by side.
WIDTH = 32
#: In place of a reason: the lane holds no streamline.
IDLE = -1


class Lanes(NamedTuple):
    """A lane holds one streamline. Vectors are flat (3, WIDTH), so a loop across the lanes can vectorise."""

    at: Array  # the position that the guide is asked about
    heading: Array  # the last step's direction in world axes
    way: Array  # the guide's answer: a unit vector, or zero if there is no way on
    reason: Array  # a guide need only answer where this is NONE
    line: Array  # the streamline's number
    n_points: Array  # that it has so far


def new_vectors(size: int = 3) -> Array:
    return aligned((size * WIDTH,), np.float64)


def new_lanes() -> Lanes:
    reason, line, n_points = np.full((3, WIDTH), IDLE)
    return Lanes(new_vectors(), new_vectors(), new_vectors(), reason, line, n_points)


@inline
def get(vectors: Array, lane: int) -> Vector:
    return vectors[lane], vectors[WIDTH + lane], vectors[2 * WIDTH + lane]


@inline
def put(vectors: Array, lane: int, v: Vector) -> None:
    vectors[lane], vectors[WIDTH + lane], vectors[2 * WIDTH + lane] = v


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
