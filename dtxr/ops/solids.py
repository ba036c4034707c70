"""Spheres and boxes on a grid."""

from typing import Any

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model.errors import GridError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.regions import Box, Sphere
from dtxr.model.variables import SPACE


def are_solids(value: Any) -> bool:
    """Whether it is a sphere or a box, or a list of them."""
    listed = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(item, Sphere | Box) for item in listed)


def bounds(solid: Sphere | Box) -> tuple[Array, Array]:
    if isinstance(solid, Sphere):
        return np.subtract(solid.center, solid.radius), np.add(solid.center, solid.radius)
    return np.array(solid.lower), np.array(solid.upper)


def contains(solid: Sphere | Box, points: Array) -> Array:
    if isinstance(solid, Sphere):
        return np.asarray(np.linalg.norm(points - solid.center, axis=1) <= solid.radius)
    return np.asarray(((points >= solid.lower) & (points <= solid.upper)).all(axis=1))


def voxels_around(solid: Sphere | Box, grid: Grid) -> Array:
    """The indices x, y, z of all voxels that the solid may touch."""
    lower, upper = bounds(solid)
    corners = grid.to_index(np.where(np.indices((2, 2, 2)).reshape(3, -1).T, upper, lower))
    first = np.clip(np.floor(corners.min(axis=0)), 0, grid.shape[::-1]).astype(int)
    stop = np.clip(np.ceil(corners.max(axis=0)) + 1, 0, grid.shape[::-1]).astype(int)
    return np.asarray(np.argwhere(np.ones((stop - first)[::-1], bool))[:, ::-1] + first)


def in_grid(grid: Grid, points: Array) -> Array:
    index = grid.to_index(points)
    return np.asarray(((index >= -0.5) & (index < np.array(grid.shape[::-1]) - 0.5)).all(axis=-1))


def as_map(solids: Any, grid: Grid, name: str) -> xr.DataArray:
    """One solid as the voxels whose centres it holds; a list of them as labels from 1."""
    several = isinstance(solids, list | tuple)
    labels = np.zeros(grid.shape, np.int32 if several else bool)
    for label, solid in enumerate(solids if several else [solids], 1):
        where = tuple(_voxels_in(solid, grid, name).T[::-1])
        if labels[where].any():
            raise ParameterError(
                f"{name}: regions {labels[where].max()} and {label} overlap, and a voxel has one label. "
                "Make them smaller, or pass one at a time."
            )
        labels[where] = label
    return xr.DataArray(labels, grid.coords(), SPACE, "regions" if several else type(solids).__name__.lower())


def _voxels_in(solid: Sphere | Box, grid: Grid, name: str) -> Array:
    voxels, centre = voxels_around(solid, grid), np.mean(bounds(solid), axis=0)[None]
    if len(inside := voxels[contains(solid, grid.to_world(voxels))]):
        return np.asarray(inside)
    if not in_grid(grid, centre).all():
        raise GridError(
            f"{name}: {solid} lies outside the grid, which has {grid.describe()}. "
            "Its numbers are world millimetres, not indices."
        )
    return np.floor(grid.to_index(centre) + 0.5).astype(int)  # a region smaller than a voxel
