"""TFCE and cluster mass, from the tree of the clusters at every height.

Elements are added from the highest down. Each becomes the parent of the clusters that it joins, so a
cluster's extent is constant from one element's height down to its parent's, and the integral of Smith and
Nichols (2009), ∫ extent^E · h^H dh, is a sum of closed forms. There is no step size. Positive and negative
heights never join.

Each peak starts a cluster with a new label. When two clusters meet, all labels of the smaller are pointed at
the larger. So a neighbour's cluster is found without a search, and only peaks and saddles, which are few,
take a branch that the processor cannot foresee.
"""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array, i64, inline, inner, kernel, u32, u64
from dtxr.kernels.statistics.neighbours import Links

#: Heights are sorted by three digits of this many bits.
_BITS = 11
_DIGITS = 2**_BITS


class _Clusters(NamedTuple):
    """By label, but for ``holder``, which has a label for each slot. Label 0 stands for no cluster."""

    holder: Array
    root: Array  # the label that names its cluster now
    ring: Array  # the next label of the same cluster
    size: Array
    head: Array  # the rank of the element that joined last


class _Tree(NamedTuple):
    """By rank."""

    parent: Array
    extent: Array
    value: Array


class Scorer:
    """TFCE with these *powers* E and H; or, with a *threshold*, the sum of the heights in each cluster."""

    def __init__(self, links: Links, powers: tuple[float, int], threshold: float | None = None) -> None:
        if powers[1] not in (2, 3):
            raise ValueError("TFCE's H must be 2 or 3.")
        count = len(links.places)
        self._links, self._threshold, self._exponent = links, float(threshold or 0), powers[1] + 1
        self._weights = np.arange(count + 1 if threshold is None else 0.0) ** powers[0] / self._exponent
        self._clusters = _Clusters(np.zeros(links.slots, np.uint32), *np.zeros((4, count + 1), np.uint32))
        self._tree = _Tree(np.empty(count, np.int32), np.empty(count, np.uint32), np.empty(count))
        self._keys, self._spare = np.empty((2, count), "<u8")
        self._starts = np.empty(3 * _DIGITS, np.uint32)

    def maxima(self, heights: Array) -> Array:
        """The highest score of either sign in each row of (map, element)."""
        if heights.shape[1] != len(self._keys):
            raise ValueError("There must be a height for each element.")
        bits, maxima = np.require(heights, np.float32, ["C", "W"]).view(np.uint32), np.empty(len(heights))
        sorting = (self._starts, self._spare, self._keys, self._keys.view("<u4"), self._keys.view("<f4"))
        options = (self._threshold, self._weights, self._exponent)
        _score(bits, *sorting, self._links, *options, self._clusters, self._tree, maxima)
        return maxima

    def scores(self, heights: Array) -> Array:
        """Of each element of one map, without the sign."""
        self.maxima(heights[None])
        scores = np.empty(len(heights))
        scores[np.argsort(self._links.places)] = self._tree.value[np.argsort(self._keys.view("<u4")[::2])]
        return scores


@kernel
def _score(
    bits: Array,
    starts: Array,
    spare: Array,
    keys: Array,
    pairs: Array,
    floats: Array,
    links: Links,
    threshold: float,
    weights: Array,
    exponent: int,
    clusters: _Clusters,
    tree: _Tree,
    maxima: Array,
) -> None:
    """*pairs* and *floats* are the *keys* in halves: an element's place, and then its height."""
    for row in range(len(bits)):
        _sort(bits[row], links.places, starts, spare, keys)
        stop, best = len(keys), 0.0
        for sign in (-1.0, 1.0):
            first = stop
            while first and sign * floats[2 * first - 1] > threshold:
                first -= 1
            _grow(pairs, links, first, stop, clusters, tree)
            if len(weights):
                best = max(best, _integrate(floats, first, stop, weights, exponent, tree))
            else:
                best = max(best, _add_up(floats, first, stop, tree))
            stop = first
            while stop and (sign > 0 or pairs[2 * stop - 1] >> 31):
                stop -= 1
                tree.value[stop] = 0
        maxima[row] = best


@inner
def _sort(bits: Array, places: Array, starts: Array, spare: Array, keys: Array) -> None:
    """By radix. A float's bits sort as its size does, positive ones first. NaN counts as 0."""
    for at in range(len(starts)):
        starts[at] = 0
    for element in range(len(bits)):
        height = bits[element] * (bits[element] & 0x7FFFFFFF <= 0x7F800000)
        spare[element] = key = u64(height << 32 | places[element])
        for position in range(3):
            starts[_digit(key, position)] += 1
    for position in range(3):
        total = 0
        for at in range(position * _DIGITS, (position + 1) * _DIGITS):
            starts[u64(at)], total = total, total + starts[u64(at)]
        for key in spare:
            digit = _digit(key, position)
            rank = starts[digit]
            keys[rank], starts[digit] = key, rank + 1
        keys, spare = spare, keys


@inline
def _digit(key: int, position: int) -> int:
    """Where the count of this digit of a key's height is kept."""
    return u64(position * _DIGITS + (i64(key >> u64(32 + position * _BITS)) & (_DIGITS - 1)))


@inner
def _grow(pairs: Array, links: Links, first: int, stop: int, clusters: _Clusters, tree: _Tree) -> None:
    """All slots are empty before and after."""
    (holder, root, ring, size, head), (places, (a, b, c), nodes, _) = clusters, links
    parent, extent, labels = tree.parent, tree.extent, 0
    for rank in range(stop - 1, first - 1, -1):
        place, own, least = i64(pairs[u64(2 * rank)]), u32(0), u32(0xFFFFFFFF)
        slots, twin = (place - a, place + a, place - b, place + b, place - c, place + c), place
        if len(nodes):
            place, twin = i64(nodes[place, 0]), i64(nodes[place, 1])
            slots = place, twin, place, twin, place, twin
        for slot in slots:
            other = root[holder[u64(slot)]]
            own, least = max(own, other), min(least, u32(other - 1))  # in which 0 wraps around
        if own == 0:
            labels += 1
            own = u32(labels)
            root[own], ring[own], size[own] = own, own, 0
        else:
            parent[head[own]] = rank
            if least + 1 != own:
                for slot in slots:
                    other = root[holder[u64(slot)]]
                    if other != 0 and other != own:
                        parent[head[other]] = rank
                        own = _merged(own, other, root, ring, size)
        size[own] += 1
        head[own], parent[u64(rank)], extent[u64(rank)] = rank, -1, size[own]
        holder[u64(place)] = holder[u64(twin)] = own
    for element in range(len(places)):
        if len(nodes):
            holder[nodes[element, 0]] = holder[nodes[element, 1]] = 0
        else:
            holder[places[element]] = 0


@inline
def _merged(kept: int, lost: int, root: Array, ring: Array, size: Array) -> int:
    if size[kept] < size[lost]:
        kept, lost = lost, kept
    label = lost
    while root[label] == lost:
        root[label] = kept
        label = ring[label]
    ring[kept], ring[lost] = ring[lost], ring[kept]
    size[kept] += size[lost]
    return kept


@inner
def _integrate(floats: Array, first: int, stop: int, weights: Array, exponent: int, tree: _Tree) -> float:
    best = 0.0
    for rank in range(first, stop):
        parent, value, bottom = tree.parent[u64(rank)], 0.0, 0.0
        if parent >= 0:
            value, bottom = tree.value[parent], _raised(floats[2 * parent + 1], exponent)
        value += weights[tree.extent[u64(rank)]] * (_raised(floats[u64(2 * rank + 1)], exponent) - bottom)
        tree.value[u64(rank)], best = value, max(best, value)
    return best


@inline
def _raised(height: float, exponent: int) -> float:
    size = np.float64(abs(height))
    return float(size * size * size * (size if exponent == 4 else 1.0))


@inner
def _add_up(floats: Array, first: int, stop: int, tree: _Tree) -> float:
    best = 0.0
    for rank in range(first, stop):
        tree.value[rank] = abs(floats[2 * rank + 1])
    for rank in range(stop - 1, first - 1, -1):
        if tree.parent[rank] >= 0:
            tree.value[tree.parent[rank]] += tree.value[rank]
    for rank in range(first, stop):
        if tree.parent[rank] >= 0:
            tree.value[rank] = tree.value[tree.parent[rank]]
        best = max(best, tree.value[rank])
    return best
