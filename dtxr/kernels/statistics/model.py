"""The linear model, and its fit without the tested columns."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dtxr.kernels.jit import Array

#: A column of the orthonormal basis is lost, among the people who have an element, below this squared length.
LOST = 1e-9


@dataclass(frozen=True, eq=False)
class Model:
    """People stand in the order of their variance groups, and within those of their blocks."""

    basis: Array  # (person, column), orthonormal, with the tested columns last
    tested: int  # how many those are
    unit: float  # the last column's coefficient over that of the design's own last column
    blocks: Array  # int32, from 0. Each has a mean of its own, which needs no column. Empty for none
    groups: Array  # int32, from 0. Each has a variance of its own

    @classmethod
    def of(cls, design: Array, tested: int, blocks: Array | None, groups: Array) -> Self:
        blocks = np.empty(0, np.int32) if blocks is None else blocks.astype(np.int32)
        basis, triangle = np.linalg.qr(centred(design, blocks))
        basis = np.ascontiguousarray(basis * np.sign(np.diag(triangle)))
        return cls(basis, tested, abs(triangle[-1, -1]), blocks, groups.astype(np.int32))

    @property
    def group_slices(self) -> list[slice]:
        ends = np.cumsum(np.bincount(self.groups)).tolist()
        return [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]

    def reduced(self, values: Array) -> tuple[Array, Array]:
        """From (person, element) with NaN: the residuals of the nuisance columns, with 0; and the effect.

        That is the tested column's coefficient, or for several columns the partial η².
        """
        present = ~np.isnan(values)
        residuals = centred(np.where(present, values, 0), self.blocks, present)
        effect, whole, keep = (
            np.empty(values.shape[1]),
            present.all(axis=0),
            self.basis.shape[1] - self.tested,
        )

        complete = residuals[:, whole]
        products = self.basis.T @ complete
        residuals[:, whole] = complete - self.basis[:, :keep] @ products[:keep]
        effect[whole] = products[-1] if self.tested == 1 else (products[keep:] ** 2).sum(axis=0)

        # Gram–Schmidt among each element's own people.
        partial, has, done = residuals[:, ~whole], present[:, ~whole], list[Array]()
        explained = np.zeros(has.shape[1])
        for j, column in enumerate(self.basis.T):
            unit = centred(column[:, None] * has, self.blocks, has)
            for earlier in done:
                unit -= earlier * _dot(earlier, unit)
            length = np.sqrt(np.where((square := _dot(unit, unit)) > LOST, square, np.inf))
            done.append(unit / length)
            along = _dot(done[-1], partial)
            if j < keep:
                partial -= done[-1] * along
            else:
                explained += along / length if self.tested == 1 else along**2
        residuals[:, ~whole], effect[~whole] = partial, explained
        return residuals, effect / (
            self.unit if self.tested == 1 else _dot(residuals, residuals).clip(1e-300)
        )


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", a, b))


def block_sums(values: Array, blocks: Array) -> Array:
    """Along the first axis, for blocks that are numbered in order."""
    if not blocks[-1]:
        return np.asarray(values.sum(axis=0, dtype=float, keepdims=True))
    return np.asarray(np.add.reduceat(values, np.flatnonzero(np.diff(blocks, prepend=-1)), dtype=float))


def centred(values: Array, blocks: Array, present: Array | None = None) -> Array:
    """(person, …) less each block's mean over those present. The others' values are 0, and stay so."""
    if not len(blocks):
        return values
    present = np.ones((len(values), 1), bool) if present is None else present
    means = block_sums(values, blocks) / block_sums(present, blocks).clip(1)
    return np.asarray((values - (means[blocks] if blocks[-1] else means)) * present)
