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
        holder, met = np.empty(links.slots, np.int32), np.empty(links.looks.size, np.int32)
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
        maxima, (looks, shared, _) = np.empty(len(heights)), self._links
        options = (self._threshold, self._weights, self._exponent)
        _score(pairs, pairs.view("<f4"), looks, shared, *options, self._tree, maxima)
        return maxima, pairs


@kernel
def _score(
    pairs: Array,
    floats: Array,
    looks: Array,
    shared: bool,
    threshold: float,
    weights: Array,
    exponent: int,
    tree: _Tree,
    maxima: Array,
) -> None:
    for row in range(len(pairs)):
        stop = len(tree.value)
        _meet(pairs[row], looks, shared, tree)
        for sign in (-1.0, 1.0):
            first = stop
            while first and sign * floats[row, 2 * first - 1] > threshold:
                first -= 1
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
def _meet(pairs: Array, looks: Array, shared: bool, tree: _Tree) -> None:
    """The ranks of each element's neighbours, in a row of ``met`` for each, from the highest element down."""
    holder, met, last, width = tree.holder, tree.met, len(looks) - 1, np.uint64(looks.shape[1])
    for slot in range(len(holder)):
        holder[slot] = -1
    if shared:  # the latest edge at a node is joined to all earlier ones of its sign
        for rank in range(last, -1, -1):
            for k in range(width):
                slot = looks[pairs[2 * rank], k]
                met[np.uint64(last - rank) * width + k], holder[slot] = holder[slot], rank
        return
    for rank in range(len(looks)):
        holder[pairs[2 * rank]] = rank
    for element in range(len(looks)):  # in their own order, which keeps the neighbours in the cache
        row = np.uint64(last - holder[element]) * width
        for k in range(width):
            met[row + k] = holder[np.uint32(looks[element, k])]


@inner
def _grow(first: int, stop: int, tree: _Tree) -> None:
    met, up, size, head, parent, extent = tree[1:7]
    width = len(met) // len(up)
    start = count = at = np.uint64((len(up) - stop) * width)
    for rank in range(stop - 1, first - 1, -1):  # keep the higher neighbours of this sign, without a branch
        for _ in range(width):
            met[count] = other = met[at]
            count += np.uint64((other > rank) & (other < stop))
            at += np.uint64(1)
        extent[rank] = count
    for rank in range(stop - 1, first - 1, -1):
        root, end = rank, np.uint64(extent[rank])
        up[rank], size[rank], parent[rank] = rank, 1, -1
        for place in range(start, end):
            other = _root_of(up, met[place])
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
