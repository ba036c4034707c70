"""A grid in a group's attributes, for results that have no coordinates to hold it."""

from typing import Any

import numpy as np

from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE


def grid_attrs(grid: Grid | None, prefix: str) -> dict[str, Any]:
    if grid is None:
        return {}
    parts = {
        "shape": list(grid.shape),
        "affine": grid.affine.ravel().tolist(),
        "source_axes": grid.source_axes,
        "source_codes": list(grid.source_codes),
        **{dim: grid.coords()[dim].values.tolist() for dim in SPACE},
    }
    return {f"{prefix}_{key}": value for key, value in parts.items()}


def popped_grid(attrs: dict[str, Any], prefix: str) -> Grid | None:
    """The grid, which is taken out of *attrs*. Older stores lack its coordinates and codes."""
    if f"{prefix}_affine" not in attrs:
        return None
    nz, ny, nx = attrs.pop(f"{prefix}_shape")
    sform, qform = attrs.pop(f"{prefix}_source_codes", (1, 1))
    axes = tuple(np.array(attrs.pop(f"{prefix}_{dim}")) for dim in SPACE if f"{prefix}_{dim}" in attrs)
    affine = np.reshape(attrs.pop(f"{prefix}_affine"), (4, 4))
    return Grid((nz, ny, nx), affine, attrs.pop(f"{prefix}_source_axes"), (sform, qform), axes)
