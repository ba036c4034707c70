"""Several views on one matplotlib axes.

A slice is drawn along its voxel axes, and streamlines lie in the world. So a slice leaves a `Plane` on its
axes, and `Lines` follow it, whichever is drawn first.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection

from dtxr.kernels.jit import Array
from dtxr.model.errors import warn
from dtxr.model.grid import Grid
from dtxr.plot import canvas
from dtxr.plot.sections import PLANES, Section

#: The axis that each view looks along, and the side that it looks from: above, behind, and the right.
VIEWS = {"axial": ("z", 1), "coronal": ("y", -1), "sagittal": ("x", 1)}


class Plane(Artist):
    """What the axes' coordinates mean. As an artist, it goes when they are cleared."""

    def __init__(self, view: str, from_world: Array, *, filled: bool = False) -> None:
        super().__init__()
        self.view, self.from_world, self.filled = view, from_world, filled
        self.set(visible=False, in_layout=False)

    def project(self, points: Array) -> Array:
        """World points (…, 3) as right, up and near."""
        across, side = VIEWS[self.view]
        rows = self.from_world[["xyz".index(dim) for dim in (*PLANES[across][1:], across)]]
        return np.asarray(np.einsum("ij,...j->...i", rows * [[1], [1], [side]], points))


class Lines(LineCollection):
    """Coloured segments (n, 2, 3) in the world."""

    def __init__(self, world: Array, rgba: Array, note: str, **options: Any) -> None:
        super().__init__([], **options)
        self.world, self.rgba, self.note = world, rgba, note

    def follow(self, plane: Plane) -> None:
        seen = plane.project(self.world)
        if not len(seen):
            return
        near, reach = seen[:, 0, 2], np.ptp(seen, axis=(0, 1))
        nearness = (near - (near.min() + near.max()) / 2) / (reach[2] / 2 + 0.08 * reach.max() + 1e-9)
        order = np.argsort(nearness)
        colors: Any = self.rgba[order]
        colors[:, :3] *= (0.78 + 0.3 * nearness[order, None]).clip(0, 1)  # far ones are darker
        self.set(segments=seen[order, :, :2], color=colors)


def plane_of(ax: Any) -> Plane | None:
    return next((artist for artist in ax.artists if isinstance(artist, Plane)), None)


def _plane_for(section: Section, filled: bool) -> Plane:
    return Plane(PLANES[section.across][0], np.linalg.inv(Grid.of(section.data).direction), filled=filled)


def has_backdrop(ax: Any, section: Section) -> bool:
    """Whether the axes show a map in this section's plane already."""
    old, new = plane_of(ax), _plane_for(section, False)
    return old is not None and old.filled and old.view == new.view and _same_tilt(old, new)


def _same_tilt(one: Plane, other: Plane) -> bool:
    return np.allclose(one.from_world, other.from_world, atol=2e-3)


def frame(ax: Any, section: Section, limits: Sequence[float], title: str, *, filled: bool = True) -> None:
    """Label the axes as showing this section. Marks that are not *filled* keep the frame of a map beneath."""
    if not filled and has_backdrop(ax, section):
        add_to_title(ax, title)
        return
    plane = _plane_for(section, filled)
    if (old := plane_of(ax)) is not None:
        if not _same_tilt(old, plane):
            warn(
                "These axes already show a slice of another tilt, so the two do not line up. Bring one onto "
                "the other's grid with dtxr.open_image(path, like=ds, resample='linear'), or call ax.clear()."
            )
        old.remove()
    ax.add_artist(plane)
    canvas.anatomical(ax, section.dims, limits, title)
    for lines in ax.collections:
        if isinstance(lines, Lines):
            lines.follow(plane)
            add_to_title(ax, lines.note)


def add_to_title(ax: Any, words: str) -> None:
    parts = dict.fromkeys([*ax.get_title().split("; "), *words.split("; ")])
    ax.set_title("; ".join(filter(None, parts)), fontsize=9)
