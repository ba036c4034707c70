"""A still picture of streamlines, which needs no GPU or display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from dtxr.model import checks
from dtxr.model.regions import MapLike
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.plot import canvas
from dtxr.plot.sections import PLANES
from dtxr.plot.strands import strands

#: The axis that each view looks along, and the side that it looks from: above, behind, and the right.
_VIEWS = {"axial": ("z", 1), "coronal": ("y", -1), "sagittal": ("x", 1)}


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

    Parameters
    ----------
    color
        ``"direction"``, ``"label"``, the name of data on the streamlines, a measure of the tensors that
        were tracked such as ``"fa"``, or a map.
    view
        One or more of ``"axial"`` (from above), ``"coronal"`` (from behind) and ``"sagittal"``
        (from the right).
    opacity
        Values from 0 to 1, named like *color*, as in ``"cl"``.
    cmap
        The colour map for values.
    max_lines
        More are thinned at random, and the title says so.
    ax
        Matplotlib axes to draw on, one a view.
    """
    views = checks.choices("view", view, _VIEWS)
    drawn = strands(lines, color, opacity, cmap, max_lines)
    points = drawn.lines.points
    starts = np.delete(np.arange(len(points)), drawn.lines.offsets[1:] - 1)
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else (-np.ones(3), np.ones(3))
    centre, half = (low + high) / 2, (high - low) / 2 + 0.08 * (high - low).max()
    planes = [["xyz".index(dim) for dim in PLANES[_VIEWS[name][0]][1:]] for name in views]
    tall = max(half[up] for _, up in planes)
    axes = canvas.axes_for(ax, [half[right] / tall for right, _ in planes])
    for panel, name, (right, up) in zip(axes, views, planes, strict=True):
        nearness = _VIEWS[name][1] * (points - centre)[starts, 3 - right - up] / half[3 - right - up]
        order = np.argsort(nearness)
        colors = drawn.colors[starts[order]]
        colors[:, :3] *= (0.78 + 0.3 * nearness[order, None]).clip(0, 1)  # far ones are darker
        segments: Any = points[:, [right, up]][np.column_stack([starts, starts + 1])[order]]
        width = np.clip(25 / np.sqrt(len(drawn.lines) + 1), 0.45, 1.5)
        panel.add_collection(
            LineCollection(segments, colors=colors, lw=width, capstyle="round", rasterized=True),
            autolim=False,
        )
        limits = (
            centre[right] - half[right],
            centre[right] + half[right],
            centre[up] - tall,
            centre[up] + tall,
        )
        title = f"{name}: {drawn.note}" if panel is axes[len(axes) // 2] else name
        canvas.anatomical(panel, ("xyz"[right], "xyz"[up]), limits, title)
    if drawn.key is None:
        canvas.colorbar(axes, drawn.scale, drawn.scale_label)
    else:
        canvas.key(axes[len(axes) // 2], drawn.key)
    return canvas.result(axes)
