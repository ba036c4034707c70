"""The two ends of a warp: whether data lie where a transform starts, and the grid that they go to."""

import re
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from dtxr.model import checks
from dtxr.model.errors import GridError, ParameterError, warn
from dtxr.model.grid import TOLERANCE, Grid
from dtxr.model.history import steps_of
from dtxr.model.overlap import check_overlap
from dtxr.ops.registration.lazy import LazyTransform

#: The key of a target's name: in its encoding, and in the history of what was registered to it.
NAMED = "named"
_MOST_VOXELS = 2**31 - 1
_OF_A_SCAN = re.compile(r": register\(.*using='(tensor|fa|dwi)'")
_INVERSE = "To go the other way, pass transform.inverse; or if this is an inverse, the transform itself."


def check_start(data: Grid, transform: LazyTransform, what: str = "the data", advice: str = _INVERSE) -> None:
    """Refuse data that are plainly not in the space that the transform starts from."""
    source, target = transform.source, transform.target
    if source is not None and data.matches(source):
        return
    if source is not None and target is not None:
        ends = f"It starts from {source.describe()}, and leads to {target.describe()}. {advice}"
        if data.matches(target):
            raise GridError(f"The transform leads to the grid that {what} are on already. {ends}")
        if _is_cut_from(data, target) and not _is_cut_from(data, source):
            warn(f"The transform seems to lead to the space that {what} are in already. {ends}")
            return
    if source is not None:
        check_overlap(source, data, "The transform's source", what, advice=advice)


def check_owner(ds: xr.Dataset | xr.DataArray, transform: LazyTransform) -> None:
    """Doubt a scan's transform on another scan. Heads lie alike in a scanner, so their grids overlap."""
    last = str(transform.attrs.get("history", "")).rpartition("\n")[2]
    if transform.source is None or not _OF_A_SCAN.search(last) or not isinstance(ds, xr.Dataset):
        return
    data, source = Grid.of(ds), transform.source
    if {"tensor", "dwi"} & set(ds) and not any(_is_cut_from(*g) for g in ((data, source), (source, data))):
        warn(
            f"The transform was found for a scan with {source.describe()}, but this one has "
            f"{data.describe()}. It holds only if that is the same head, which has not moved."
        )


def name_of(target: Any) -> str | None:
    """What a history calls a target: how it was built, or else its file, as far as either is known."""
    steps, scans = steps_of(str(target.attrs.get("history", ""))), target.attrs.get("scans")
    if steps and steps[0].name == "template" and scans is not None:
        return f"<built from {len(scans)} scans>"
    return cast("str | None", target.encoding.get(NAMED))


def led_to(transform: LazyTransform) -> dict[str, str]:
    """The name of its target as a parameter for a history, if `register` recorded one."""
    steps = steps_of(str(transform.attrs.get("history", "")))
    name = steps[-1].value(NAMED) if steps and steps[-1].name == "register" else ""
    return {NAMED: name} if name else {}


def _is_cut_from(part: Grid, whole: Grid) -> bool:
    """Whether it is a crop of the other grid, or the same box in voxels of another size."""
    if not np.allclose(part.direction, whole.direction, atol=1e-3):
        return False
    last = np.array(part.shape[::-1]) - 1
    centres = whole.to_index(part.to_world([0 * last, last]))
    inside = (centres > -0.5).all() and (centres < np.array(whole.shape[::-1]) - 0.5).all()
    if inside and np.abs(centres - centres.round()).max() <= TOLERANCE:
        return True
    faces = np.sort(whole.to_index(part.to_world([0 * last - 0.5, last + 0.5])), axis=0) + 0.5
    slack = np.maximum(part.spacing / whole.spacing, 1)
    return bool((np.abs(faces - [(0, 0, 0), whole.shape[::-1]]) <= slack).all())


def destination(default: Grid | None, like: Any, spacing: Any, what: str) -> Grid | None:
    """The grid of *like*, which must meet *default*, or else that one; in voxels of *spacing*, if given."""
    grid = default
    if like is not None:
        if not isinstance(like, xr.Dataset | xr.DataArray):
            raise ParameterError(
                f"like must be a dataset, a DataArray or an image file, not {like!r:.60}. "
                "For a voxel size, pass spacing=."
            )
        grid = Grid.of(like)
        if default is not None:
            advice = "It must lie in the same world space. To reach another, register the two, and warp."
            check_overlap(grid, default, "like", what, advice=advice)
    return grid if spacing is None or grid is None else _respaced(grid, spacing)


def _respaced(grid: Grid, spacing: Any) -> Grid:
    """The same axes and centre, and as few voxels as cover the box."""
    sizes = np.array([checks.positive("spacing", size) for size in checks.per_axis("spacing", spacing)])
    if np.allclose(sizes, grid.spacing, rtol=1e-5, atol=0):
        return grid
    old = np.array(grid.shape[::-1])
    counts = np.ceil(old * grid.spacing / sizes - TOLERANCE).clip(1)
    if counts.prod() > _MOST_VOXELS:
        raise GridError(f"spacing={spacing!r} gives {counts.prod():.3g} voxels. It is in millimetres.")
    affine = grid.affine.copy()
    affine[:3, :3] *= sizes / grid.spacing
    affine[:3, 3] = grid.to_world((old - 1) / 2) - affine[:3, :3] @ ((counts - 1) / 2)
    x, y, z = counts.astype(int).tolist()
    return replace(grid, shape=(z, y, x), affine=affine, axes=())
