"""What a marching front knows of each node."""

from typing import NamedTuple

from dtxr.kernels.algebra import Matrix, Vector, dot, row, transform, unit
from dtxr.kernels.connectivity.heap import Heap, push
from dtxr.kernels.jit import Array, inner


class Front(NamedTuple):
    time: Array
    alignment: Array  # the least alignment with e1 along the path
    back: Array  # (nodes, 3): the way towards the seed, as a unit vector in world axes
    anchor: Array  # the node from which the last move came
    reach: Array  # as bits: the neighbours that are connected without leaving the lattice
    principal: Array  # (nodes, 3)
    to_world: Matrix
    to_index: Matrix
    heap: Heap


@inner
def arrive(f: Front, node: int, source: int, time: float, back: Vector, index: float, requeue: bool) -> None:
    """Record an earlier arrival. *back* is in index space, and *index* is that of the path so far."""
    direction = unit(transform(f.to_world, back))
    f.time[node], f.alignment[node] = time, min(index, abs(dot(direction, row(f.principal, node))))
    f.back[node, 0], f.back[node, 1], f.back[node, 2] = direction
    f.anchor[node] = source
    if requeue or f.heap.places[node]:
        push(f.heap, f.time, node)
