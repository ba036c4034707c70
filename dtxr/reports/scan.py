"""The report on one scan."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dtxr.io.files import PathLike, as_path
from dtxr.model.errors import DatasetError
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.variables import FLAGS, SPACE, scalar_maps
from dtxr.ops.fit import fit
from dtxr.ops.gradients import check_gradients
from dtxr.ops.inputs import single_volume
from dtxr.ops.mask import auto_mask, mean_b0
from dtxr.ops.measures import shape_measures
from dtxr.ops.within import mask_of
from dtxr.plot import canvas, charts
from dtxr.plot.maps import direction, mosaic, slices
from dtxr.plot.sections import cut
from dtxr.reports import page

_SHOWN = ("fa", "md", "cl")


def report(ds: xr.Dataset, path: PathLike, *, title: str | None = None, notes: Sequence[str] = ()) -> Path:
    """Compute a quality report, and save it as one self-contained HTML page.

    It shows the mask's outline, colour FA, maps, histograms, flags and history. A scan that is not fitted
    yet is masked and fitted for it, and also gets its gradient scheme, the table check and slice residuals.

    Parameters
    ----------
    path
        An .html file, which is replaced if it exists.
    title
        By default the scan's name or file.
    notes
        Remarks to show at the top.
    """
    page.check_path(path)
    title = title or ds.attrs.get("scan") or Path(ds.encoding.get("source", "Diffusion tensor report")).name
    scan = auto_mask(ds, replace=False) if "dwi" in ds else None
    maps = _maps(ds, scan)
    parts = [page.paragraph(note, "odd") for note in notes]
    parts += [*_overview(maps, scan), *_anatomy(maps), *_histograms(maps), *_acquisition(maps, scan)]
    parts += [
        page.heading("History"),
        f"<pre>{page.text(maps.attrs.get('history', 'None was recorded.'))}</pre>",
    ]
    page.save(path, str(title), parts)
    return as_path(path)


def _maps(ds: xr.Dataset, scan: xr.Dataset | None) -> xr.Dataset:
    """All that the page shows, in memory."""
    if scan is not None:
        ds = fit(scan, residuals=True).assign(b0=mean_b0(scan, "report"))
    if "tensor" in ds and (missing := [name for name in _SHOWN if name not in ds]):
        ds = shape_measures(ds, missing)
    if not scalar_maps(ds):
        raise DatasetError("report() found no map to show. Call it on a scan, or on what fit() returned.")
    for name in scalar_maps(ds):
        single_volume(ds[name], "report")
    return ds.compute()


def _inside(maps: xr.Dataset) -> xr.DataArray:
    mask = mask_of(maps)
    return mask if mask is not None else maps[scalar_maps(maps)[-1]].notnull()


def _overview(maps: xr.Dataset, scan: xr.Dataset | None) -> Iterator[str]:
    grid, inside = Grid.of(maps), _inside(maps)
    voxels = int(inside.sum())
    rows = {"Grid": grid.describe()}
    rows |= {} if scan is None else {"Volumes": GradientTable.of(scan).describe()}
    rows["Mask" if "mask" in maps else "With values"] = (
        f"{voxels:,} voxels, {voxels * grid.voxel_volume / 1000:.4g} mL"
    )
    if "flags" in maps:
        flags = maps["flags"].fillna(0).astype(np.uint8)
        for name, bit in FLAGS.items():
            count = int(((flags & bit != 0) & inside).sum())
            rows[f"Flag: {name.replace('_', ' ')}"] = f"{count:,} voxels ({count / max(voxels, 1):.2%})"
    yield page.facts(rows)


def _anatomy(maps: xr.Dataset) -> Iterator[str]:
    inside = _inside(maps)
    dims = [dim for dim in SPACE if maps.sizes.get(dim, 1) == 1][:1] or SPACE
    middle = {
        dim: float((maps[dim] * inside).sum() / inside.sum()) if inside.any() else float(maps[dim].mean())
        for dim in dims
    }
    x, y, z = (middle.get(dim) for dim in "xyz")

    def panels() -> list[Any]:
        return list(
            np.ravel(page.new_figure(12, 4).subplots(1, len(dims), width_ratios=[1, 1, 1.3][: len(dims)]))
        )

    under = next(name for name in ("b0", "s0", *scalar_maps(maps)) if name in maps)
    slices(maps[[under]], under, x=x, y=y, z=z, ax=(axes := panels()))
    for ax, section in zip(axes, cut(inside.to_dataset(name="inside"), x, y, z), strict=True):
        outline, (left, right, bottom, top), (h, v) = (
            np.pad(section.values("inside"), 1),
            section.extent,
            section.spacing,
        )
        if outline.any():
            extent = (left - h, right + h, bottom - v, top + v)
            ax.contour(outline, [0.5], colors="red", linewidths=0.9, origin="lower", extent=extent)
    yield page.heading("Mask") + page.picture(axes[0].figure, "the mask's outline")
    if "tensor" in maps:
        direction(maps, x=x, y=y, z=z, ax=(axes := panels()))
        yield page.heading("Colour FA") + page.paragraph(
            "The corpus callosum should be red, and the corticospinal tracts blue."
        )
        yield page.picture(axes[0].figure, "colour FA")
        ax = mosaic(maps, "direction_color", n=18, along=dims[0], ax=page.new_figure(12, 7).subplots())  # type: ignore[arg-type]
        yield page.picture(ax.figure, "colour FA, slice by slice")
    yield page.heading("Maps")
    for name in _chosen(maps):
        slices(maps, name, x=x, y=y, z=z, ax=(axes := panels()))
        yield page.picture(axes[0].figure, name)


def _chosen(maps: xr.Dataset) -> list[str]:
    return [name for name in (*_SHOWN, "residual") if name in maps] or scalar_maps(maps)[:4]


def _histograms(maps: xr.Dataset) -> Iterator[str]:
    names, figure = _chosen(maps), page.new_figure(12, 2.6)
    for ax, name in zip(np.ravel(figure.subplots(1, len(names))), names, strict=True):
        values = maps[name].where(_inside(maps)).values.astype(float)
        if (values := values[np.isfinite(values)]).size:
            low, high = np.percentile(values, [0, 99.8])
            ax.hist(
                values, bins=60, range=(low, max(high, low + 1e-3 * abs(low), low + 1e-12)), color="#3b6ea5"
            )
            ax.set_title(f"median {np.median(values):.3g}", fontsize=9)
        ax.set(xlabel=canvas.label_of(maps[name].attrs, name), yticks=[])
    yield page.heading("Histograms") + page.picture(figure, "histograms")


def _acquisition(maps: xr.Dataset, scan: xr.Dataset | None) -> Iterator[str]:
    if scan is not None:
        check = check_gradients(scan.assign(mask=maps["mask"]))
        yield page.heading("Gradient table") + page.paragraph(
            check, {True: "good", None: "odd", False: "bad"}[check.ok]
        )
        yield page.picture(
            charts.gradients(scan, ax=page.new_figure(4.5, 4.5).subplots()).figure, "gradient directions"
        )
    if "slice_residual" in maps and maps["slice_residual"].ndim == 2:
        yield page.heading("Residuals by slice") + page.paragraph(
            "A lone bright cell is a slice that lost its signal."
        )
        yield page.picture(
            charts.residuals(maps, ax=page.new_figure(10, 4).subplots()).figure, "residuals by slice"
        )
