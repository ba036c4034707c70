"""Streamlines in another space."""

from dataclasses import replace

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import warn
from dtxr.model.streamlines import Streamlines
from dtxr.ops.registration.lazy import LazyTransform, Solution
from dtxr.ops.registration.spaces import check_start
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.volumes import check_meets

#: As many columns as a position, a direction or a tensor has.
_POINTING = (3, 6, 9)


def warp(lines: LazyStreamlines, transform: LazyTransform) -> LazyStreamlines:
    grid = transform.grid_for("warp")
    if lines.grid is not None:
        check_start(lines.grid, transform, "the streamlines")
    elif transform.source is not None:
        check_meets(lines, transform.source, "The transform's source")
    moved = replace(lines.then(_warped, transform.box), grid=grid, maps=None)
    return moved.noting("warp", transform=transform.model)


def _is_stale(name: str, values: Array) -> bool:
    return "length" in name.lower() or int(np.prod(values.shape[1:])) in _POINTING


def _warped(part: Streamlines, solution: Solution) -> Streamlines:
    if stale := [column.name for column in part.data() if _is_stale(column.name, column.values)]:
        warn(f"warp() dropped {checks.listed(stale)}: lengths, positions and directions of the old space.")
    points = np.ascontiguousarray(solution.forward(part.points.T).T, part.points.dtype)
    moved = replace(
        part,
        points=points,
        point_data={name: v for name, v in part.point_data.items() if not _is_stale(name, v)},
        line_data={name: v for name, v in part.line_data.items() if not _is_stale(name, v)},
    )
    lost = np.flatnonzero(~np.isfinite(points).all(axis=1) & np.isfinite(part.points).all(axis=1))
    if not len(lost):
        return moved
    warn(
        "warp() dropped streamlines that pass where the transform folds, and so have no place in the target."
    )
    return moved.take(~np.isin(np.arange(len(part)), np.searchsorted(part.offsets, lost, "right") - 1))
