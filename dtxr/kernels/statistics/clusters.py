"""TFCE and cluster mass, from the tree of the clusters at every height.

Elements are added from the highest down, and joined by union–find. Each becomes the parent of the clusters
that it joins, so a cluster's extent is constant from one element's height down to its parent's, and the
integral of Smith and Nichols (2009), ∫ extent^E · h^H dh, is a sum of closed forms. There is no step size.
Positive and negative heights never join.
"""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array, inline, inner, kernel
from dtxr.kernels.statistics.neighbours import Links

_SORTED_AT_ONCE = 2**19


class _Tree(NamedTuple):
    """By rank in the sorted keys, but for ``holder``, which is by slot, and the list ``met``."""

    holder: Array
    met: Array
    up: Array
    size: Array
    head: Array
    parent: Array
    extent: Array
    value: Array


class Scorer:
    """TFCE with these *powers* E and H; or, with a *threshold*, the sum of the heights in each cluster."""

    def __init__(self, links: Links, powers: tuple[float, int], threshold: float | None = None) -> None:
        count = len(links.looks)
        self._links, self._threshold, self._exponent = links, float(threshold or 0), powers[1] + 1
        self._weights = np.arange(count + 1 if threshold is None else 0.0) ** powers[0] / self._exponent
        up, size, head, parent, extent = (np.empty(count, np.int32) for _ in range(5))
        holder, met = np.empty(links.slots, np.int32), np.empty(links.looks.size + 1, np.int32)
        self._tree = _Tree(holder, met, up, size, head, parent, extent, np.empty(count))

    def maxima(self, heights: Array) -> Array:
        """The highest score of either sign in each row of (map, element)."""
        step = max(1, _SORTED_AT_ONCE // max(1, heights.shape[1]))
        return np.concatenate([self._run(heights[i : i + step])[0] for i in range(0, len(heights), step)])

    def scores(self, heights: Array) -> Array:
        """Of each element of one map, without the sign."""
        scores = np.empty(len(heights))
        scores[self._run(heights[None])[1][0, ::2]] = self._tree.value
        return scores

    def _run(self, heights: Array) -> tuple[Array, Array]:
        """A float's bits sort as its size does, positive ones first. Whole numbers sort fastest."""
        if heights.shape[1] != len(self._tree.value):
            raise ValueError("There must be a height for each element.")
        pairs = np.empty((len(heights), 2 * heights.shape[1]), "<u4")
        pairs[:, ::2] = np.arange(heights.shape[1])
        pairs.view("<f4")[:, 1::2] = np.where(np.isnan(heights), np.float32(0), heights)
        pairs.view("<u8").sort(axis=1)
        maxima, (looks, holds, _) = np.empty(len(heights)), self._links
        options = (self._threshold, self._weights, self._exponent)
        _score(pairs, pairs.view("<f4"), looks, holds, *options, self._tree, maxima)
        return maxima, pairs


@kernel
def _score(
    pairs: Array,
    floats: Array,
    looks: Array,
    holds: Array,
    threshold: float,
    weights: Array,
    exponent: int,
    tree: _Tree,
    maxima: Array,
) -> None:
    for row in range(len(pairs)):
        stop = len(tree.value)
        for sign in (-1.0, 1.0):
            first = stop
            while first and sign * floats[row, 2 * first - 1] > threshold:
                first -= 1
            _meet(pairs[row], first, stop, looks, holds, tree)
            _grow(first, stop, tree)
            if len(weights):
                _integrate(floats[row], first, stop, weights, exponent, tree)
            else:
                _add_up(floats[row], first, stop, tree)
            stop = first
            while stop and (sign > 0 or pairs[row, 2 * stop - 1] >> 31):
                stop -= 1
                tree.value[stop] = 0
        best = 0.0
        for value in tree.value:
            best = max(best, value)
        maxima[row] = best


@inner
def _meet(pairs: Array, first: int, stop: int, looks: Array, holds: Array, tree: _Tree) -> None:
    """List each element's higher neighbours. This loop has no branch, so its misses of the cache overlap."""
    holder, met, count = tree.holder, tree.met, np.uint64(0)
    for slot in range(len(holder)):
        holder[slot] = -1
    for rank in range(stop - 1, first - 1, -1):
        element = pairs[2 * rank]
        for k in range(looks.shape[1]):
            met[count] = other = holder[np.uint32(looks[element, k])]
            count += np.uint64(other >= 0)
        for k in range(holds.shape[1]):
            holder[np.uint32(holds[element, k])] = rank
        tree.extent[rank] = count  # until `_grow` has read it


@inner
def _grow(first: int, stop: int, tree: _Tree) -> None:
    _, met, up, size, head, parent, extent, _ = tree
    start = 0
    for rank in range(stop - 1, first - 1, -1):
        root, end = rank, extent[rank]
        up[rank], size[rank], parent[rank] = rank, 1, -1
        for at in range(start, end):
            other = _root_of(up, met[at])
            if other != root:
                parent[head[other]] = rank
                if size[other] >= size[root]:
                    root, other = other, root
                up[other] = root
                size[root] += size[other]
        head[root], extent[rank], start = rank, size[root], end


@inline
def _root_of(up: Array, node: int) -> int:
    while up[np.uint32(node)] != node:
        above = up[np.uint32(up[np.uint32(node)])]
        up[np.uint32(node)] = above
        node = above
    return node


@inner
def _integrate(floats: Array, first: int, stop: int, weights: Array, exponent: int, tree: _Tree) -> None:
    for rank in range(first, stop):
        parent, top = tree.parent[rank], _raised(floats[2 * rank + 1], exponent)
        if parent < 0:
            tree.value[rank] = weights[tree.extent[rank]] * top
        else:
            bottom = _raised(floats[2 * parent + 1], exponent)
            tree.value[rank] = tree.value[parent] + weights[tree.extent[rank]] * (top - bottom)


@inline
def _raised(height: float, exponent: int) -> float:
    result = 1.0
    for _ in range(exponent):
        result *= abs(height)
    return result


@inner
def _add_up(floats: Array, first: int, stop: int, tree: _Tree) -> None:
    for rank in range(first, stop):
        tree.value[rank] = abs(floats[2 * rank + 1])
    for rank in range(stop - 1, first - 1, -1):
        if tree.parent[rank] >= 0:
            tree.value[tree.parent[rank]] += tree.value[rank]
    for rank in range(first, stop):
        if tree.parent[rank] >= 0:
            tree.value[rank] = tree.value[tree.parent[rank]]
