"""What the guides that draw their steps at random share."""

from dtxr.kernels.algebra import Vector, shifted, transform
from dtxr.kernels.formulas import formula
from dtxr.kernels.jit import inline
from dtxr.kernels.random import mix
from dtxr.kernels.tracking.lanes import Lanes, get
from dtxr.kernels.tracking.space import Space


@inline
def key_of(random_seed: int, line: int, point: int) -> int:
    """The state from which a streamline draws at one of its points. Its seed is point 0."""
    return mix(mix(random_seed, line), point)


@formula
def ahead(space: Space, lanes: Lanes, lane: int, step: float) -> Vector:
    """About the middle of the next step. A direction from its start would drift outwards on every bend."""
    return shifted(get(lanes.at, lane), 0.5 * step, transform(space.to_index, get(lanes.heading, lane)))
