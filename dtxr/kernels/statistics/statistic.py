"""t and F of shuffled residuals (Freedman and Lane 1983), at elements that some people lack.

A person keeps their residuals and their gaps, and gets another row of the design. So the maps keep their
spatial structure in every shuffle, and each element is fitted anew on the rows of those who have it. The
basis is orthonormal, so that fit's normal equations are the identity, less the rows of the absent.
"""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.kernels.statistics import pooled, welch
from dtxr.kernels.statistics.model import Model


class Tile(NamedTuple):
    """Some elements."""

    residuals: Array  # (person, element), 0 where absent
    totals: Array  # (group, element): their sums of squares; 0 where nothing is tested
    starts: Array  # element e lacks the people absent[starts[e]:starts[e + 1]]
    absent: Array  # ascending for each


def statistics(model: Model, rows: Array, moves: bool, tile: Tile) -> tuple[Array, Array]:
    """For shuffled bases (shuffle, person, column): t or F by (shuffle, element), and the same as z.

    Both are NaN where the tested columns cannot be told from the rest. Unless a shuffle *moves* rows, it only
    flips their signs.
    """
    (count, n, p), slices, size = rows.shape, model.group_slices, tile.totals.shape[1]
    if (n, p) != model.basis.shape or tile.residuals.shape != (n, size) or len(tile.starts) != size + 1:
        raise ValueError("The shuffles and the residuals must be those of this model.")
    side_by_side, products = rows.transpose(1, 2, 0).reshape(n, -1), np.empty((len(slices), size, count * p))
    for own, out in zip(slices, products, strict=True):
        np.matmul(tile.residuals[own].astype(float, copy=False).T, side_by_side[own], out=out)
    values, heights = np.empty((size, count)), np.empty((size, count), np.float32)
    gaps = (np.array(tile.totals, order="C"), np.array(tile.starts), np.array(tile.absent))
    products = products.reshape(len(slices), size, p, count)
    if len(slices) == 1:
        pooled.fit(model, rows, products, gaps, values, heights)
    else:
        welch.fit(model, rows, moves, products, gaps, values, heights)
    return values.T, heights.T
