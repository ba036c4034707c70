"""Interactive 3-D views with plotly.

Each is a figure for a notebook; ``write_html`` saves it as one offline file.
"""

import html
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from dtxr.kernels.jit import Array
from dtxr.kernels.measures import MEASURES, measure
from dtxr.model import checks
from dtxr.model.errors import ParameterError
from dtxr.model.grid import Grid
from dtxr.model.regions import MapLike
from dtxr.model.variables import SPACE
from dtxr.ops.inputs import single_volume
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.volumes import located
from dtxr.plot import canvas
from dtxr.plot.meshes import glyph_mesh
from dtxr.plot.sections import Shown, ascending, computed, cut, map_of, with_maps
from dtxr.plot.strands import strands
from dtxr.plot.tensors import GlyphKind, drawable, tensors_only

_LIGHTING = {"ambient": 0.5, "diffuse": 0.7, "specular": 0.15}


def _text(text: Any) -> str:
    """plotly reads tags in its text."""
    return html.escape(str(text).replace(r"\$", "$"), quote=False)


def _scene(figure: Any) -> Any:
    """The figure to add to, or a new one."""
    go = checks.extra("plotly.graph_objects", "3d", "A 3-D view")
    if figure is not None:
        if not isinstance(figure, go.Figure):
            raise ParameterError(
                f"figure= takes the result of another 3-D view, not {type(figure).__name__}."
            )
        return figure
    axis = {"showbackground": False, "gridcolor": "#333", "zeroline": False, "nticks": 6, "color": "#999"}
    scene = {f"{dim}axis": {"title": {"text": f"{dim} (mm)"}, **axis} for dim in "xyz"} | {
        "aspectmode": "manual"
    }
    layout = {
        "scene": scene,
        "paper_bgcolor": "black",
        "font": {"color": "#ddd"},
        "template": "none",
        "height": 650,
    }
    return go.Figure(
        layout=layout | {"margin": {"l": 0, "r": 0, "b": 0, "t": 40}, "legend": {"x": 0, "y": 0.95}}
    )


def _finished(figure: Any, note: str = "") -> Any:
    """Add to the title, and frame all that the scene holds, in true proportions and with anatomical
    letters.
    """
    title = "; ".join(filter(None, [figure.layout.title.text, _text(note)]))
    figure.update_layout(title={"text": title, "font": {"size": 13}})
    held = [
        np.column_stack([np.ravel(np.asarray(trace[dim], float)) for dim in "xyz"]) for trace in figure.data
    ]
    points = np.concatenate(held)
    if not len(points := points[np.isfinite(points).all(axis=1)]):
        return figure
    centre, half = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2
    half += 0.08 * half.max() + 1e-6
    scene = figure.layout.scene
    scene.annotations = [
        {
            **dict(zip("xyz", centre + side * half * np.eye(3)[i], strict=True)),
            "text": letter,
            "showarrow": False,
        }
        for i, dim in enumerate("xyz")
        for side, letter in zip((-0.999, 0.999), canvas.ENDS[dim], strict=True)
    ]
    for i, dim in enumerate("xyz"):
        scene[f"{dim}axis"].range = centre[i] - half[i], centre[i] + half[i]
        scene.aspectratio[dim] = half[i] / half.max()
    scene.camera.eye = (
        {"x": 0.95, "y": -1.3, "z": 0.8} if half[2] > 0.4 * half.max() else {"x": 0, "y": -0.6, "z": 1.3}
    )
    return figure


def _xyz(points: Array) -> dict[str, Array]:
    return dict(zip("xyz", np.moveaxis(points.astype(np.float32), -1, 0), strict=True))


def _marker(figure: Any, marker: Mapping[str, Any], name: str | None = None) -> None:
    """A trace without points, for the legend."""
    if name is None or name not in [trace.name for trace in figure.data]:
        figure.add_scatter3d(
            x=[None], y=[None], z=[None], mode="markers", marker=marker, name=name, showlegend=bool(name)
        )


def _key(figure: Any, colors: Mapping[str, Any]) -> None:
    for name, color in colors.items():
        _marker(figure, {"color": to_hex(tuple(color)), "size": 8}, _text(name))


def _mesh(figure: Any, vertices: Array, triangles: Array, **options: Any) -> None:
    corners = dict(zip("ijk", triangles.astype(np.uint32).T, strict=True))
    figure.add_mesh3d(**_xyz(vertices), **corners, lighting=_LIGHTING, hoverinfo="skip", **options)


def _backdrop(figure: Any, array: xr.DataArray, *place: float | None) -> None:
    """Grey slices; by default the middle axial one."""
    ds = with_maps(array.to_dataset(name="shown"), shown="shown")
    for section in computed(cut(ds, *place, single=place == (None,) * 3)):
        values, grid = section.data["shown"].transpose(*SPACE).values.astype(float), Grid.of(section.data)
        points = grid.to_world(np.moveaxis(np.indices(grid.shape)[::-1], 0, -1))
        points[~np.isfinite(values)] = np.nan
        flat, norm = SPACE.index(section.across), canvas.norm_for(values)
        grey = {
            "colorscale": [[0, "black"], [1, "white"]],
            "cmin": norm.vmin,
            "cmax": norm.vmax,
            "showscale": False,
        }
        shade = np.nan_to_num(values.squeeze(flat)).astype(np.float32)
        figure.add_surface(
            **_xyz(points.squeeze(flat)),
            surfacecolor=shade,
            lighting={"ambient": 1, "diffuse": 0},
            hoverinfo="skip",
            **grey,
        )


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
    figure, drawn = _scene(figure), strands(lines, color, opacity, cmap, max_lines)
    breaks = drawn.lines.offsets[1:]
    rgba = np.insert(drawn.colors, breaks, drawn.colors[breaks - 1], axis=0)
    rgba[:, :3] *= rgba[:, 3:]  # plotly's lines take colours premultiplied by their opacity
    levels, which = np.unique(
        np.rint(rgba * [31, 31, 31, 10]) / [31 / 255, 31 / 255, 31 / 255, 10], axis=0, return_inverse=True
    )
    names = np.array([f"rgba({r:.0f},{g:.0f},{b:.0f},{a:g})" for r, g, b, a in levels], object)
    line = {"color": names[which.ravel()].tolist(), "width": 3}
    points = _xyz(np.insert(drawn.lines.points, breaks, np.nan, axis=0))
    figure.add_scatter3d(
        **points,
        mode="lines",
        line=line,
        hoverinfo="skip",
        showlegend=False,
        opacity=1 if opacity is None else 0.99,
    )
    if drawn.scale is None:
        _key(figure, drawn.key or {})
    else:
        stops = [[at, to_hex(drawn.scale.cmap(at))] for at in np.linspace(0, 1, 17)]
        low, high, bar = (
            drawn.scale.norm.vmin,
            drawn.scale.norm.vmax,
            {"title": {"text": _text(drawn.scale_label), "side": "right"}},
        )
        _marker(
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
        _backdrop(figure, located(lines, map_of(lines.maps, over) if named else over, "over"), x, y, z)  # type: ignore[arg-type]
    return _finished(figure, drawn.note)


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
    figure, most = _scene(figure), checks.integer("max_glyphs", max_glyphs, 1)
    ds = ascending(tensors_only(ds, "glyphs3d")).compute()
    grid, field = Grid.of(ds), single_volume(ds["tensor"], "glyphs3d", "component")
    voxels = np.argwhere(drawable(field))
    stride = next(n for n in range(1, 2**15) if ((voxels - voxels[0]) % n == 0).all(axis=1).sum() <= most)
    voxels = voxels[((voxels - voxels[0]) % stride == 0).all(axis=1)]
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
        _mesh(figure, vertices[chosen].reshape(-1, 3), triangles.reshape(-1, 3), **options)
    _key(figure, canvas.SHAPE_KEY if coloring == "shape" else canvas.DIRECTION_KEY)
    return _finished(
        figure, f"{len(voxels):,} glyphs" + (f", one voxel in {stride} along each axis" if stride > 1 else "")
    )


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
    figure, cubes = _scene(figure), checks.extra("skimage.measure", "3d", "An isosurface").marching_cubes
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
    _mesh(
        figure,
        Grid.of(ds).to_world(vertices[:, ::-1] - 1),
        triangles,
        name=_text(f"{name} = {level:.3g}"),
        **options,
    )
    return _finished(figure)
