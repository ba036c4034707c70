"""Welch's statistic (1951), written for any design.

It is the least-squares effect over the error that the groups' own variances give it, like G of Winkler et
al. (2014).
"""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array, inline, inner, kernel
from dtxr.kernels.statistics import pooled
from dtxr.kernels.statistics.heights import LEAST, as_z
from dtxr.kernels.statistics.model import LOST, Model
from dtxr.kernels.statistics.statistic import Tile, products_of


class _People(NamedTuple):
    groups: Array
    blocks: Array
    block_sizes: Array
    grams: Array  # (group, column, column) of the basis
    free: Array  # each group's people, less its blocks


class _Work(NamedTuple):
    grams: Array
    free: Array
    weights: Array
    lower: Array
    weighted: Array
    effects: Array
    vector: Array


def statistics(model: Model, rows: Array, moves: bool, tile: Tile) -> tuple[Array, Array]:
    """As `Statistics` has it."""
    p, slices = rows.shape[2], model.group_slices
    if len(slices) == 1:
        return pooled.statistics(model, rows, moves, tile)
    products, gaps, (values, heights) = products_of(model, rows, tile), tile.gaps(), tile.room(len(rows))
    people = _People(
        model.groups,
        model.blocks,
        np.bincount(model.blocks),
        np.array([model.basis[own].T @ model.basis[own] for own in slices]),
        np.array([own.stop - own.start - len(np.unique(model.blocks[own])) for own in slices], float),
    )
    free, weights = np.empty((2, len(slices)))
    (lower, weighted), (effects, vector) = np.zeros((2, p, p)), np.zeros((2, p))
    work = _Work(np.empty_like(people.grams), free, weights, lower, weighted, effects, vector)
    _fit(products, np.array(rows, order="C"), moves, model.tested, *gaps, people, work, values, heights)
    return values.T, heights.T


@kernel
def _fit(
    products: Array,
    rows: Array,
    moves: bool,
    q: int,
    totals: Array,
    starts: Array,
    absent: Array,
    people: _People,
    work: _Work,
    values: Array,
    heights: Array,
) -> None:
    p, groups, stale, df = rows.shape[2], len(totals), True, 0.0
    lower, effects = work.lower, work.effects
    for e in range(totals.shape[1]):
        total, lacking = 0.0, absent[starts[e] - starts[0] : starts[e + 1] - starts[0]]
        for g in range(groups):
            total += totals[g, e]
        for s in range(len(rows)):
            if total > 0 and (stale or (len(lacking) > 0 and (moves or s == 0))):
                df, stale = _prepare(rows[s], lacking, q, people, work), False
            if not (total > 0 and df > 0.5):
                values[e, s] = heights[e, s] = math.nan
                continue
            for j in range(p):
                u = 0.0
                for g in range(groups):
                    u += products[g, e, j, s]
                for k in range(j):
                    u -= lower[j, k] * effects[k]
                effects[j] = u * lower[j, j]
            f, own, u = _welch(products, totals, e, s, q, LEAST * total, work)
            values[e, s] = f if q > 1 else math.copysign(math.sqrt(f), u)
            heights[e, s] = as_z(f, q, own) if q > 1 else math.copysign(as_z(f, q, own), u)
        stale = stale or len(lacking) > 0


@inner
def _prepare(rows: Array, lacking: Array, q: int, people: _People, work: _Work) -> float:
    """Factorise the normal equations. Returns the degrees of freedom, or 0 if there is no test."""
    grams, free, gone, p = work.grams, work.free, work.vector, rows.shape[1]
    for g in range(len(grams)):
        free[g] = people.free[g]
        for j in range(p):
            gone[j] = 0
            for k in range(j + 1):
                grams[g, j, k] = people.grams[g, j, k]
    lost = 0
    for at in range(len(lacking)):
        person = lacking[at]
        g = people.groups[person]
        free[g] -= 1
        lost += 1
        for j in range(p):
            gone[j] += rows[person, j]
            for k in range(j + 1):
                grams[g, j, k] -= rows[person, j] * rows[person, k]
        if len(people.blocks) and (
            at + 1 == len(lacking) or people.blocks[lacking[at + 1]] != people.blocks[person]
        ):  # the block's mean is now that of those who are left
            left = people.block_sizes[people.blocks[person]] - lost
            free[g] += left == 0
            for j in range(p - 1, -1, -1):
                for k in range(j + 1):
                    grams[g, j, k] -= gone[j] * gone[k] / max(left, 1)
                gone[j] = 0
            lost = 0
    df = 0.0
    for g in range(len(grams)):
        work.weights[g] = 1
        df += free[g]
    df -= _factorise(grams, work.weights, LOST, work.lower)
    for j in range(p - q, p):
        df *= work.lower[j, j] > 0
    for g in range(len(grams)):
        free[g] -= _trace(work.lower, grams[g], 0, work.vector)
        df *= free[g] > 0.5
    return df


@inner
def _factorise(grams: Array, weights: Array, least: float, lower: Array) -> int:
    """Cholesky's factor of the weighted sum, with its diagonal inverted; 0 for a lost column. The rank."""
    rank = 0
    for j in range(len(lower)):
        for k in range(j + 1):
            value = 0.0
            for g in range(len(grams)):
                value += weights[g] * grams[g, j, k]
            for m in range(k):
                value -= lower[j, m] * lower[k, m]
            if k < j:
                lower[j, k] = value * lower[k, k]
            else:
                lower[j, j] = 1 / math.sqrt(value) if value > least else 0
                rank += value > least
    return rank


@inner
def _trace(lower: Array, gram: Array, first: int, vector: Array) -> float:
    """Of L⁻¹ · gram · L⁻ᵀ, from row *first* on."""
    total = 0.0
    for j in range(first, len(lower)):
        for k in range(len(lower)):
            vector[k] = k == j
        _back_substitute(lower, vector)
        total += _quadratic(gram, vector)
    return total


@inline
def _back_substitute(lower: Array, vector: Array) -> None:
    for j in range(len(lower) - 1, -1, -1):
        for k in range(j + 1, len(lower)):
            vector[j] -= lower[k, j] * vector[k]
        vector[j] *= lower[j, j]


@inline
def _quadratic(gram: Array, vector: Array) -> float:
    total = 0.0
    for j in range(len(gram)):
        total += gram[j, j] * vector[j] ** 2
        for k in range(j):
            total += 2 * gram[j, k] * vector[j] * vector[k]
    return total


@inner
def _welch(
    products: Array, totals: Array, e: int, s: int, q: int, least: float, work: _Work
) -> tuple[float, float, float]:
    """F, its degrees of freedom, and the last coefficient."""
    grams, free, weights, lower, weighted, effects, vector = work
    p, smallest = len(lower), math.inf
    _back_substitute(lower, effects)
    for g in range(len(grams)):
        rest = totals[g, e] + _quadratic(grams[g], effects)
        for j in range(p):
            rest -= 2 * effects[j] * products[g, e, j, s]
        weights[g] = free[g] / max(rest, least)
        smallest = min(smallest, weights[g])
    _factorise(grams, weights, LOST * smallest, weighted)
    f = spread = 0.0
    for j in range(p - q, p):
        part = effects[j] / weighted[j, j]
        for k in range(j + 1, p):
            part += weighted[k, j] * effects[k]
        f += part * part / q
    for g in range(len(grams)):  # each group's share of the effect's variance
        spread += (weights[g] * _trace(weighted, grams[g], p - q, vector)) ** 2 / free[g]
    f /= 1 + 2 * (q - 1) / (q * (q + 2)) * spread
    return f, max(1.0, q * (q + 2) / (3 * spread)), effects[p - 1]
