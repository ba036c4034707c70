"""ODFs and peaks in 3-D."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull

from dtxr.kernels.fibers.harmonics import basis, half_sphere, order_of
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.grid import Grid
from dtxr.ops.inputs import single_volume
from dtxr.plot import canvas, lobes, stage
from dtxr.plot.lobes import Normalization
from dtxr.plot.sections import ascending

#: Of all ODFs together; and the least and most of one.
_VERTICES, _EACH = 200_000, (300, 1_000)


def odfs3d(
    ds: xr.Dataset, *, normalization: Normalization = None, max_glyphs: int = 600, figure: Any = None
) -> Any:
    """Show the ODFs of a slice or region in 3-D, as a plotly figure. Choose it first, with ``sel``.

    Parameters
    ----------
    normalization, max_glyphs
        As for `odfs`.
    figure
        Another 3-D view to add to.
    """
    figure, most = stage.scene(figure), checks.integer("max_glyphs", max_glyphs, 1)
    ds = ascending(lobes.odfs_only(ds, "odfs3d")).compute()
    grid, field = Grid.of(ds), np.moveaxis(single_volume(ds["odf"], "odfs3d", "coefficient"), 0, -1)
    voxels, stride = stage.thinned(np.argwhere(lobes.with_odf(field)), most)
    shapes, _, note = lobes.scaled(field[tuple(voxels.T)], normalization, ds["odf"].attrs.get("method"))
    points, faces = _sphere(int(np.clip(_VERTICES // len(voxels), *_EACH)))
    radii = (shapes @ basis(points, order_of(shapes.shape[1]) or 0).T).clip(0.01)  # at 0 there is no normal
    vertices = 0.49 * stride * grid.spacing.min() * radii[..., None] * points
    vertices += grid.to_world(voxels[:, ::-1])[:, None]
    triangles = faces + len(points) * np.arange(len(voxels))[:, None, None]
    colors = np.tile((255 * np.abs(points)).astype(np.uint8), (len(voxels), 1))
    stage.mesh(figure, vertices.reshape(-1, 3), triangles.reshape(-1, 3), vertexcolor=colors)
    stage.key(figure, canvas.DIRECTION_KEY)
    return stage.finished(figure, ", ".join(filter(None, [stage.count_note(len(voxels), stride), note])))


def _sphere(count: int) -> tuple[Array, Array]:
    """Unit vectors, and triangles that all turn the same way when seen from outside."""
    half = half_sphere(count // 2)
    points = np.concatenate([half, -half])
    faces = ConvexHull(points).simplices
    return points, np.where(np.linalg.det(points[faces])[:, None] > 0, faces, faces[:, ::-1])


def peaks3d(ds: xr.Dataset, *, max_glyphs: int = 5_000, figure: Any = None) -> Any:
    """Show the peaks of a slice or region in 3-D, as a plotly figure. Choose it first, with ``sel``.

    Parameters
    ----------
    max_glyphs
        As for `peaks`.
    figure
        Another 3-D view to add to.
    """
    figure, most = stage.scene(figure), checks.integer("max_glyphs", max_glyphs, 1)
    ds = ascending(lobes.peaks_only(ds, "peaks3d")).compute()
    field = np.moveaxis(single_volume(ds["peak_direction"], "peaks3d", "peak", "axis"), (0, 1), (-2, -1))
    weights = np.moveaxis(single_volume(ds["peak_weight"], "peaks3d", "peak"), 0, -1)
    grid, (found, lengths) = Grid.of(ds), lobes.sticks(field, weights)
    voxels, stride = stage.thinned(np.argwhere(found), most)
    directions, lengths = field[tuple(voxels.T)], lengths[tuple(voxels.T)]
    drawn = np.nonzero(lengths)
    reach = 0.5 * stride * grid.spacing.min() * lengths[drawn][:, None] * directions[drawn]
    ends = grid.to_world(voxels[drawn[0], ::-1])[:, None] + reach[:, None] * [[-1], [1], [np.nan]]
    colors = [f"rgb({r},{g},{b})" for r, g, b in lobes.line_colors(directions[drawn]).repeat(3, 0).tolist()]
    figure.add_scatter3d(
        **stage.xyz(ends.reshape(-1, 3)),
        mode="lines",
        line={"color": colors, "width": 4},
        hoverinfo="skip",
        showlegend=False,
    )
    stage.key(figure, canvas.DIRECTION_KEY)
    return stage.finished(figure, stage.count_note(len(voxels), stride))
