"""The report on one scan."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from dtxr.io.files import PathLike, as_path
from dtxr.model.acquisition import slice_dim
from dtxr.model.errors import DatasetError, collecting, warn
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.progress import shown
from dtxr.model.variables import FLAGS, SPACE, scalar_maps
from dtxr.ops.inputs import single_volume
from dtxr.ops.measures import shape_measures
from dtxr.ops.statistics.findings import statistic_in
from dtxr.plot import canvas, charts
from dtxr.plot.maps import direction, mosaic, slices
from dtxr.plot.sections import cut
from dtxr.reports import cleaning, comparison, page
from dtxr.reports.examine import Examination, as_map, examine_maps, examine_scan
from dtxr.reports.masks import doubt_in
from dtxr.reports.slices import has_residuals
from dtxr.reports.verdicts import BAD, GOOD, LOOK, Verdict

_SHOWN = ("fa", "md", "cl")


@shown
def report(ds: xr.Dataset, path: PathLike, *, title: str | None = None, notes: Sequence[str] = ()) -> Path:
    """Compute a quality report, and save it as one self-contained HTML page.

    It opens with verdicts on the gradient table, the mask, dropped slices and failed voxels, each with what
    to do. Then come the mask's outline, colour FA, maps, histograms, residuals and history. A scan is masked
    and fitted for it, or gets its ADC if no tensor can be fitted. Maps without the signal allow fewer checks,
    and the page says which. Of a cleaned scan it also shows motion by volume, replaced slices, noise,
    distortion, and the image before and after.

    Of a result of `glm`, the page has the findings, their pictures, the design and a methods paragraph.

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
    if statistic_in(ds):
        comparison.save(ds, path, title, notes)
        return as_path(path)
    title = title or ds.attrs.get("scan") or Path(ds.encoding.get("source", "Diffusion tensor report")).name
    with collecting() as warnings:
        seen = examine_scan(_checked(ds)) if "dwi" in ds else examine_maps(_checked(ds).compute())
        maps = _with_measures(seen.maps)
        inside = xr.DataArray(
            as_map(maps, seen.inside), {dim: maps[dim] for dim in SPACE if dim in maps.dims}
        )
        middle = _middle(maps, inside)
        pictures = [*_anatomy(maps, inside, middle), *_histograms(maps, inside)]
        pictures += [*cleaning.sections(maps, inside, middle), *_acquisition(seen)]
    for message in warnings:
        warn(message)
    # A doubt about the mask is in its verdict.
    warned = [
        Verdict("Warning", LOOK, words) for words in warnings if not doubt_in(words) and words not in notes
    ]
    parts = [*_verdicts([*seen.verdicts, *warned], notes)]
    stored = "This report was made from maps, without the scan's signal. " * (seen.scan is None)
    parts += [page.advice(stored + cleaning.left_undone(maps))]
    parts += [*_overview(maps, inside, seen.scan), *pictures]
    parts += [
        page.heading("History"),
        f"<pre>{page.text(maps.attrs.get('history', 'None was recorded.'))}</pre>",
    ]
    page.save(path, str(title), parts)
    return as_path(path)


def _checked(ds: xr.Dataset) -> xr.Dataset:
    if not {"dwi", "s0", "b0"} & set(ds.variables) and (b0 := cleaning.example(ds, "b0_after")) is not None:
        ds = ds.assign(b0=b0.drop_attrs(deep=False).assign_attrs(long_name="first b0 signal"))
    if not scalar_maps(ds) and "dwi" not in ds and "tensor" not in ds:
        raise DatasetError("report() found no map to show. Call it on a scan, or on what fit() returned.")
    for name in scalar_maps(ds):
        single_volume(ds[name], "report")
    return ds


def _with_measures(maps: xr.Dataset) -> xr.Dataset:
    missing = [name for name in _SHOWN if name not in maps]
    return shape_measures(maps, missing) if missing and "tensor" in maps else maps


def _verdicts(verdicts: Sequence[Verdict], notes: Sequence[str]) -> Iterator[str]:
    def topics(*levels: str) -> str:
        return ", ".join(dict.fromkeys(v.topic.lower() for v in verdicts if v.level in levels))

    unsure = topics(*{v.level for v in verdicts} - {GOOD, LOOK, BAD})
    groups = {"Bad": topics(BAD), "Look at": topics(LOOK), "Not fully checked": unsure}
    words = [f"{title}: {names}." for title, names in groups.items() if names]
    words += ["Read the notes under the table."] * bool(notes)
    tone = "bad" if topics(BAD) else "odd" if topics(LOOK) or notes else "unknown" if unsure else "good"
    yield page.paragraph(" ".join(["No fault was found."] * (not topics(BAD, LOOK)) + words), f"level {tone}")
    yield page.verdicts((verdict.topic, verdict) for verdict in verdicts)
    yield from (page.paragraph(note, "odd") for note in notes)


def _overview(maps: xr.Dataset, inside: xr.DataArray, scan: xr.Dataset | None) -> Iterator[str]:
    grid = Grid.of(maps)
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
    yield page.heading("Figures") + page.facts(rows)


def _middle(maps: xr.Dataset, inside: xr.DataArray) -> dict[str, float]:
    """The slices to show: the data's own if they are one, or else three through the brain's centre."""
    dims = [dim for dim in SPACE if maps.sizes.get(dim, 1) == 1][:1] or SPACE
    return {
        dim: float((maps[dim] * inside).sum() / inside.sum()) if inside.any() else float(maps[dim].mean())
        for dim in dims
    }


def _anatomy(maps: xr.Dataset, inside: xr.DataArray, middle: dict[str, float]) -> Iterator[str]:
    dims = list(middle)
    x, y, z = (middle.get(dim) for dim in "xyz")

    under = next(name for name in ("b0", "s0", *scalar_maps(maps)) if name in maps)
    slices(maps[[under]], under, x=x, y=y, z=z, ax=(axes := page.panels(len(dims))))
    for ax, section in zip(axes, cut(maps[[under]].assign(inside=inside.variable), x, y, z), strict=True):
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
        direction(maps, x=x, y=y, z=z, ax=(axes := page.panels(len(dims))))
        yield page.heading("Colour FA") + page.paragraph(
            "The corpus callosum should be red, and the corticospinal tracts blue."
        )
        yield page.picture(axes[0].figure, "colour FA")
        ax = mosaic(maps, "direction_color", n=18, along=dims[0], ax=page.new_figure(12, 7).subplots())  # type: ignore[arg-type]
        yield page.picture(ax.figure, "colour FA, slice by slice")
    yield page.heading("Maps")
    for name in _chosen(maps):
        slices(maps, name, x=x, y=y, z=z, ax=(axes := page.panels(len(dims))))
        yield page.picture(axes[0].figure, name)


def _chosen(maps: xr.Dataset) -> list[str]:
    return [name for name in (*_SHOWN, "adc", "residual") if name in maps] or scalar_maps(maps)[:4]


def _histograms(maps: xr.Dataset, inside: xr.DataArray) -> Iterator[str]:
    names, figure = _chosen(maps), page.new_figure(12, 2.6)
    for ax, name in zip(np.ravel(figure.subplots(1, len(names))), names, strict=True):
        values = maps[name].where(inside).values.astype(float)
        if (values := values[np.isfinite(values)]).size:
            low, high = np.percentile(values, [0, 99.8])
            ax.hist(
                values, bins=60, range=(low, max(high, low + 1e-3 * abs(low), low + 1e-12)), color="#3b6ea5"
            )
            ax.set_title(f"median {np.median(values):.3g}", fontsize=9)
        ax.set(xlabel=canvas.label_of(maps[name].attrs, name), yticks=[])
    yield page.heading("Histograms") + page.picture(figure, "histograms")


def _acquisition(seen: Examination) -> Iterator[str]:
    maps, scan = seen.maps, seen.scan
    if scan is not None and len(GradientTable.of(scan).directions):
        ax = charts.gradients(scan, ax=page.new_figure(4.5, 4.5).subplots())
        yield page.heading("Directions of the gradient table") + page.picture(
            ax.figure, "gradient directions"
        )
    across = slice_dim(maps)
    if scan is not None and seen.loss is not None and seen.loss.any():
        index, volume = np.unravel_index(seen.loss.argmax(), seen.loss.shape)
        signal = scan["dwi"].isel(volume=volume).to_dataset(name="signal")
        at = {dim: float(np.median(scan[dim])) for dim in SPACE if scan.sizes.get(dim, 1) > 1}
        at[across] = float(np.atleast_1d(scan[across])[index])
        slices(
            signal, "signal", x=at.get("x"), y=at.get("y"), z=at.get("z"), ax=(axes := page.panels(len(at)))
        )
        yield page.heading(f"The worst dropped slice, in volume {volume}")
        yield page.picture(axes[0].figure, "the worst dropped slice")
    if has_residuals(maps):
        ax = charts.residuals(maps, ax=page.new_figure(10, 4).subplots())
        yield page.heading("Residuals by slice") + page.paragraph(
            "A dropped slice is a bright cell. So is one with a few wild voxels, which does little harm."
        )
        yield page.picture(ax.figure, "residuals by slice")
