"""How well a registration went: the target's edges over the result, and the Jacobian."""

import math
from typing import Any

import dask
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, to_rgb
from matplotlib.ticker import NullLocator

from dtxr.kernels.edges import find_edges
from dtxr.kernels.jit import Array
from dtxr.kernels.resampling import linear
from dtxr.model import checks
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.overlap import check_overlap
from dtxr.model.variables import SPACE
from dtxr.plot import canvas, layers
from dtxr.plot.maps import filled_in, limits_of, pixels_of, show
from dtxr.plot.sections import Section, Shown, ascending, computed, cut, with_maps

EDGE_COLOR, FOLD_COLOR = "#ff3b1f", "#00e640"
#: Edges are sought on pixels of this share of the longest side shown: about 0.5 mm for a head.
_PIXEL = 1 / 400


def edges(
    ds: xr.Dataset,
    target: xr.Dataset | xr.DataArray,
    map: Shown | None = None,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw the edges of a registration's target over the warped data, in three planes.

    Parameters
    ----------
    target
        A map, an image file, or a dataset, whose FA, mean b0 or first map is taken. It may lie on any grid
        in the same world space.
    map
        The map of these data to show in grey, as for `slices`.
    x, y, z, ax
        As for `slices`.
    """
    outlined, sections = one_map(target), cut(with_maps(ds, shown=map), x, y, z)
    grid = Grid.of(outlined)
    check_overlap(grid, Grid.of(ds), "The target")
    volume, *cuts = dask.compute(outlined.data, *(section.data for section in sections))
    volume = np.nan_to_num(volume.astype(np.float32), posinf=0, neginf=0)
    sections = [section._replace(data=data) for section, data in zip(sections, cuts, strict=True)]
    size = _PIXEL * max(max(np.ptp(section.extent[:2]), np.ptp(section.extent[2:])) for section in sections)
    sigma = max(2.5, 0.5 * float(np.median(grid.spacing)) / size)
    lines = [find_edges(_sampled(volume, grid, section, size), sigma) for section in sections]

    views = limits_of([_with_content(*pair) for pair in zip(sections, lines, strict=True)], "content")
    axes = canvas.axes_for(ax, [(b - a) / (d - c) for a, b, c, d in views], height=5)
    norm = canvas.norm_for(np.concatenate([section.data["shown"].values.ravel() for section in sections]))
    for panel, section, found, view in zip(axes, sections, lines, views, strict=True):
        show(panel, section, pixels_of(section), cmap="gray", norm=norm)
        panel.imshow(
            _inked(found, EDGE_COLOR), origin="lower", extent=section.extent, interpolation="hanning"
        )
        layers.frame(panel, section, view, section.title)
    canvas.key(axes[len(axes) // 2], {f"edges of the target's {outlined.attrs['long_name']}": EDGE_COLOR})
    return canvas.result(axes)


def one_map(target: Any) -> xr.DataArray:
    """(z, y, x)"""
    if isinstance(target, xr.DataArray):
        target = target.to_dataset(name="map" if target.name is None else str(target.name))
    if not isinstance(target, xr.Dataset):
        raise ParameterError(f"target must be a dataset, a DataArray or an image file, not {target!r:.60}.")
    array = ascending(with_maps(target, shown=None))["shown"]
    if extra := [dim for dim in array.dims if dim not in SPACE]:
        raise DatasetError(f"The target must be one map. Select one first, as in .isel({extra[0]}=0).")
    return array.transpose(*SPACE)


def _sampled(volume: Array, grid: Grid, section: Section, size: float) -> Array:
    """A volume on pixels of about this size that fill the section; NaN beyond its grid."""
    place: dict[str, Any] = {section.across: section.data[section.across].item()}
    across, up = (_centres(*ends, size) for ends in (section.extent[:2], section.extent[2:]))
    place |= dict(zip(section.dims, (across[None], up[:, None]), strict=True))
    local = np.stack(np.broadcast_arrays(*(place[dim] for dim in "xyz")), axis=-1)
    index = grid.to_index(np.einsum("ij,...j->...i", Grid.of(section.data).direction, local))
    return linear(volume, index.reshape(-1, 3).T[::-1]).reshape(local.shape[:2])


def _centres(start: float, stop: float, size: float) -> Array:
    count = math.ceil((stop - start) / size)
    return np.asarray(start + (np.arange(count) + 0.5) * (stop - start) / count)


def _with_content(section: Section, lines: Array) -> Section:
    """With a map of the voxels that show data or an edge, so that the view cuts off neither."""
    content = filled_in(pixels_of(section))
    content[tuple((np.argwhere(lines) * content.shape // lines.shape).T)] = True
    dims = (section.across, *section.dims[::-1])
    return section._replace(data=section.data.assign(content=(dims, content[None])))


def _inked(where: Array, color: str) -> Array:
    """RGBA pixels, clear elsewhere."""
    return np.dstack([np.broadcast_to(to_rgb(color), (*where.shape, 3)), where])


def jacobian(
    ds: xr.Dataset,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    vmax: float | None = None,
    ax: Any = None,
) -> Any:
    """Show ``jacobian`` on a log scale about 1.

    Red is where the registered brain is larger than the target, and blue where it is smaller. Voxels where
    the transform folds or mirrors are green.

    Parameters
    ----------
    vmax
        The scale runs from 1 / *vmax* to *vmax*. By default it holds nearly all that is shown, up to 4.
    x, y, z, ax
        As for `slices`.
    """
    if "jacobian" not in ds:
        raise DatasetError(
            "There is no 'jacobian' here. Plot transform.jacobian(), or a result of .dti.normalize()."
        )
    top = None if vmax is None else checks.number("vmax", vmax, 1, strict=True)
    sections = computed(cut(with_maps(ds, shown="jacobian"), x, y, z))
    planes = [pixels_of(section) for section in sections]
    top = top or _range(np.concatenate([plane.ravel() for plane in planes]))
    views = limits_of(sections, "shown")
    axes = canvas.axes_for(ax, [(b - a) / (d - c) for a, b, c, d in views])
    norm = LogNorm(1 / top, top)
    for panel, section, plane, view in zip(axes, sections, planes, views, strict=True):
        image = show(panel, section, np.where(plane > 0, plane, np.nan), cmap="RdBu_r", norm=norm)
        if (folds := plane <= 0).any():
            show(panel, section, _inked(folds, FOLD_COLOR))
            canvas.key(axes[len(axes) // 2], {"folded or mirrored": FOLD_COLOR})
        layers.frame(
            panel, section, view, section.title + (f"; {folds.sum():,} folded" if folds.any() else "")
        )
    canvas.colorbar(axes, image, canvas.label_of(sections[0].data["shown"].attrs))
    ticks = top ** np.linspace(-1, 1, 5)
    image.colorbar.set_ticks(ticks, labels=[f"{tick:.3g}" for tick in ticks])
    image.colorbar.minorlocator = NullLocator()
    return canvas.result(axes)


def _range(values: Array) -> float:
    """A round factor that all but a hundredth of the values stay within, either way; at most 4."""
    sizes = np.abs(np.log(values[np.isfinite(values) & (values > 0)]))
    needed = math.exp(np.percentile(sizes, 99)) if sizes.size else 1
    return next((top for top in (1.1, 1.25, 1.5, 2, 3) if top >= needed), 4)
