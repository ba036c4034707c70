"""Maps on slices."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize

from dtxr.kernels.fields import bounding_box
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.grid import Grid
from dtxr.model.regions import Box, Sphere
from dtxr.model.variables import SPACE
from dtxr.ops.smooth import smooth
from dtxr.plot import canvas, layers
from dtxr.plot.regions import Regions
from dtxr.plot.sections import Section, Shown, ascending, computed, cut, with_maps

_WESTIN = ("cl", "cp", "cs")


def slices(
    ds: xr.Dataset,
    map: Shown | None = None,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    over: Shown | None = None,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    log: bool = False,
    ax: Any = None,
) -> Any:
    """Show a map in three planes, or in those that are named.

    Parameters
    ----------
    map
        A variable's name; a measure such as ``"cl"``, which is computed if need be; ``"b0"``; a map on
        the same grid; or a `Sphere` or `Box`. By default FA, or for a scan its mean b0.
    x, y, z
        The slices, as coordinates in mm. By default the three through the middle, or through the region.
    over
        A map to draw in grey underneath, which shows wherever *map* is 0 or NaN.
    cmap, vmin, vmax, log
        The colour map, its range, and whether its scale is logarithmic. Without them, labels that have
        names get a colour each.
    ax
        Matplotlib axes to draw on, one per panel.
    """
    shown = with_maps(ds, shown=map, **({} if over is None else {"under": over}))
    if isinstance(map, Sphere | Box) and x is y is z is None and min(Grid.of(ds).shape) > 1:
        x, y, z = _through(map, ds)
    return _draw(computed(cut(shown, x, y, z)), ax, cmap=cmap, vmin=vmin, vmax=vmax, log=log)


def _through(region: Sphere | Box, ds: xr.Dataset) -> list[float]:
    """The coordinates x, y, z of the slices nearest to its centre, which is a world point."""
    centre = region.center if isinstance(region, Sphere) else np.add(region.lower, region.upper) / 2
    place = np.linalg.solve(Grid.of(ds).direction, centre)
    return [
        float(at.clip(ds[dim].values.min(), ds[dim].values.max()))
        for dim, at in zip("xyz", place, strict=True)
    ]


def direction(
    ds: xr.Dataset,
    *,
    weight: Literal["fa", "cl"] = "fa",
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    gain: float = 1.3,
    ax: Any = None,
) -> Any:
    """Show the principal direction in colour: red is left–right, green back–front, and blue down–up.

    Parameters
    ----------
    weight, gain
        The brightness is this measure times *gain*.
    x, y, z, ax
        As for `slices`.
    """
    shown = with_maps(ds, weight, shown="direction_color")
    shown["shown"].data = shown["shown"].data * checks.positive("gain", gain)
    return _draw(computed(cut(shown, x, y, z)), ax)


def shape(
    ds: xr.Dataset, *, x: float | None = None, y: float | None = None, z: float | None = None, ax: Any = None
) -> Any:
    """Show Westin's shape colour: blue for a line, yellow for a plane, red for a sphere. See `slices`."""
    return _draw(computed(cut(with_maps(ds, shown="shape_color"), x, y, z)), ax)


def pixels_of(section: Section, name: str = "shown") -> Array:
    if "channel" in section.data[name].dims:
        return section.values(name, "channel").clip(0, 1)
    return section.values(name).astype(float)


def filled_in(pixels: Array) -> Array:
    return np.asarray((np.nan_to_num(pixels) != 0).reshape(*pixels.shape[:2], -1).any(axis=2))


def limits_of(sections: Sequence[Section], name: str) -> list[list[float]]:
    """Each panel's view, close around what it shows. All are equally high, and so at one scale."""
    views = []
    for section in sections:
        filled, (left, _, bottom, _) = filled_in(pixels_of(section, name)), section.extent
        rows, columns = bounding_box(filled if filled.any() else ~filled)
        h, v = np.array([[columns.start, columns.stop], [rows.start, rows.stop]]) * section.spacing[:, None]
        views.append([*(left + h), *(bottom + v)])
    height = max(top - bottom for _, _, bottom, top in views)
    margin = 0.08 * max(height, *(right - left for left, right, _, _ in views))
    half = height / 2 + margin
    return [[a - margin, b + margin, (c + d) / 2 - half, (c + d) / 2 + half] for a, b, c, d in views]


def show(ax: Any, section: Section, pixels: Array, **options: Any) -> Any:
    pixels = np.nan_to_num(pixels) if pixels.ndim == 3 else pixels
    return ax.imshow(pixels, origin="lower", extent=section.extent, interpolation="nearest", **options)


def _legend(axes: Sequence[Any], image: Any, array: xr.DataArray) -> None:
    if "channel" not in array.dims:
        canvas.colorbar(axes, image, canvas.label_of(array.attrs))
    else:
        is_shape = "shape" in array.attrs["long_name"]
        canvas.key(axes[len(axes) // 2], canvas.SHAPE_KEY if is_shape else canvas.DIRECTION_KEY)


def _draw(sections: list[Section], ax: Any, cmap: Any = None, **scale: Any) -> Any:
    overlaid = "under" in sections[0].data
    views = limits_of(sections, "under" if overlaid else "shown")
    axes = canvas.axes_for(ax, [(b - a) / (d - c) for a, b, c, d in views])
    everything = {
        name: np.concatenate([s.data[name].values.ravel() for s in sections]) for name in sections[0].data
    }
    norm = canvas.norm_for(everything["shown"], **scale)
    is_scaled = any(value is not None and value is not False for value in (cmap, *scale.values()))
    regions = None if is_scaled else Regions.of(sections[0].data["shown"].attrs, everything["shown"])
    for panel, section, view in zip(axes, sections, views, strict=True):
        pixels = pixels_of(section)
        if overlaid:
            grey = canvas.norm_for(1.3 * everything["under"])
            show(panel, section, pixels_of(section, "under"), cmap="gray", norm=grey)
            pixels = np.where(
                (pixels == 0) | (scale.get("log", False) & (pixels < norm.vmin)), np.nan, pixels
            )
        colouring = (
            {} if pixels.ndim == 3 else {"cmap": cmap or ("plasma" if overlaid else "gray"), "norm": norm}
        )
        if regions is not None:
            pixels, colouring = np.where(pixels == 0, np.nan, pixels), regions.colouring
        image = show(panel, section, pixels, **colouring)
        layers.frame(panel, section, view, section.title)
    if regions is None:
        _legend(axes, image, sections[0].data["shown"])
    else:
        regions.key(axes, image)
    return canvas.result(axes)


def mosaic(
    ds: xr.Dataset,
    map: Shown | None = None,
    *,
    along: Literal["x", "y", "z"] = "z",
    n: int = 15,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    ax: Any = None,
) -> Any:
    """Show evenly spaced slices of a map side by side, each with its coordinate.

    Parameters
    ----------
    along, n
        The axis to cut across, and the number of slices.
    map, cmap, vmin, vmax, ax
        As for `slices`. ``"direction_color"`` and ``"shape_color"`` are maps too.
    """
    shown = ascending(with_maps(ds, shown=map))
    size = shown.sizes[checks.choice("along", along, SPACE)]
    count = min(checks.integer("n", n, 1), size)
    picks = ((np.arange(count) + 0.5) * size / count).astype(int)
    sections = computed([Section(along, shown.isel({along: slice(i, i + 1)})) for i in picks])
    tiles = np.stack([pixels_of(section) for section in sections])
    filled = np.any([filled_in(tile) for tile in tiles], axis=0)
    tiles = tiles[(slice(None), *bounding_box(filled if filled.any() else ~filled))]
    tile_width, tile_height = tiles.shape[2:0:-1] * sections[0].spacing
    width, height = 1.08 * tile_width, 1.08 * tile_height
    columns = min(count, math.ceil(math.sqrt(1.5 * count * height / width)))
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    (ax,) = canvas.axes_for(ax, [columns * width / (rows * height)], height=min(2.2 * rows, 7))
    colouring = (
        {} if tiles.ndim == 4 else {"cmap": cmap or "gray", "norm": canvas.norm_for(tiles, vmin, vmax)}
    )
    for number, (section, tile) in enumerate(zip(sections, tiles, strict=True)):
        left, top = number % columns * width, -(number // columns) * height
        extent = (left, left + tile_width, top - tile_height, top)
        pixels = np.nan_to_num(tile) if tile.ndim == 3 else tile
        image = ax.imshow(pixels, origin="lower", extent=extent, interpolation="nearest", **colouring)
        ax.text(left, top, f"{section.data[along].item():.3g}", color="0.7", fontsize=7, va="top")
    view = (-0.12 * width, (columns + 0.05) * width, -(rows + 0.05) * height, 0.12 * height)
    canvas.anatomical(ax, sections[0].dims, view, f"slices along {along}, in mm")
    ax.add_artist(layers.Plane("mosaic", np.eye(3)))
    _legend([ax], image, shown["shown"])
    return ax


def scales(
    ds: xr.Dataset,
    scales: Sequence[float] | None = None,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    ax: Any = None,
) -> Any:
    """Show cl, cp and cs side by side, with a row for each smoothing scale: Westin's Fig. 5.

    Parameters
    ----------
    scales
        In mm. By default the dataset's own if it is a pyramid, or else 0, 1 and 2 voxels.
    x, y, z
        One slice. By default the middle axial one.
    ax
        Matplotlib axes of shape (scales, 3).
    """
    if scales is not None or "scale" not in ds.dims:
        voxel = round(float(cut(ds, x, y, z, single=True)[0].spacing.min()), 3)
        ds = smooth(ds, scales=[0, voxel, 2 * voxel] if scales is None else scales)
    (pyramid,) = computed(cut(with_maps(ds, **{name: name for name in _WESTIN}), x, y, z, single=True))
    levels = [pyramid._replace(data=pyramid.data.isel(scale=i)) for i in range(ds.sizes["scale"])]
    (view,) = limits_of(levels[:1], "cs")
    axes = canvas.axes_for(ax, [(view[1] - view[0]) / (view[3] - view[2])] * 3, rows=len(levels), height=2.8)
    for row, (level, sigma) in enumerate(zip(levels, ds["scale"].values, strict=True)):
        for panel, name in zip(axes[3 * row :], _WESTIN, strict=False):
            image = show(panel, level, level.values(name), cmap="gray", norm=Normalize(0, 1))
            layers.frame(panel, level, view, f"{name}, σ = {sigma:g} mm")
    canvas.colorbar(axes, image, f"shape measure; {pyramid.title}")
    return canvas.result(axes)
