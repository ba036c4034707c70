"""What every format's reader returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

import dask.array as da
import numpy as np
from isal import igzip

from dtxr.io.voxels import Voxels, lazy_array
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import FileError
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE

ChunksLike: TypeAlias = Literal["auto"] | int | Mapping[str, int] | None

_CHUNK_BYTES = 24 * 2**20


@dataclass(frozen=True, eq=False)
class Header:
    path: Path
    voxels: Voxels
    affine: Array  # (i, j, k) → world RAS+ mm
    spatial_axes: tuple[int, ...] = (0, 1, 2)  # which stored axes are i, j, k
    volumes_reversed: bool = False
    codes: tuple[int, int] = (1, 1)
    gradients: tuple[Array, Array] | None = None  # b-values, and vectors in world axes
    description: str = ""
    tensor_convention: str | None = None  # if the file says that it holds tensors
    measurement_frame: Array | None = None  # takes the file's vectors to world axes
    skipped: tuple[int, ...] = ()  # the volumes that the file marks to be left out
    #: For each volume, the unit vector in world axes along which the phase encoding runs (BIDS's "j" is
    #: towards a higher index); and the total readout times in seconds, NaN where none is given.
    phase_encoding: tuple[Array, Array] | None = None
    named_axes: Array | None = None  # the steps of what the file calls i, j, k, if not the affine's

    @cached_property
    def grid(self) -> Grid:
        shape = [self.voxels.shape[axis] for axis in self.spatial_axes]
        return Grid.from_source(shape, self.affine, f"The affine of {self.path}").with_codes(self.codes)

    @property
    def _other_axes(self) -> list[int]:
        return [axis for axis in range(len(self.voxels.shape)) if axis not in self.spatial_axes]

    @property
    def n_volumes(self) -> int:
        return math.prod(self.voxels.shape[axis] for axis in self._other_axes)

    def array(self, dtype: Any, chunks: ChunksLike = "auto", volumes: Array | None = None) -> da.Array:
        """The voxels as (volume, z, y, x).

        By default a chunk is a slab of all volumes, as they lie in the file.
        """
        grid, count = self.grid, self.n_volumes
        volume_axis = max(self._other_axes, key=lambda axis: self.voxels.shape[axis])
        if self.voxels.shape[volume_axis] != count:
            shape = "×".join(map(str, self.voxels.shape))
            raise FileError(
                f"{self.path} has the shape {shape}: more than one axis besides the three of space."
            )
        order = np.arange(count)[:: -1 if self.volumes_reversed else 1]
        axes, indices = [volume_axis], [order if volumes is None else order[volumes]]
        for dim, length in zip(SPACE, grid.shape, strict=True):
            source = grid.source_dims.index(dim)
            axes.append(self.spatial_axes[source])
            indices.append(np.arange(length)[:: -1 if grid.source_axes[source] in "LPI" else 1])
        return lazy_array(self.voxels, axes, indices, chunk_sizes(grid, len(indices[0]), chunks), dtype)


def chunk_sizes(grid: Grid, volumes: int, chunks: ChunksLike) -> list[int]:
    """The chunk's size along volume, z, y and x."""
    whole = {"volume": volumes, **dict(zip(SPACE, grid.shape, strict=True))}
    if chunks is None or chunks == "auto":
        slow, slice_bytes = (
            grid.source_dims[2],
            4 * volumes * math.prod(grid.shape) // whole[grid.source_dims[2]],
        )
        pairs = math.ceil(whole[slow] * slice_bytes / _CHUNK_BYTES / 2)  # an even number shares out well
        small = whole[slow] * slice_bytes < _CHUNK_BYTES / 8
        chunks = {slow: whole[slow] if small else math.ceil(whole[slow] / (2 * pairs))}
    elif not isinstance(chunks, Mapping):
        chunks = dict.fromkeys(SPACE, chunks)
    asked = {checks.choice("dimension in chunks", dim, whole): n for dim, n in chunks.items()}
    return [
        n if asked.get(dim, -1) == -1 else checks.integer("chunks", asked[dim], 1) for dim, n in whole.items()
    ]


def opened(path: Path) -> tuple[IO[bytes], bool]:
    """The file's bytes, inflated if they are gzip whatever the name says; and whether they are."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return (igzip.open(path, "rb") if zipped else path.open("rb")), zipped
