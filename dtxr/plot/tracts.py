"""A still picture of streamlines, which needs no GPU or display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from dtxr.model import checks
from dtxr.model.errors import ParameterError, warn
from dtxr.model.grid import Grid
from dtxr.model.regions import MapLike
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.plot import canvas
from dtxr.plot.layers import VIEWS, Lines, Plane, add_to_title, plane_of
from dtxr.plot.sections import PLANES
from dtxr.plot.strands import strands


def plot(
    lines: LazyStreamlines,
    color: MapLike = "direction",
    *,
    view: str | Sequence[str] = ("axial", "coronal", "sagittal"),
    opacity: MapLike | None = None,
    cmap: Any = "viridis",
    max_lines: int = 3_000,
    ax: Any = None,
) -> Any:
    """Draw the streamlines with matplotlib, projected along the world axes.

    On axes that show a slice, before or after, they are projected onto that slice, however it is tilted.

    Parameters
    ----------
    color
        ``"direction"``, ``"label"``, the name of data on the streamlines, a measure of the tensors that
        were tracked such as ``"fa"``, or a map.
    view
        One or more of ``"axial"`` (from above), ``"coronal"`` (from behind) and ``"sagittal"``
        (from the right). Over slices, by default theirs.
    opacity
        Values from 0 to 1, named like *color*, as in ``"cl"``.
    cmap
        The colour map for values.
    max_lines
        More are thinned at random, and the title says so.
    ax
        Matplotlib axes to draw on, one a view.
    """
    views = _views(view, ax)
    drawn = strands(lines, color, opacity, cmap, max_lines)
    points = drawn.lines.points
    starts = np.delete(np.arange(len(points)), drawn.lines.offsets[1:] - 1)
    segments = points[np.column_stack([starts, starts + 1])]
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else (-np.ones(3), np.ones(3))
    centre, half = (low + high) / 2, (high - low) / 2 + 0.08 * (high - low).max()
    planes = [["xyz".index(dim) for dim in PLANES[VIEWS[name][0]][1:]] for name in views]
    tall = max(half[up] for _, up in planes)
    axes = canvas.axes_for(ax, [half[right] / tall for right, _ in planes])
    beneath = [_slice_on(panel, name, lines.grid) for panel, name in zip(axes, views, strict=True)]
    style = {
        "lw": np.clip(25 / np.sqrt(len(drawn.lines) + 1), 0.45, 1.5),
        "capstyle": "round",
        "rasterized": True,
    }
    for panel, name, (right, up), plane in zip(axes, views, planes, beneath, strict=True):
        note = drawn.note if panel is axes[len(axes) // 2] else ""
        collection = Lines(segments, drawn.colors[starts], note, **style)
        collection.follow(plane or Plane(name, np.eye(3)))
        panel.add_collection(collection, autolim=False)
        if plane is not None:
            add_to_title(panel, note)
            continue
        limits = (
            centre[right] - half[right],
            centre[right] + half[right],
            centre[up] - tall,
            centre[up] + tall,
        )
        canvas.anatomical(panel, ("xyz"[right], "xyz"[up]), limits, f"{name}: {note}" if note else name)
    if drawn.key is None:
        canvas.colorbar(axes, drawn.scale, drawn.scale_label)
    else:
        canvas.key(axes[len(axes) // 2], drawn.key)
    return canvas.result(axes)


def _views(view: str | Sequence[str], ax: Any) -> list[str]:
    """Those asked for; by default those of the slices that the axes show."""
    planes = [plane_of(one) for one in np.ravel(np.asarray(ax, object)) if isinstance(one, Axes)]
    shown = [plane.view for plane in planes if plane is not None]
    if "mosaic" in shown:
        raise ParameterError(
            "Streamlines cannot be drawn over a mosaic. Draw one slice, with plot.slices(z=...)."
        )
    if isinstance(view, tuple) and view == tuple(VIEWS) and shown and len(shown) == len(planes):
        return shown
    return checks.choices("view", view, VIEWS)


def _slice_on(ax: Any, view: str, grid: Grid | None) -> Plane | None:
    plane = plane_of(ax)
    if plane is not None and plane.view != view:
        raise ParameterError(
            f"These axes show a slice in the {plane.view} plane, not the {view} one. "
            f"Pass view={plane.view!r}, or leave view= out."
        )
    foreign = plane is None and (ax.images or any(isinstance(c, QuadMesh) for c in ax.collections))
    if foreign and grid is not None and not np.allclose(grid.direction, np.eye(3), atol=2e-3):
        warn(
            "The scan is oblique, and these axes hold an image that dtxr did not draw. The streamlines are "
            "in world millimetres, so they miss an image in the scan's coordinates. Draw it with "
            ".dti.plot.slices() instead."
        )
    return plane
