"""Where voxels are: the grid, and how it is kept in a dataset's coordinates."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from nibabel import orientations
from numpy.typing import ArrayLike

from dtxr.kernels.jit import Array
from dtxr.model.errors import GridError
from dtxr.model.variables import SPACE

#: Two grids are one if no voxel centre differs by more than this share of a voxel: header rounding.
TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Grid:
    """A box of voxels in world RAS+ millimetres."""

    shape: tuple[int, int, int]  # along z, y, x
    affine: Array  # index (x, y, z) → world
    source_axes: str = "RAS"  # the way the source file's three axes point
    source_codes: tuple[int, int] = (1, 1)  # its NIfTI sform and qform codes

    @classmethod
    def from_source(cls, shape: ArrayLike, affine: ArrayLike, name: str = "The affine") -> Self:
        """The grid of an image stored as (i, j, k), permuted and flipped to lie closest to RAS."""
        affine = checked_affine(affine, name)
        ornt, shape = orientations.io_orientation(affine), np.asarray(shape, np.int64)
        x, y, z = shape[np.argsort(ornt[:, 0])].tolist()
        axes = "".join(orientations.ornt2axcodes(ornt))
        return cls((z, y, x), affine @ orientations.inv_ornt_aff(ornt, shape), axes)

    @classmethod
    def of(cls, obj: xr.Dataset | xr.DataArray) -> Self:
        """The grid that the coordinates describe now, after any selection."""
        attrs = obj.coords["grid"].attrs if "grid" in obj.coords else {}
        if "direction" not in attrs or any(dim not in obj.coords for dim in SPACE):
            raise GridError(
                "The voxels' positions are unknown: the coordinates x, y, z or grid are missing. "
                "Open the data with dtxr, and do not drop those coordinates."
            )
        direction = np.reshape(attrs["direction"], (3, 3))
        start, step, count = np.array(
            [_axis(obj, dim, s) for dim, s in zip("xyz", attrs["spacing"], strict=True)]
        ).T
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = direction * step, direction @ start
        sform, qform = attrs["source_codes"]
        return cls(
            (int(count[2]), int(count[1]), int(count[0])),
            affine,
            attrs["source_axes"],
            (int(sform), int(qform)),
        )

    @property
    def spacing(self) -> Array:
        """Voxel sizes along x, y, z."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def direction(self) -> Array:
        """R: the unit voxel axes as columns, each pointing the way that its coordinate grows."""
        unit = self.affine[:3, :3] / self.spacing
        return np.asarray(unit * np.where(np.diag(unit) < 0, -1, 1))

    @property
    def diagonal(self) -> float:
        return float(np.linalg.norm(self.spacing * self.shape[::-1]))

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def coords(self) -> dict[str, xr.Variable]:
        """The coordinates z, y, x and grid."""
        local = np.linalg.solve(self.direction, self.affine[:3])
        coords = {
            dim: xr.Variable(dim, local[i, 3] + local[i, i] * np.arange(n), {"long_name": dim, "units": "mm"})
            for dim, i, n in zip(SPACE, (2, 1, 0), self.shape, strict=True)
        }
        attrs = {
            "long_name": "world RAS+ = direction · (x, y, z)",
            "direction": self.direction.ravel().tolist(),
            "spacing": self.spacing.tolist(),
            "source_axes": self.source_axes,
            "source_codes": list(self.source_codes),
        }
        return {**coords, "grid": xr.Variable((), 0, attrs)}

    def to_world(self, index: ArrayLike) -> Array:
        """World points of indices (…, 3) in the order x, y, z."""
        return _applied(self.affine, index)

    def to_index(self, points: ArrayLike) -> Array:
        return _applied(np.linalg.inv(self.affine), points)

    def matches(self, other: "Grid") -> bool:
        """Whether both have the same voxels, but for header rounding."""
        if self.shape != other.shape:
            return False
        corners = np.array(list(itertools.product(*((0, n - 1) for n in self.shape[::-1]))))
        return bool(np.abs(self.to_index(other.to_world(corners)) - corners).max() <= TOLERANCE)

    def describe(self) -> str:
        shape, spacing = "×".join(map(str, self.shape[::-1])), "×".join(f"{s:.4g}" for s in self.spacing)
        centre = ", ".join(
            f"{c:.5g}" for c in self.to_world((np.array(self.shape[::-1]) - 1) / 2).round(3) + 0
        )
        tilt = np.degrees(np.arccos(min(1, np.diag(self.direction).min())))
        return f"{shape} voxels of {spacing} mm, centred on ({centre})" + (
            f", tilted {tilt:.1f}°" if tilt > 0.05 else ""
        )

    def with_codes(self, codes: tuple[int, int]) -> Self:
        return replace(self, source_codes=codes)

    # The source file's own axis order.

    @property
    def _to_source(self) -> Array:
        now = np.column_stack([np.arange(3), np.where(np.diag(self.affine)[:3] < 0, -1, 1)])
        return np.asarray(
            orientations.ornt_transform(now, orientations.axcodes2ornt(tuple(self.source_axes)))
        )

    @property
    def source_dims(self) -> tuple[str, ...]:
        """The dimensions that the source's axes i, j, k became."""
        return tuple("xxyyzz"["LRPAIS".index(code)] for code in self.source_axes)

    @property
    def source_affine(self) -> Array:
        return np.asarray(self.affine @ orientations.inv_ornt_aff(self._to_source, self.shape[::-1]))

    def to_source(self, array: Array) -> Array:
        """A view of (…, z, y, x) as (i, j, k, …), as the source stores it."""
        return np.asarray(
            orientations.apply_orientation(np.moveaxis(array, (-1, -2, -3), (0, 1, 2)), self._to_source)
        )

    def from_source_order(self, array: Any) -> Any:
        """A view of (i, j, k, …) as (…, z, y, x); for NumPy and Dask arrays."""
        flipped = array[tuple(slice(None, None, -1 if code in "LPI" else 1) for code in self.source_axes)]
        return flipped.transpose(*range(3, array.ndim), *(self.source_dims.index(dim) for dim in SPACE))

    def frame(self, name: str) -> Array:
        """The matrix that takes a vector from the frame *name* (one of `FRAMES`) to the world."""
        if name == "world":
            return np.eye(3)
        axes = self.source_affine[:3, :3]
        axes = axes / np.linalg.norm(axes, axis=0)
        return np.asarray(axes * [-1, 1, 1] if name == "fsl" and np.linalg.det(axes) > 0 else axes)


#: FSL's voxel axes (the first is mirrored on a positive determinant), plain voxel axes, and RAS+.
FRAMES = ("fsl", "voxel", "world")


def checked_affine(affine: ArrayLike, name: str) -> Array:
    matrix = np.array(affine, float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
        raise GridError(f"{name} must be a finite 4×4 matrix from voxel indices to world millimetres.")
    sizes = np.linalg.norm(matrix[:3, :3], axis=0)
    if not sizes.all() or abs(np.linalg.det(matrix[:3, :3] / sizes)) < 1e-3:
        raise GridError(
            f"{name} is singular: its voxel axes {matrix[:3, :3].T.round(4).tolist()} span no volume."
        )
    matrix[3] = 0, 0, 0, 1
    return matrix


def _applied(affine: Array, points: ArrayLike) -> Array:
    """Without BLAS, whose threads would compete with Dask's."""
    return np.asarray(np.einsum("ij,...j->...i", affine[:3, :3], np.asarray(points, float)) + affine[:3, 3])


def _axis(obj: xr.Dataset | xr.DataArray, dim: str, spacing: float) -> tuple[float, float, int]:
    """The first value, the step and the length of one coordinate."""
    coordinate = obj.coords[dim].variable
    values = np.atleast_1d(coordinate.values).astype(float)
    if coordinate.dims not in ((), (dim,)) or len(values) == 0:
        raise GridError(
            f"The selection leaves no regular {dim} axis. Select ranges; sel() takes millimetres."
        )
    if len(values) == 1:
        return values[0], spacing, 1
    step = (values[-1] - values[0]) / (len(values) - 1)
    if step == 0 or not np.abs(np.diff(values) - step).max() <= 1e-3 * abs(step):
        raise GridError(
            f"The {dim} coordinates are unevenly spaced, so the voxels form no grid. "
            "Select with slices, or join only data that share one grid."
        )
    return values[0], step, len(values)
