"""Warps as images: a vector for each voxel of the target, which says where in the source to look."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from dtxr.io.formats.header import Header
from dtxr.io.voxels import in_memory
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.pointmaps import PointMap, applied
from dtxr.model.errors import FileError, warn
from dtxr.model.grid import Grid
from dtxr.model.overlap import check_overlap
from dtxr.ops.registration.lazy import LazyTransform, Solution

NIFTI = (".nii", ".nii.gz")


def value_shape(header: Header) -> tuple[int, ...]:
    """The lengths of the axes besides those of space, as they are stored."""
    return tuple(n for axis, n in enumerate(header.voxels.shape) if axis not in header.spatial_axes)


def described(header: Header) -> str:
    sizes = [header.voxels.shape[axis] for axis in header.spatial_axes]
    values = value_shape(header)
    return f"{header.path} has the shape {'×'.join(map(str, [*sizes, *(values if values != (1,) else ())]))}"


def read_values(header: Header) -> Array:
    """(z, y, x, …), in an array of its own."""
    stored = np.moveaxis(in_memory(header.voxels).T, header.spatial_axes, (0, 1, 2))
    values = np.moveaxis(header.grid.from_source_order(stored), (-3, -2, -1), (0, 1, 2))
    values = np.array(values, np.float32, order="C")
    return values * header.voxels.slope + header.voxels.intercept if header.voxels.is_scaled else values


def on_voxels(grid: Grid, func: Callable[[Array], Array]) -> Array:
    """*func* of the voxels' world points (3, n), a plane at a time, as (z, y, x, 3)."""
    out, index = np.empty((*grid.shape, 3), np.float32), np.indices((1, *grid.shape[1:])).reshape(3, -1)
    for z, plane in enumerate(out):
        plane[...] = func(applied(grid.zyx_affine, index + np.c_[[z, 0, 0]])).T.reshape(plane.shape)
    return out


def stretches(positions: Array, grid: Grid) -> Array:
    """How much the field stretches its grid as a whole, along its principal axes. A lone slice has two."""
    step = max(min(grid.shape) // 16, 1)
    some, columns = positions[::step, ::step, ::step], []
    for axis, size in enumerate(grid.spacing[::-1]):
        with np.errstate(invalid="ignore"):
            steps = np.diff(some, axis=axis).reshape(-1, 3)
        if len(steps := steps[np.isfinite(steps).all(axis=1)]):
            columns.append(steps.mean(axis=0, dtype=float) / (step * size))
    return np.linalg.svd(columns, compute_uv=False) if columns else np.ones(1)


def through(positions: Array, header: Header) -> PointMap:
    if not np.isfinite(positions).all(axis=-1).any():
        raise FileError(f"{header.path} has no finite vector. The registration that wrote it failed.")
    return PointMap.through(positions, header.grid.zyx_affine)


def by_field(positions: Array, header: Header, source: Grid | None, target: Grid | None) -> LazyTransform:
    """The transform under which each voxel of the file shows the source at its position."""
    if target is not None:
        check_overlap(header.grid, target, str(header.path))
    solution = Solution(through(positions, header).inverse)
    return LazyTransform.of(solution, "nonlinear", source, target or header.grid, {})


def warn_of_gaps(vectors: Array, file: Path, remedy: str) -> Array:
    """Where the vectors to be saved are known."""
    known = np.asarray(np.isfinite(vectors).all(axis=-1))
    if not known.any():
        raise FileError(f"{file} was not written: the transform leads to no voxel of its target.")
    if not known.all():
        warn(f"{file}: the transform folds, and has no inverse in {(~known).sum():,} voxel(s). {remedy}")
    return known
