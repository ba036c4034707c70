"""A priority queue of nodes, whose keys may fall while they wait."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array, i64, inner


class Heap(NamedTuple):
    items: Array  # a binary heap from index 1; item 0 is their number
    places: Array  # by node; 0 while it is not in the heap


def new_heap(nodes: int) -> Heap:
    return Heap(np.zeros(nodes + 1, np.int32), np.zeros(nodes, np.int32))


@inner
def push(heap: Heap, keys: Array, node: int) -> None:
    """Add a node, or move it up after its key has fallen."""
    place = i64(heap.places[node])
    if place == 0:
        heap.items[0] += 1
        place = i64(heap.items[0])
    while place > 1 and keys[heap.items[place // 2]] > keys[node]:
        heap.items[place] = heap.items[place // 2]
        heap.places[heap.items[place]] = place
        place //= 2
    heap.items[place], heap.places[node] = node, place


@inner
def pop(heap: Heap, keys: Array) -> int:
    top, last, size = heap.items[1], heap.items[heap.items[0]], heap.items[0] - 1
    heap.items[0], place = size, 1
    while 2 * place <= size:
        child = 2 * place
        if child < size and keys[heap.items[child + 1]] < keys[heap.items[child]]:
            child += 1
        if keys[heap.items[child]] >= keys[last]:
            break
        heap.items[place] = heap.items[child]
        heap.places[heap.items[place]] = place
        place = child
    heap.items[place], heap.places[last] = last, place
    heap.places[top] = 0
    return i64(top)
