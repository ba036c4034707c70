"""Which elements touch."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dtxr.kernels.jit import Array


class Links(NamedTuple):
    """An element touches those that hold the slots that it looks at."""

    looks: Array  # (element, …) int32
    shared: bool  # whether it holds those slots too, as an edge does its nodes; or else the one of its number
    slots: int


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Of an array whose last axes have *places*. Along any axis before those, nothing touches.

    On a lattice, elements touch if their places differ by one along one axis. With *edges*, the two last
    axes' places are nodes, and elements touch if they share one.
    """

    shape: tuple[int, ...]
    places: tuple[Array, ...] = ()
    edges: bool = False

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
            nodes = (sheet[:, None] * max(reach) + np.column_stack(at)).astype(np.int32)
            return Links(nodes, True, sheets * max(reach))
        own = np.arange(len(where), dtype=np.int32)
        table = np.full((sheets, *(n + 1 for n in reach)), len(where), np.int32)  # a slot that none holds
        table[(sheet, *at)] = own
        looks = np.empty((len(where), 2 * len(at)), np.int32)
        for column in range(looks.shape[1]):
            moved = [a + (axis == column // 2) * (-1) ** column for axis, a in enumerate(at)]
            looks[:, column] = table[(sheet, *moved)]
        return Links(looks, False, len(where) + 1)

    def components(self, where: Array) -> Array:
        """For each of these elements, a number that it shares with all that it is connected to."""
        looks, shared, slots = self.links(where)
        holds = looks if shared else np.arange(len(where))[:, None]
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
