"""The cells of a working grid that a pass visits, and how kernels read the fields on them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtxr.kernels.algebra import Matrix, Vector, shifted
from dtxr.kernels.formulas.channels import eight
from dtxr.kernels.jit import Array, inline, u64

#: How far apart, in a flat field, a cell's neighbours lie along z and along y.
Strides = tuple[int, int]
#: And along x.
ONE = u64(1)


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells of a working grid. None is on its border, so each has all its neighbours."""

    shape: tuple[int, ...]
    index: Array  # (n, 3)
    flat: Array  # (n,)

    @classmethod
    def of(cls, chosen: Array) -> "Cells":
        inner = np.zeros(chosen.shape, bool)
        inner[1:-1, 1:-1, 1:-1] = chosen[1:-1, 1:-1, 1:-1]
        flat = np.flatnonzero(inner)
        return cls(chosen.shape, np.stack(np.unravel_index(flat, chosen.shape), axis=1), flat.astype(u64))

    def __len__(self) -> int:
        return len(self.flat)

    @property
    def strides(self) -> Strides:
        return u64(self.shape[1] * self.shape[2]), u64(self.shape[2])

    def rows(self, field: Array, channels: int) -> Array:
        """A view (cell, channel) of a *field* (z, y, x, …) that must have so many *channels*."""
        rows = self._checked(field, field.shape[:3]).reshape(math.prod(self.shape), -1)
        if rows.shape[1] != channels:
            raise ValueError(f"This field of a registration must have {channels} channels.")
        return rows

    def parts(self, shift: Array) -> Array:
        """A view (3, cell) of a *shift* (3, z, y, x)."""
        return self._checked(shift, shift.shape[1:]).reshape(3, math.prod(self.shape))

    def _checked(self, field: Array, shape: tuple[int, ...]) -> Array:
        if shape != self.shape or not field.flags.c_contiguous:
            raise ValueError(
                f"The fields of a registration must all have the shape {self.shape}, in C order."
            )
        return field


@inline
def one_channel(flat: Array, at: int) -> float:
    return flat[u64(at)]


@inline
def eight_channels(flat: Array, at: int) -> Any:
    return eight(flat, at)


@inline
def _difference(shift: Array, at: int, stride: int) -> Vector:
    high, low = at + stride, at - stride
    return shift[0, high] - shift[0, low], shift[1, high] - shift[1, low], shift[2, high] - shift[2, low]


@inline
def differences_at(shift: Array, at: int, strides: Strides) -> Matrix:
    return (
        _difference(shift, at, strides[0]),
        _difference(shift, at, strides[1]),
        _difference(shift, at, ONE),
    )


@inline
def stretched(differences: Matrix) -> Matrix:
    """What the displacement makes of the three axes."""
    return (
        shifted((1.0, 0.0, 0.0), 0.5, differences[0]),
        shifted((0.0, 1.0, 0.0), 0.5, differences[1]),
        shifted((0.0, 0.0, 1.0), 0.5, differences[2]),
    )
