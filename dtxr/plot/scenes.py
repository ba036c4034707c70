"""Interactive 3-D views with plotly.

Each is a figure for a notebook; ``write_html`` saves it as one offline file.
"""

import math
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from dtxr.kernels.measures import MEASURES, measure
from dtxr.model import checks
from dtxr.model.errors import ParameterError
from dtxr.model.grid import Grid
from dtxr.model.regions import MapLike
from dtxr.ops.inputs import single_volume
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.volumes import located
from dtxr.plot import canvas, stage
from dtxr.plot.meshes import glyph_mesh
from dtxr.plot.sections import Shown, ascending, map_of, with_maps
from dtxr.plot.strands import strands
from dtxr.plot.tensors import GlyphKind, drawable, tensors_only


def plot3d(
    lines: LazyStreamlines,
    color: MapLike = "direction",
    *,
    over: MapLike | None = None,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    opacity: MapLike | None = None,
    cmap: Any = "viridis",
    max_lines: int = 2_000,
    figure: Any = None,
) -> Any:
    """Show the streamlines in 3-D, as a plotly figure.

    Parameters
    ----------
    color, opacity, cmap, max_lines
        As for `plot`.
    over
        A map to show slices of, or the name of one for the dataset that was tracked, such as ``"fa"``.
    x, y, z
        Those slices, in mm. By default the middle axial one.
    figure
        Another 3-D view to add to.
    """
    figure, drawn = stage.scene(figure), strands(lines, color, opacity, cmap, max_lines)
    breaks = drawn.lines.offsets[1:]
    rgba = np.insert(drawn.colors, breaks, drawn.colors[breaks - 1], axis=0)
    rgba[:, :3] *= rgba[:, 3:]  # plotly's lines take colours premultiplied by their opacity
    levels, which = np.unique(
        np.rint(rgba * [31, 31, 31, 10]) / [31 / 255, 31 / 255, 31 / 255, 10], axis=0, return_inverse=True
    )
    names = np.array([f"rgba({r:.0f},{g:.0f},{b:.0f},{a:g})" for r, g, b, a in levels], object)
    line = {"color": names[which.ravel()].tolist(), "width": 3}
    points = stage.xyz(np.insert(drawn.lines.points, breaks, np.nan, axis=0))
    figure.add_scatter3d(
        **points,
        mode="lines",
        line=line,
        hoverinfo="skip",
        showlegend=False,
        opacity=1 if opacity is None else 0.99,
    )
    if drawn.scale is None:
        stage.key(figure, drawn.key or {})
    else:
        stops = [[at, to_hex(drawn.scale.cmap(at))] for at in np.linspace(0, 1, 17)]
        low, high, bar = (
            drawn.scale.norm.vmin,
            drawn.scale.norm.vmax,
            {"title": {"text": stage.text(drawn.scale_label), "side": "right"}},
        )
        stage.add_marker(
            figure,
            {
                "color": [low],
                "colorscale": stops,
                "cmin": low,
                "cmax": high,
                "colorbar": bar,
                "showscale": True,
            },
        )
    if over is not None:
        named = isinstance(over, str) and lines.maps is not None
        stage.backdrop(figure, located(lines, map_of(lines.maps, over) if named else over, "over"), x, y, z)  # type: ignore[arg-type]
    return stage.finished(figure, drawn.note)


def glyphs3d(
    ds: xr.Dataset,
    kind: GlyphKind = "ellipsoid",
    *,
    color: Literal["direction", "shape"] | None = None,
    opacity: str | None = None,
    max_glyphs: int = 1_500,
    figure: Any = None,
) -> Any:
    """Show the tensors of a slice or region in 3-D, as a plotly figure. Choose it first, with ``sel``.

    Parameters
    ----------
    kind, color, max_glyphs
        As for `glyphs`.
    opacity
        A measure that sets each glyph's opacity, such as ``"cl"`` or ``"ca"``.
    figure
        Another 3-D view to add to.
    """
    figure, most = stage.scene(figure), checks.integer("max_glyphs", max_glyphs, 1)
    ds = ascending(tensors_only(ds, "glyphs3d")).compute()
    grid, field = Grid.of(ds), single_volume(ds["tensor"], "glyphs3d", "component")
    voxels, stride = stage.thinned(np.argwhere(drawable(field)), most)
    tensors = field[(slice(None), *voxels.T)]
    mesh, coloring = glyph_mesh(tensors, kind, color)
    vertices = 0.49 * stride * grid.spacing.min() * mesh.vertices + grid.to_world(voxels[:, ::-1])[:, None]
    alpha = (
        np.ones(len(voxels))
        if opacity is None
        else measure(tensors, [checks.choice("opacity", opacity, MEASURES[:6])])[0]
    )
    levels = np.ceil(5 * alpha.clip(1e-3, 1)) / 5  # a mesh has one opacity
    for level in np.unique(levels):
        chosen = levels == level
        triangles = mesh.triangles + vertices.shape[1] * np.arange(chosen.sum())[:, None, None]
        colors = (255 * mesh.colors[chosen].reshape(-1, 3)).astype(np.uint8)
        options = {"vertexcolor": colors, "opacity": float(level**2), "flatshading": kind == "cuboid"}
        stage.mesh(figure, vertices[chosen].reshape(-1, 3), triangles.reshape(-1, 3), **options)
    stage.key(figure, canvas.SHAPE_KEY if coloring == "shape" else canvas.DIRECTION_KEY)
    return stage.finished(figure, stage.count_note(len(voxels), stride))


def isosurface(
    ds: xr.Dataset,
    map: Shown = "cs",
    level: float | None = None,
    *,
    color: Any = "wheat",
    opacity: float = 1,
    figure: Any = None,
) -> Any:
    """Show the surface on which a map has one value, as a plotly figure: Zhukov and Barr's Figs. 11 and 12.

    Parameters
    ----------
    map
        As for `slices`. Smooth the tensors first for a calmer surface.
    level
        By default halfway through the map's range.
    color, opacity
        Of the surface.
    figure
        Another 3-D view to add to.
    """
    figure, cubes = stage.scene(figure), checks.extra("skimage.measure", "3d", "An isosurface").marching_cubes
    ds = ascending(with_maps(ds, shown=map)).compute()
    values, name = single_volume(ds["shown"], "isosurface").astype(np.float32), ds["shown"].attrs["long_name"]
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0, 0)
    level = float(low + high) / 2 if level is None else checks.number("level", level, -math.inf)
    if not low < level < high:
        raise ParameterError(
            f"{name} runs from {low:.3g} to {high:.3g}, so it has no surface at level={level:g}."
        )
    outside = high if np.median(known) > level else low  # on the side that most of the brain is on
    closed = np.pad(np.where(np.isfinite(values), values, outside), 1, constant_values=outside)
    vertices, triangles, *_ = cubes(closed, level)
    options = {"color": to_hex(color), "opacity": checks.number("opacity", opacity, 0, 1), "showlegend": True}
    stage.mesh(
        figure,
        Grid.of(ds).to_world(vertices[:, ::-1] - 1),
        triangles,
        name=stage.text(f"{name} = {level:.3g}"),
        **options,
    )
    return stage.finished(figure)
