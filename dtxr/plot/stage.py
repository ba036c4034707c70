"""What all the 3-D views share: the plotly figure, its frame, meshes and legends."""

import html
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import ParameterError
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE
from dtxr.plot import canvas
from dtxr.plot.sections import computed, cut, with_maps

_LIGHTING = {"ambient": 0.5, "diffuse": 0.7, "specular": 0.15}


def text(text: Any) -> str:
    """plotly reads tags in its text."""
    return html.escape(str(text).replace(r"\$", "$"), quote=False)


def scene(figure: Any) -> Any:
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


def finished(figure: Any, note: str = "") -> Any:
    """Add to the title, and frame all that the scene holds, in true proportions and with anatomical
    letters.
    """
    title = "; ".join(filter(None, [figure.layout.title.text, text(note)]))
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


def xyz(points: Array) -> dict[str, Array]:
    return dict(zip("xyz", np.moveaxis(points.astype(np.float32), -1, 0), strict=True))


def add_marker(figure: Any, marker: Mapping[str, Any], name: str | None = None) -> None:
    """A trace without points, for the legend."""
    if name is None or name not in [trace.name for trace in figure.data]:
        figure.add_scatter3d(
            x=[None], y=[None], z=[None], mode="markers", marker=marker, name=name, showlegend=bool(name)
        )


def key(figure: Any, colors: Mapping[str, Any]) -> None:
    for name, color in colors.items():
        add_marker(figure, {"color": to_hex(tuple(color)), "size": 8}, text(name))


def mesh(figure: Any, vertices: Array, triangles: Array, **options: Any) -> None:
    corners = dict(zip("ijk", triangles.astype(np.uint32).T, strict=True))
    figure.add_mesh3d(**xyz(vertices), **corners, lighting=_LIGHTING, hoverinfo="skip", **options)


def backdrop(figure: Any, array: xr.DataArray, *place: float | None) -> None:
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
            **xyz(points.squeeze(flat)),
            surfacecolor=shade,
            lighting={"ambient": 1, "diffuse": 0},
            hoverinfo="skip",
            **grey,
        )


def thinned(voxels: Array, most: int) -> tuple[Array, int]:
    """Of indices (n, 3), every so-many along each axis, so that there are at most *most*; and that step."""
    stride = next(n for n in range(1, 2**15) if ((voxels - voxels[0]) % n == 0).all(axis=1).sum() <= most)
    return voxels[((voxels - voxels[0]) % stride == 0).all(axis=1)], stride


def count_note(count: int, stride: int) -> str:
    return f"{count:,} glyphs" + (f", one voxel in {stride} along each axis" if stride > 1 else "")
