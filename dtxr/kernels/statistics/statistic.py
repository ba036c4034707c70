"""t and F of shuffled residuals (Freedman and Lane 1983), at elements that some people lack.

A person keeps their residuals and their gaps, and gets another row of the design. So the maps keep their
spatial structure in every shuffle, and each element is fitted anew on the rows of those who have it. The
basis is orthonormal, so that fit's normal equations are the identity, less the rows of the absent.

With variance groups, the statistic is Welch's (1951), written for any design: the least-squares effect
over the error that the groups' own variances give it, like G of Winkler et al. (2014).
"""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array, inline, inner, kernel
from dtxr.kernels.statistics.model import LOST, Model

#: A residual sum of squares is at least this share of the total, which keeps a perfect fit finite.
_LEAST = 1e-10


class Tile(NamedTuple):
    """Some elements."""

    residuals: Array  # (person, element), 0 where absent
    totals: Array  # (group, element): their sums of squares; 0 where nothing is tested
    starts: Array  # element e lacks the people absent[starts[e]:starts[e + 1]]
    absent: Array  # ascending for each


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
    """For shuffled bases (shuffle, person, column): t or F by (shuffle, element), and the same as z.

    Both are NaN where the tested columns cannot be told from the rest. Unless a shuffle *moves* rows, it only
    flips their signs.
    """
    (count, n, p), slices, size = rows.shape, model.group_slices, tile.totals.shape[1]
    if (n, p) != model.basis.shape or tile.residuals.shape != (n, size) or len(tile.starts) != size + 1:
        raise ValueError("The shuffles and the residuals must be those of this model.")
    side_by_side, products = rows.transpose(1, 0, 2).reshape(n, -1), np.empty((len(slices), size, count * p))
    for own, out in zip(slices, products, strict=True):
        np.matmul(tile.residuals[own].astype(float, copy=False).T, side_by_side[own], out=out)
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
    values, heights = np.empty((size, count)), np.empty((size, count), np.float32)
    gaps = (np.array(tile.totals, order="C"), np.array(tile.starts), np.array(tile.absent))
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
        if groups == 1 and total > 0 and not len(lacking):
            _fit_complete(products[0, e], p, q, total, people.free[0] - p, values[e], heights[e])
            continue
        for s in range(len(rows)):
            if total > 0 and (stale or (len(lacking) > 0 and (moves or s == 0))):
                df, stale = _prepare(rows[s], lacking, q, people, work), False
            if not (total > 0 and df > 0.5):
                values[e, s] = heights[e, s] = math.nan
                continue
            rest, explained, u = total, 0.0, 0.0
            for j in range(p):
                u = 0.0
                for g in range(groups):
                    u += products[g, e, s * p + j]
                for k in range(j):
                    u -= lower[j, k] * effects[k]
                effects[j] = u = u * lower[j, j]
                rest -= u * u
                explained += u * u * (j >= p - q)
            if groups == 1:
                f, own = explained * df / (q * max(rest, _LEAST * total)), df
            else:
                f, own, u = _welch(products, totals, e, s, q, _LEAST * total, work)
            values[e, s] = f if q > 1 else math.copysign(math.sqrt(f), u)
            heights[e, s] = _as_z(f, q, own) if q > 1 else math.copysign(_as_z(f, q, own), u)
        stale = stale or len(lacking) > 0


@inline
def _fit_complete(
    products: Array, p: int, q: int, total: float, df: float, values: Array, heights: Array
) -> None:
    """The usual case, in which the normal equations are the identity."""
    for s in range(len(values)):
        rest, explained, u = total, 0.0, 0.0
        for j in range(p):
            u = products[np.uint64(s * p + j)]
            rest -= u * u
            explained += u * u * (j >= p - q)
        f = explained * df / (q * max(rest, _LEAST * total))
        values[s] = f if q > 1 else math.copysign(math.sqrt(f), u)
    for s in range(len(values)):
        value = values[s]
        heights[s] = _as_z(value, q, df) if q > 1 else math.copysign(_as_z(value * value, 1, df), value)


@inline
def _as_z(f: float, q: int, df: float) -> float:
    """Close to the normal deviate of the same p: Bartlett's χ², then its root or Wilson and Hilferty's."""
    chi = (df + q / 2 - 1) * math.log1p(q * f / df)
    if q == 1:
        return math.sqrt(chi)
    spread = 2 / (9 * q)
    return float(((chi / q) ** (1 / 3) - 1 + spread) / math.sqrt(spread))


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
    if len(grams) > 1:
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
            rest -= 2 * effects[j] * products[g, e, s * p + j]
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
