"""Statistics of shuffled residuals (Freedman and Lane 1983), at elements that some people lack.

A person keeps their residuals and their gaps, and gets another row of the design. So the maps keep their
spatial structure in every shuffle, and each element is fitted anew on the rows of those who have it. The
basis is orthonormal, so that fit's normal equations are the identity, less the rows of the absent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.kernels.statistics.model import Model


class Tile(NamedTuple):
    """Some elements."""

    residuals: Array  # (person, element), 0 where absent
    totals: Array  # (group, element): their sums of squares; 0 where nothing is tested
    starts: Array  # element e lacks the people absent[starts[e]:starts[e + 1]]
    absent: Array  # ascending for each

    def gaps(self) -> tuple[Array, Array, Array]:
        """All but the residuals, as a kernel takes them."""
        return np.array(self.totals, order="C"), np.array(self.starts), np.array(self.absent)

    def room(self, shuffles: int) -> tuple[Array, Array]:
        """For a statistic and its z, by (element, shuffle)."""
        shape = self.totals.shape[1], shuffles
        return np.empty(shape), np.empty(shape, np.float32)


#: For shuffled bases (shuffle, person, column): the statistic by (shuffle, element), and the same as z in
#: float32. Both are NaN where the tested columns cannot be told from the rest. The third argument says
#: whether a shuffle moves rows; otherwise it only flips their signs.
Statistics = Callable[[Model, Array, bool, Tile], tuple[Array, Array]]


def products_of(model: Model, rows: Array, tile: Tile) -> Array:
    """Of each group's residuals with the shuffled bases, as (group, element, column, shuffle)."""
    (count, n, p), slices, size = rows.shape, model.group_slices, tile.totals.shape[1]
    if (n, p) != model.basis.shape or tile.residuals.shape != (n, size) or len(tile.starts) != size + 1:
        raise ValueError("The shuffles and the residuals must be those of this model.")
    side_by_side, products = rows.transpose(1, 2, 0).reshape(n, -1), np.empty((len(slices), size, count * p))
    for own, out in zip(slices, products, strict=True):
        np.matmul(tile.residuals[own].astype(float, copy=False).T, side_by_side[own], out=out)
    return products.reshape(len(slices), size, p, count)
