"""Views that are not slices: shapes, the acquisition, and connectomes."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm

from dtxr.model import checks
from dtxr.model.acquisition import slice_dim
from dtxr.model.conform import require
from dtxr.model.errors import DatasetError
from dtxr.model.gradients import GradientTable
from dtxr.model.variables import SPACE
from dtxr.ops.measures import Normalization, shape_measures
from dtxr.plot import canvas
from dtxr.plot.sections import computed, cut, with_maps

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])  # line, plane, sphere


def triangle(ds: xr.Dataset, *, normalization: Normalization = "lambda1", ax: Any = None) -> Any:
    """Show how many voxels have each shape, in the barycentric triangle of cl, cp and cs.

    Parameters
    ----------
    normalization
        As for `shape_measures`.
    ax
        Matplotlib axes to draw on.
    """
    maps = shape_measures(ds, ["cl", "cp", "cs"], normalization=normalization)[["cl", "cp", "cs"]].compute()
    shares = np.column_stack([array.values.ravel() for array in maps.data_vars.values()])
    shares = shares[shares.sum(axis=1) > 0]
    if not len(shares):
        raise DatasetError("There is no tensor here to draw. Choose a region inside the mask.")
    points, (ax,) = shares / shares.sum(axis=1, keepdims=True) @ _CORNERS, canvas.axes_for(ax, [1.2])
    cells = ax.hexbin(
        *points.T, gridsize=(60, 30), extent=(0, 1, 0, _CORNERS[2, 1]), mincnt=1, norm=LogNorm(1), lw=0.1
    )
    (edge,) = ax.fill(*_CORNERS.T, fill=False, lw=1)
    cells.set_clip_path(edge)
    ax.scatter(*_CORNERS.T, c=list(canvas.SHAPE_KEY.values()), s=70, edgecolors="black", zorder=3)
    for corner, name, rise in zip(
        _CORNERS, ("line (cl)", "plane (cp)", "sphere (cs)"), (-16, -16, 9), strict=True
    ):
        ax.annotate(name, corner, (0, rise), textcoords="offset points", ha="center")
    ax.set(aspect="equal", xlim=(-0.15, 1.15), ylim=(-0.1, 0.97))
    ax.set_axis_off()
    canvas.colorbar([ax], cells, "voxels")
    return ax


def mountain(
    ds: xr.Dataset,
    map: str = "cl",
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    ax: Any = None,
) -> Any:
    """Show a map on one slice as a landscape, whose ridges are tracts: Zhukov and Barr's Fig. 6.

    Parameters
    ----------
    map, x, y, z
        As for `slices`, but one slice only.
    ax
        Matplotlib axes made with ``projection="3d"``.
    """
    (section,) = computed(cut(with_maps(ds, shown=map), x, y, z, single=True))
    heights, (ax,) = section.values("shown"), canvas.axes_for(ax, [1.4], height=5, projection="3d")
    h, v = np.meshgrid(*(section.data[dim].values for dim in section.dims))
    shown = np.isfinite(heights) if np.isfinite(heights).any() else np.ones(heights.shape, bool)
    part = np.ix_(*(np.arange(i.min(), i.max() + 1) for i in np.nonzero(shown)))
    surface = ax.plot_surface(
        h[part],
        v[part],
        np.nan_to_num(heights[part]),
        cmap="turbo",
        rcount=160,
        ccount=160,
        lw=0,
        antialiased=False,
    )
    width, depth = np.ptp(h[part]) or 1, np.ptp(v[part]) or 1
    ax.set_box_aspect((width, depth, 0.2 * max(width, depth)))
    ax.view_init(50, -60)
    ax.locator_params(axis="z", nbins=2)
    ax.set_xlabel("{} → {} (mm)".format(*canvas.ENDS[section.dims[0]]))
    ax.set_ylabel("{} → {} (mm)".format(*canvas.ENDS[section.dims[1]]))
    ax.set_title(section.title, fontsize=9)
    canvas.colorbar([ax], surface, canvas.label_of(section.data["shown"].attrs))
    return ax


def gradients(ds: xr.Dataset, *, ax: Any = None) -> Any:
    """Show the gradient directions from above, on an equal-area map of the upper half sphere.

    Of a scan whose correction is yet to be computed, they are those that the scanner applied.

    Parameters
    ----------
    ax
        Matplotlib axes to draw on.
    """
    table, (ax,) = GradientTable.nominal(ds), canvas.axes_for(ax)
    g = table.bvecs * np.where(table.bvecs[:, 2:] < 0, -1, 1)
    places, weighted = g[:, :2] / np.sqrt(1 + g[:, 2:]), table.bvals > table.b0_threshold
    turn = np.linspace(0, 2 * np.pi, 100)
    for radius in np.sqrt(1 - np.cos(np.radians([30, 60, 90]))):
        ax.plot(radius * np.cos(turn), radius * np.sin(turn), color="0.4", lw=0.6)
    shells = np.unique(table.shell_index[weighted])
    if len(shells) > 6:
        canvas.colorbar(
            [ax], ax.scatter(*places[weighted].T, c=table.bvals[weighted], cmap="cool", s=14), "b (s/mm²)"
        )
    elif len(shells):
        colors = canvas.label_colors(len(shells))
        ax.scatter(
            *places[weighted].T,
            c=colors[np.searchsorted(shells, table.shell_index[weighted])],
            s=22,
            zorder=3,
        )
        names = [f"{table.shells()[i][1]} at b={table.shells()[i][0]:.4g}" for i in shells]
        canvas.key(ax, dict(zip(names, colors, strict=True)))
    canvas.anatomical(ax, ("x", "y"), (-1.15, 1.15, -1.15, 1.15), "gradient directions")
    return ax


def slice_residuals(ds: xr.Dataset) -> xr.DataArray:
    """``slice_residual`` as (slice, volume)."""
    if "slice_residual" not in ds:
        raise DatasetError("This view needs the residuals. Call .dti.fit(residuals=True) first.")
    array = require(ds, "slice_residual", "residuals")
    if len(spatial := set(SPACE) & set(array.dims)) > 1:  # where() repeats it for every voxel that it keeps
        plane = [dim for dim in spatial if dim != slice_dim(ds)]
        array = array.fillna(-1).max(plane)
        array = array.where(array >= 0)
    if array.ndim != 2 or not spatial:
        raise DatasetError(
            f"This view shows one whole scan, but slice_residual has the dimensions {array.dims}."
        )
    return array.transpose(..., "volume")


def residuals(ds: xr.Dataset, *, ax: Any = None) -> Any:
    """Show the residuals of ``fit(residuals=True)`` by volume and slice. A dropped slice is a bright cell.

    Parameters
    ----------
    ax
        Matplotlib axes to draw on.
    """
    array = slice_residuals(ds)
    (ax,), dim, values = canvas.axes_for(ax, [1.8]), str(array.dims[0]), array.values
    top = max(np.nanpercentile(values, 99.5), 3 * np.nanmedian(values)) if np.isfinite(values).any() else 1
    cells = ax.pcolormesh(
        np.arange(values.shape[1]), array[dim].values, values, cmap="magma", vmin=0, vmax=top
    )
    ax.set(xlabel="volume", ylabel="slice, {} → {} (mm)".format(*canvas.ENDS[dim]))
    ax.locator_params(axis="x", integer=True)
    canvas.colorbar([ax], cells, "RMS residual")
    return ax


def connectome(ds: xr.Dataset, variable: str = "count", *, log: bool | None = None, ax: Any = None) -> Any:
    """Show a matrix from `Tractogram.connectome`.

    Parameters
    ----------
    variable
        Which one, such as ``"mean_length"``.
    log
        A logarithmic colour scale. By default for counts only.
    ax
        Matplotlib axes to draw on.
    """
    held = [str(name) for name, array in ds.data_vars.items() if {"source", "target"} <= set(array.dims)]
    if not held:
        raise DatasetError("This view shows one connectome. Make it first, as in tracts.connectome(labels).")
    matrix = ds[checks.choice("variable", variable, held)]
    if extra := [dim for dim in matrix.dims if dim not in ("source", "target")]:
        raise DatasetError(
            f"This view shows one connectome, but there are {matrix.sizes[extra[0]]} along {extra[0]!r}. "
            f"Average them with .mean({extra[0]!r}), or select one with .isel({extra[0]}=0)."
        )
    matrix = matrix.transpose("source", "target").compute()
    (ax,), log = canvas.axes_for(ax, [1.25], height=5), variable == "count" if log is None else log
    values = np.where((matrix.values == 0) & log, np.nan, matrix.values)
    cells = ax.imshow(values, norm=canvas.norm_for(values, log=log), interpolation="nearest")
    name_the_nodes(ax, matrix)
    canvas.colorbar([ax], cells, canvas.label_of(matrix.attrs, variable))
    return ax


def name_the_nodes(ax: Any, matrix: xr.DataArray) -> None:
    for axis, dim in ((ax.yaxis, "source"), (ax.xaxis, "target")):
        names = matrix.coords.get(f"{dim}_name", matrix[dim]).values
        picks = np.arange(0, len(names), 1 + len(names) // 45)
        axis.set_ticks(
            picks, [canvas.plain(name) for name in names[picks]], fontsize=7, rotation=90 * (dim == "target")
        )
