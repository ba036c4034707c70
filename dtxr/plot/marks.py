"""What all glyphs on a slice share: their places, their light, and the axes around them."""

from typing import Any

import numpy as np

from dtxr.kernels.fields import bounding_box
from dtxr.kernels.jit import Array
from dtxr.model.grid import Grid
from dtxr.plot import canvas, layers
from dtxr.plot.sections import Section

#: Towards it, as right, up and near.
LIGHT = np.array([-0.35, 0.45, 0.82])


def cropped(section: Section, found: Array) -> Section:
    box = bounding_box(found)
    return section._replace(data=section.data.isel(dict(zip(section.dims[::-1], box, strict=True))))


def places(section: Section) -> Array:
    """(rows, columns, 2): where each voxel is in the picture."""
    return np.stack(np.meshgrid(*(section.data[dim].values for dim in section.dims)), axis=-1)


def view(section: Section) -> Array:
    """The matrix from world axes to right, up and near."""
    right, up = np.linalg.inv(Grid.of(section.data).direction)[["xyz".index(dim) for dim in section.dims]]
    return np.array([right, up, np.cross(right, up)])


def frame(ax: Any, section: Section, stride: int) -> None:
    left, right, bottom, top = section.extent
    margin = 0.05 * max(right - left, top - bottom) + stride * section.spacing.min() / 2
    title = section.title + (f"; one voxel in {stride} along each axis" if stride > 1 else "")
    limits = (left - margin, right + margin, bottom - margin, top + margin)
    layers.frame(ax, section, limits, title, filled=False)


def axes(ax: Any, section: Section) -> Any:
    left, right, bottom, top = section.extent
    return canvas.axes_for(ax, [np.clip((right - left) / (top - bottom), 0.5, 2)], height=7)[0]
