"""Which elements touch."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dtxr.kernels.jit import Array


class Links(NamedTuple):
    """An element touches those that hold the slots that it looks at. All arrays are uint32.

    On a lattice it holds the slot at its place, and looks at those that lie some steps away. That needs no
    table of neighbours, which would not fit the processor's cache. An edge holds and looks at its nodes.
    """

    places: Array  # (element,): its slot; or of an edge, its number
    steps: tuple[int, int, int]  # forwards and backwards; 0 for an axis that the lattice lacks
    nodes: Array  # (edge, 2); empty on a lattice
    slots: int

    @property
    def held(self) -> Array:
        """(element, …)"""
        return self.nodes if len(self.nodes) else self.places[:, None]

    @property
    def looks(self) -> Array:
        """(element, …)"""
        return self.nodes if len(self.nodes) else self.places[:, None] + np.outer([1, -1], self.steps).ravel()


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Of an array whose last axes have *places*. Along any axis before those, nothing touches.

    On a lattice, elements touch if their places differ by one along one axis. With *edges*, the two last
    axes' places are nodes, and elements touch if they share one.
    """

    shape: tuple[int, ...]
    places: tuple[Array, ...] = ()
    edges: bool = False

    def __post_init__(self) -> None:
        if len(self.places) > 3:
            raise ValueError("A lattice has at most three axes.")

    @property
    def powers(self) -> tuple[float, int]:
        """TFCE's E and H: Smith and Nichols' (2009), or for edges those of Vinokur et al. (2015)."""
        return (0.4, 3) if self.edges else (0.5, 2)

    def links(self, where: Array) -> Links:
        """Among the elements with these flat indices."""
        inner = [len(places) for places in self.places]
        sheet, *index = np.unravel_index(where, (int(np.prod(self.shape)) // int(np.prod(inner)), *inner))
        at = [places[i] for places, i in zip(self.places, index, strict=True)]
        sheets, reach = int(sheet.max(initial=0)) + 1, [int(places.max()) + 1 for places in self.places]
        if self.edges:
            nodes = (sheet[:, None] * max(reach) + np.column_stack(at)).astype(np.uint32)
            return Links(np.arange(len(where), dtype=np.uint32), (0, 0, 0), nodes, sheets * max(reach))
        box = (sheets, *(n + 2 for n in reach))  # with a border that none holds
        places = np.ravel_multi_index((sheet, *(a + 1 for a in at)), box).astype(np.uint32)
        first, second, third = (math.prod(box[axis + 2 :]) * (axis < len(at)) for axis in range(3))
        return Links(places, (first, second, third), np.empty((0, 2), np.uint32), math.prod(box))

    def components(self, where: Array) -> Array:
        """For each of these elements, a number that it shares with all that it is connected to."""
        links = self.links(where)
        looks, holds, slots = links.looks, links.held, links.slots
        ends = np.column_stack([looks, holds])
        element, column = np.nonzero(np.isin(ends, holds))
        size = len(where) + slots
        graph = sparse.coo_array(
            (np.ones(len(element), bool), (element, len(where) + ends[element, column])), (size, size)
        )
        return np.asarray(csgraph.connected_components(graph, directed=False)[1][: len(where)])

    def mirrored(self, where: Array) -> Array | None:
        """The flat indices of the same edges the other way round, if the matrix has them all."""
        if not self.edges or sorted(self.places[0]) != sorted(self.places[1]):
            return None
        (sources, targets), n = self.places, len(self.places[0])
        sheet, i, j = where // (n * n), where // n % n, where % n
        row, column = np.argsort(sources), np.argsort(targets)
        return np.asarray((sheet * n + row[targets[j]]) * n + column[sources[i]])
