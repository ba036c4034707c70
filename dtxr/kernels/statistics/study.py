"""A study's data, made ready to be shuffled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dtxr.kernels.blas import one_thread
from dtxr.kernels.jit import Array
from dtxr.kernels.statistics import packing
from dtxr.kernels.statistics.model import Model, block_sums
from dtxr.kernels.statistics.neighbours import Links, Neighbours
from dtxr.kernels.statistics.statistic import Statistics, Tile

#: The numbers in a tile, which stays in the processor's cache.
_TILE = 2**18


@dataclass(frozen=True, eq=False)
class Sample:
    """How scans become the model's people, and how many of those an element needs."""

    rows: Array  # each scan's place in the model's order
    people: Array  # for each place, the person. Scans of one person are averaged
    whole: bool  # whether a person needs all their scans
    cells: Array  # for each person, the compared group
    needed: Array  # for each of those groups


@dataclass(frozen=True, eq=False)
class Study:
    """Arrays by element cover only the elements ``where``. `spread` puts them back."""

    model: Model
    statistics: Statistics
    shape: tuple[int, ...]
    counts: Array  # everywhere: the scans that have a value, and can be used
    where: Array
    mirror: Array | None  # in a symmetric matrix, each element's second place
    links: Links | None
    tiles: list[Tile]
    average: Array
    effect: Array

    @classmethod
    def of(
        cls,
        chunks: Sequence[packing.Packed],
        model: Model,
        statistics: Statistics,
        sample: Sample,
        neighbours: Neighbours,
        link: bool,
    ) -> Self:
        counts, filled = packing.counted(chunks, neighbours.shape)
        chosen = filled & (counts >= sample.needed.sum())
        matrix, where = packing.matrix_of(chunks, chosen, sample.rows), np.flatnonzero(chosen)
        matrix, where, mirror = _folded(matrix, where, neighbours.mirrored(where))
        average, effect, tiles = np.empty(len(where)), np.empty(len(where)), []
        with one_thread():
            for part in _parts(len(where), max(64, _TILE // max(len(matrix), 100))):
                values = _paired(_of_people(matrix[:, part].astype(float), sample), model)
                used = ~np.isnan(matrix[:, part]) & ~np.isnan(values)[sample.people]
                for places in [where] if mirror is None else [where, mirror]:
                    counts.flat[places[part]] = used.sum(axis=0)
                tile, average[part], effect[part] = _reduced(values, model, sample)
                # The residuals take the values' place, so that the study is held once.
                room = matrix[: len(values), part]
                room[...] = tile.residuals
                totals = [np.square(room[own], dtype=float).sum(axis=0) for own in model.group_slices]
                tiles.append(tile._replace(residuals=room, totals=np.array(totals)))
        links = neighbours.links(where) if link else None
        return cls(model, statistics, neighbours.shape, counts, where, mirror, links, tiles, average, effect)

    def fits(self, rows: Array, moves: bool) -> Iterator[tuple[slice, Array, Array]]:
        """Tile by tile: its elements, and their statistic and its z."""
        start = 0
        with one_thread():
            for tile in self.tiles:
                part = slice(start, start := start + tile.totals.shape[1])
                yield part, *self.statistics(self.model, rows, moves, tile)

    def spread(self, values: Array) -> Array:
        """NaN at the other elements."""
        full = np.full(self.counts.size, np.nan)
        full[self.where] = values
        if self.mirror is not None:
            full[self.mirror] = values
        return full.reshape(self.shape)


def _parts(count: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, count, step))


def _folded(matrix: Array, where: Array, mirror: Array | None) -> tuple[Array, Array, Array | None]:
    """Each edge once, if everyone's matrix is symmetric."""
    if mirror is None or not np.array_equal(np.sort(mirror), where):
        return matrix, where, None
    twin = np.searchsorted(where, mirror)
    if not all(np.allclose(row, row[twin], rtol=1e-5, atol=0, equal_nan=True) for row in matrix):
        return matrix, where, None
    return np.ascontiguousarray(matrix[:, where <= mirror]), where[where <= mirror], mirror[where <= mirror]


def _of_people(values: Array, sample: Sample) -> Array:
    if len(values) == len(sample.cells):
        return values
    if sample.whole:
        return np.asarray(block_sums(values, sample.people) / np.bincount(sample.people)[:, None])
    counts = block_sums(~np.isnan(values), sample.people)
    return np.asarray(block_sums(np.nan_to_num(values), sample.people) / np.where(counts, counts, np.nan))


def _paired(values: Array, model: Model) -> Array:
    """Without those who are alone in their block."""
    if model.blocks.any():
        values[(block_sums(~np.isnan(values), model.blocks) < 2)[model.blocks]] = np.nan
    return values


def _reduced(values: Array, model: Model, sample: Sample) -> tuple[Tile, Array, Array]:
    """The tile, the mean and the effect. An element that is not tested gets residuals of 0."""
    present = ~np.isnan(values)
    filled = np.where(present, values, 0)
    residuals, effect = model.reduced(values)
    tested = np.square(residuals).sum(axis=0) > 1e-20 * np.square(filled).sum(axis=0)
    for cell, needed in enumerate(sample.needed):
        tested &= present[sample.cells == cell].sum(axis=0) >= needed
    element, absent = np.nonzero((~present & tested).T)
    starts = np.searchsorted(element, np.arange(len(tested) + 1))
    tile = Tile(residuals * tested, np.empty(0), starts, absent.astype(np.int32))
    return tile, filled.sum(axis=0) / present.sum(axis=0).clip(1), effect
