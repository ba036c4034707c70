"""The permutations and sign flips of a test. The first is always the identity."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dtxr.kernels.jit import Array

#: Random shuffles are drawn in runs of this many, each from a seed of its own.
RUN = 50


@dataclass(frozen=True, eq=False)
class Shuffles:
    count: int
    flips: bool  # of the signs of whole blocks; or else permutations within blocks
    blocks: Array  # for each person, from 0 and ascending
    seed: int
    every: Array | None  # all that there are, if those are few

    @classmethod
    def of(cls, design: Array, blocks: Array, flips: bool, most: int, seed: int) -> Self:
        """People whose rows of *design* are equal need not be exchanged. To flip, *blocks* may be empty."""
        n = len(design)
        blocks = blocks if len(blocks) else np.arange(n)
        if flips:
            if (count := 2 ** (int(blocks[-1]) + 1)) > most:
                return cls(most, True, blocks, seed, None)
            return cls(
                count, True, blocks, seed, (1 - 2 * (np.arange(count)[:, None] >> blocks & 1)).astype(np.int8)
            )
        kinds = np.unique(design, axis=0, return_inverse=True)[1].ravel()
        members = np.split(np.arange(n), np.flatnonzero(np.diff(blocks)) + 1)
        if math.prod(_distinct(kinds[own]) for own in members) > most:
            return cls(most, False, blocks, seed, None)
        each = [[own[order] for order in _arrangements(kinds[own])] for own in members]
        every = np.array([np.concatenate(parts) for parts in itertools.product(*each)], np.int32)
        return cls(len(every), False, blocks, seed, every)

    def between(self, start: int, stop: int) -> Array:
        """(shuffle, person): a sign, or the row of the design that the person gets."""
        if self.every is not None:
            return self.every[start:stop]
        drawn = np.concatenate([self._run(number) for number in range(start // RUN, -(-stop // RUN))])
        return drawn[start % RUN :][: stop - start]

    def _run(self, number: int) -> Array:
        chance = np.random.default_rng([self.seed, number]).random((RUN, len(self.blocks)))
        if not number:
            chance[0] = np.arange(len(self.blocks)) / (2 * len(self.blocks))
        if self.flips:
            return np.where(chance[:, self.blocks] < 0.5, 1, -1)
        return np.argsort(chance + self.blocks, axis=1)

    def applied(self, basis: Array, start: int, stop: int) -> Array:
        """(shuffle, person, column). To shuffle the design is to shuffle the data the other way."""
        shuffles = self.between(start, stop)
        return np.asarray(shuffles[..., None] * basis if self.flips else basis[shuffles])


def _distinct(kinds: Array) -> int:
    counts = np.unique(kinds, return_counts=True)[1].tolist()
    return math.factorial(len(kinds)) // math.prod(map(math.factorial, counts))


def _arrangements(kinds: Array) -> Iterator[Array]:
    """One permutation for each distinct order of *kinds*."""
    members = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]

    def place(order: Array, free: list[int], rest: list[Array]) -> Iterator[Array]:
        if not rest:
            yield order.copy()
            return
        for chosen in itertools.combinations(free, len(rest[0])):
            order[list(chosen)] = rest[0]
            yield from place(order, sorted(set(free) - set(chosen)), rest[1:])

    yield np.arange(len(kinds))
    for order in place(np.empty(len(kinds), int), list(range(len(kinds))), members):
        if not np.array_equal(kinds[order], kinds):
            yield order
