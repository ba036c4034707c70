"""Where voxels are: the grid, and how it is kept in a dataset's coordinates."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from nibabel import orientations
from numpy.typing import ArrayLike

from dtxr.kernels.jit import Array
from dtxr.kernels.rotations import nearest_orthogonal
from dtxr.model.errors import GridError
from dtxr.model.frame import frame_coordinate, frame_of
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
    #: The coordinates z, y, x that it was read from. xarray aligns only those that agree to the last bit.
    axes: tuple[Array, ...] = ()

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
        if any(dim not in obj.coords for dim in SPACE):
            raise GridError(
                "The voxels' positions are unknown: the coordinates x, y or z are missing. "
                "Open the data with dtxr, and do not drop those coordinates."
            )
        attrs = frame_of(obj)
        direction = np.reshape(attrs["direction"], (3, 3))
        x, y, z = axes = [_axis(obj, dim) for dim in "xyz"]
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = direction * _steps(axes, attrs), direction @ [x[0], y[0], z[0]]
        sform, qform = attrs["source_codes"]
        return cls(
            (len(z), len(y), len(x)), affine, attrs["source_axes"], (int(sform), int(qform)), (z, y, x)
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
    def zyx_affine(self) -> Array:
        """Index (z, y, x) → world, as kernels take it."""
        return np.asarray(self.affine[:, [2, 1, 0, 3]])

    @property
    def diagonal(self) -> float:
        return float(np.linalg.norm(self.spacing * self.shape[::-1]))

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def coords(self) -> dict[str, xr.Variable]:
        """The coordinates z, y, x and grid."""
        local = np.linalg.solve(self.direction, self.affine[:3])
        axes = self.axes or [
            local[i, 3] + local[i, i] * np.arange(n) for i, n in zip((2, 1, 0), self.shape, strict=True)
        ]
        coords = {
            dim: xr.Variable(dim, values, {"long_name": dim, "units": "mm"})
            for dim, values in zip(SPACE, axes, strict=True)
        }
        attrs = {
            "long_name": "world RAS+ = direction · (x, y, z)",
            "direction": self.direction.ravel().tolist(),
            "spacing": self.spacing.tolist(),
            "origin": local[:, 3].tolist(),
            "source_axes": self.source_axes,
            "source_codes": list(self.source_codes),
        }
        return {**coords, "grid": frame_coordinate(attrs)}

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
        """The orthogonal matrix that takes a vector from the frame *name* (one of `FRAMES`) to the world.

        Sheared voxel axes give the nearest such matrix, as in MRtrix3, so that lengths and angles are kept.
        """
        if name == "world":
            return np.eye(3)
        axes = nearest_orthogonal(self.source_affine[:3, :3])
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


def _axis(obj: xr.Dataset | xr.DataArray, dim: str) -> Array:
    """The values of one coordinate, if they are evenly spaced."""
    coordinate = obj.coords[dim].variable
    if coordinate.dims not in ((), (dim,)) or coordinate.size == 0 or coordinate.dtype.kind not in "iuf":
        raise GridError(
            f"The selection leaves no regular {dim} axis. Select ranges; sel() takes millimetres."
        )
    values = np.atleast_1d(coordinate.values).astype(float)
    steps = np.diff(values)
    if not np.isfinite(values).all() or (len(steps) and not np.ptp(steps) < 2e-3 * abs(steps.mean())):
        check_not_doubled(obj)
        raise GridError(
            f"The {dim} coordinates are unevenly spaced, so the voxels form no grid. "
            "Select with slices, or join only data that share one grid."
        )
    return values


def _steps(axes: list[Array], attrs: Mapping[str, Any]) -> Array:
    """The step along x, y and z. An axis of one voxel has the size that the attributes record.

    They know nothing of ``coarsen``. But where the other two axes show that blocks of voxels were averaged,
    and a lone slice lies in the middle of just such a block, it is as thick as they are.
    """
    recorded = np.array(attrs["spacing"], float)
    steps = np.array(
        [(v[-1] - v[0]) / (len(v) - 1) if len(v) > 1 else s for v, s in zip(axes, recorded, strict=True)]
    )
    lone = np.array([len(values) == 1 for values in axes])
    factors = np.abs(steps / recorded)[~lone]
    if lone.sum() == 1 and "origin" in attrs and (k := round(factors[0])) > 1 and np.allclose(factors, k):
        blocks = ((np.array([values[0] for values in axes]) - attrs["origin"]) / recorded - (k - 1) / 2) / k
        if np.allclose(blocks, blocks.round(), atol=1e-3):
            steps[lone] *= k
    return steps


def check_not_doubled(obj: xr.Dataset | xr.DataArray) -> None:
    """Refuse what xarray makes of two grids that differ by header rounding: every slice twice, half empty."""
    for dim in SPACE:
        if obj.sizes.get(dim, 0) > 2 and dim in obj.indexes and obj.indexes[dim].dtype.kind == "f":
            steps = np.sort(np.diff(np.unique(obj.indexes[dim].to_numpy())))
            if len(steps) and steps[0] < 1e-3 * steps[len(steps) * 3 // 4]:
                raise GridError(
                    f"Some {dim} coordinates differ by only {steps.min():.2g} mm: data were joined whose "
                    "headers are rounded differently. Open the second with like= the first, pass all runs "
                    "to one open_dwi(), or give xarray join='override'."
                )
