"""t and F where all people share one variance. Each loop runs over the shuffles, and vectorises."""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array, f32, inline, inner, kernel
from dtxr.kernels.statistics.heights import LEAST, as_z, t_as_z
from dtxr.kernels.statistics.model import LOST, Model
from dtxr.kernels.statistics.statistic import Tile, products_of


class _Lanes(NamedTuple):
    """The last axis of each runs over the shuffles."""

    rows: Array  # (person, column, …)
    lower: Array  # (column, column, …): the normal equations, and then their factor
    gone: Array  # (column, …): the sum of the rows that a block lacks
    df: Array
    rests: Array


def statistics(model: Model, rows: Array, moves: bool, tile: Tile) -> tuple[Array, Array]:
    """As `Statistics` has it, for a model of one group."""
    products, (values, heights) = products_of(model, rows, tile)[0], tile.room(len(rows))
    count, _, p = rows.shape
    sizes, (df, rests) = np.bincount(model.blocks), np.empty((2, count))
    lanes = _Lanes(
        np.array(rows.transpose(1, 2, 0), order="C"), np.empty((p, p, count)), np.empty((p, count)), df, rests
    )
    free = len(model.basis) - np.count_nonzero(sizes) - p
    _fit(products, model.tested, float(free), *tile.gaps(), model.blocks, sizes, lanes, values, heights)
    return values.T, heights.T


@kernel
def _fit(
    products: Array,
    q: int,
    free: float,
    totals: Array,
    starts: Array,
    absent: Array,
    blocks: Array,
    sizes: Array,
    lanes: _Lanes,
    values: Array,
    heights: Array,
) -> None:
    for e in range(len(products)):
        total, df = totals[0, e], free if totals[0, e] > 0 else math.nan
        lacking = absent[starts[e] - starts[0] : starts[e + 1] - starts[0]]
        if len(lacking):
            df += _normal_equations(lacking, blocks, sizes, lanes) - len(lacking)
        for s in range(len(lanes.df)):
            lanes.df[s] = df
        if len(lacking):
            _solve(products[e], q, lanes)
        _test(products[e], q, total, lanes, values[e], heights[e])


@inner
def _less(target: Array, weight: float, first: Array, second: Array) -> None:
    for s in range(len(target)):
        target[s] -= weight * first[s] * second[s]


@inline
def _normal_equations(lacking: Array, blocks: Array, sizes: Array, lanes: _Lanes) -> int:
    """Of those who are left. Returns the number of blocks that have nobody."""
    rows, lower, gone = lanes[:3]
    p, count = gone.shape
    for j in range(p):
        for k in range(j + 1):
            for s in range(count):
                lower[j, k, s] = j == k
    lost = empty = 0
    for at in range(len(lacking)):
        person = lacking[at]
        for j in range(p):
            for s in range(count):
                gone[j, s] = rows[person, j, s] + (gone[j, s] if lost else 0.0)
            for k in range(j + 1):
                _less(lower[j, k], 1.0, rows[person, j], rows[person, k])
        lost += 1
        if len(blocks) and (at + 1 == len(lacking) or blocks[lacking[at + 1]] != blocks[person]):
            left = sizes[blocks[person]] - lost  # the block's mean is now theirs
            empty, lost = empty + (left == 0), 0
            for j in range(p):
                for k in range(j + 1):
                    _less(lower[j, k], 1 / max(left, 1), gone[j], gone[k])
    return empty


@inline
def _solve(products: Array, q: int, lanes: _Lanes) -> None:
    """Make the *products* those of an orthonormal basis again, by Cholesky's factor."""
    lower, df, p = lanes.lower, lanes.df, len(products)
    for j in range(p):
        for k in range(j + 1):
            for m in range(k):
                _less(lower[j, k], 1.0, lower[j, m], lower[k, m])
            if k < j:
                for s in range(len(df)):
                    lower[j, k, s] *= lower[k, k, s]
                _less(products[j], 1.0, lower[j, k], products[k])
        spared = 1.0 if j < p - q else math.nan  # what a lost column does to the degrees of freedom
        for s in range(len(df)):
            kept = lower[j, j, s] > LOST
            lower[j, j, s] = inverse = 1 / math.sqrt(lower[j, j, s]) if kept else 0.0
            products[j, s] *= inverse
            df[s] += 0.0 if kept else spared


@inline
def _test(effects: Array, q: int, total: float, lanes: _Lanes, values: Array, heights: Array) -> None:
    """From the *effects* (column, shuffle) of an orthonormal basis."""
    p, least, df, rests = len(effects), LEAST * total, lanes.df, lanes.rests
    for s in range(len(values)):
        rests[s], values[s] = total, 0.0 if df[s] > 0.5 else math.nan
    for j in range(p):
        tested = 1.0 if j >= p - q else 0.0
        for s in range(len(values)):
            square = effects[j, s] * effects[j, s]
            rests[s] -= square
            values[s] += tested * square
    if q > 1:
        for s in range(len(values)):
            values[s] *= df[s] / (q * max(rests[s], least))
            heights[s] = as_z(values[s], q, df[s])
        return
    last = effects[p - 1]
    for s in range(len(values)):
        share = values[s] / (rests[s] if rests[s] > least else least)
        values[s], heights[s] = math.copysign(math.sqrt(share * df[s]), last[s]), share
    for s in range(len(values)):
        heights[s] = math.copysign(t_as_z(heights[s], df[s]), f32(last[s]))
