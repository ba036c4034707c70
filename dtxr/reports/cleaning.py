"""The part of a scan's report that shows what cleaning found and did."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize

from dtxr.kernels.jit import Array
from dtxr.model.acquisition import Corrected
from dtxr.model.variables import SPACE, fixed_labels
from dtxr.plot import canvas
from dtxr.plot.maps import show, slices
from dtxr.plot.sections import cut
from dtxr.reports import page
from dtxr.reports.motion import by_volume

Place = Mapping[str, float]

#: For x, y and z, as in colour FA. They differ in lightness too.
_COLORS = {"x": "#d55e00", "y": "#4fc08d", "z": "#0050a0"}
_LINES = ("left–right", "back–front", "down–up")
_EXAMPLES = {"b0": "the first b0", "weighted": "the last weighted volume"}


def sections(maps: xr.Dataset, inside: xr.DataArray, at: Place) -> Iterator[str]:
    """For as much as *maps* record. *at* holds the coordinates of the slices to show."""
    yield from _motion(maps)
    yield from _replaced(maps)
    yield from _noise(maps, inside, at)
    yield from _field(maps, inside, at)
    yield from _before_and_after(maps, at)


def left_undone(maps: xr.Dataset) -> str:
    """With code between backticks."""
    shown = "motion" in maps or "displacement" in maps, "field" in maps or "distortion" in maps
    done = Corrected.of(maps.attrs)
    moved, undistorted = shown[0] or done.motion, shown[1] or done.distortion
    unseen = ["head movement"] * (moved and not shown[0]) + ["distortion"] * (undistorted and not shown[1])
    said = f"The scan was corrected for {' and '.join(unseen)}, but these data hold no record of how much. "
    return (said * bool(unseen) + _uncorrected(moved, undistorted)).strip()


def _uncorrected(moved: bool, undistorted: bool) -> str:
    if not (moved or undistorted):
        return (
            "Head movement between volumes, and distortion, are not checked. To measure and correct them, "
            "call `ds.dti.correct()` on the scan, or run the recipe `from_scanner`."
        )
    if undistorted:
        return "" if moved else "No correction of motion is recorded, so head movement is not checked."
    return "No correction of distortion is recorded. For one, pass `reverse=` or `fieldmap=` to `correct()`."


def example(maps: xr.Dataset, label: str) -> xr.DataArray | None:
    """One image of the ``preview``."""
    if "preview" not in maps or "example" not in maps["preview"].dims:
        return None
    preview = maps["preview"]
    labels = preview["example"].values.tolist() if "example" in preview.coords else fixed_labels("example")
    if label not in labels or len(labels) != preview.sizes["example"]:
        return None
    return _plain(preview.isel(example=labels.index(label), drop=True))


def _plain(array: xr.DataArray) -> xr.DataArray | None:
    """A map, less the ``volume`` that where() and concat() repeat it along."""
    array = array.isel(volume=0, drop=True, missing_dims="ignore")
    return array if array.dims and set(array.dims) <= set(SPACE) else None


def _within(array: xr.DataArray, inside: xr.DataArray) -> Array:
    values = array.where(inside).values
    return np.asarray(values[np.isfinite(values)])


def _motion(maps: xr.Dataset) -> Iterator[str]:
    motion, moved, eddy = (by_volume(maps, name) for name in ("motion", "displacement", "eddy"))
    panels: dict[str, list[tuple[str, Array, str]]] = {}
    if motion is not None and "motion_parameter" in motion.coords:
        for label, values in zip(motion["motion_parameter"].values, motion.values.T, strict=True):
            kind, _, axis = str(label).partition("_")
            title = "shift (mm)" if kind == "shift" else "turn (°)"
            name = f"along {axis}" if kind == "shift" else f"about {axis}"
            panels.setdefault(title, []).append((name, values, _COLORS.get(axis, "black")))
    for name, array, color in (("head", moved, "black"), ("eddy currents", eddy, "#b05fb8")):
        if array is not None and array.any():
            panels.setdefault("displacement (mm)", []).append((name, array.values, color))
    panels = {title: lines for title, lines in panels.items() if any(line[1].any() for line in lines)}
    if not panels:
        return
    axes = np.ravel(page.new_figure(12, 0.5 + 1.8 * len(panels)).subplots(len(panels), sharex=True))
    for ax, (title, lines) in zip(axes, panels.items(), strict=True):
        ax.axhline(0, color="0.8", lw=0.8)
        for name, values, color in lines:
            ax.plot(values, ".-", color=color, lw=1.2, ms=4, label=canvas.plain(name))
        ax.set(ylabel=title)
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)
    axes[-1].set(xlabel="volume")
    axes[-1].locator_params(axis="x", integer=True)
    words = "From the first b0, with turns about the head's centre; x is to the right, y forward and z up."
    yield page.heading("Motion by volume") + page.paragraph(f"{words} {_eddy(maps, eddy)}")
    yield page.picture(axes[0].figure, "motion by volume")


def _eddy(maps: xr.Dataset, eddy: xr.DataArray | None) -> str:
    if (axis := by_volume(maps, "eddy_axis")) is None:
        return ""
    if not len(used := axis.values[axis.values.any(axis=1)]):
        return "Eddy currents were left uncorrected."
    names = axis["axis"].values if "axis" in axis.coords else np.array(list("xyz"))
    lines = [
        line for name, line in zip("xyz", _LINES, strict=True) if name in names[abs(used).argmax(axis=1)]
    ]
    amount = "" if eddy is None else f", by up to {float(eddy.max()):.2g} mm"
    return f"Eddy currents were corrected along the {' and the '.join(lines)} axis{amount}."


def _replaced(maps: xr.Dataset) -> Iterator[str]:
    if (replaced := by_volume(maps, "replaced_slices")) is None or not replaced.any():
        return
    dim, (volumes, indices) = str(replaced.dims[1]), np.nonzero(replaced.values)
    places, figure = replaced[dim].values, page.new_figure(10, 3)
    ax = figure.subplots()
    ax.scatter(volumes, places[indices], marker="s", s=22, color="#c0392b", zorder=3)
    margin = 0.04 * np.ptp(places) or 1
    ax.set(xlim=(-0.5, len(replaced) - 0.5), ylim=(places.min() - margin, places.max() + margin))
    ax.set(xlabel="volume", ylabel="slice, {} → {} (mm)".format(*canvas.ENDS[dim]))
    ax.locator_params(axis="x", integer=True)
    ax.grid(color="0.9")
    yield page.heading("Replaced slices") + page.picture(figure, "replaced slices")


def _planes(maps: xr.Dataset, array: xr.DataArray, at: Place, description: str, **scale: Any) -> str:
    axes = page.panels(len(at))
    slices(maps, array, x=at.get("x"), y=at.get("y"), z=at.get("z"), ax=axes, **scale)
    return page.picture(axes[0].figure, description)


def _noise(maps: xr.Dataset, inside: xr.DataArray, at: Place) -> Iterator[str]:
    if "noise" not in maps or (noise := _plain(maps["noise"])) is None:
        return
    noise = noise.where(inside & (noise > 0)).assign_attrs(noise.attrs)
    if not (values := _within(noise, inside)).size:
        return
    b0 = next((_plain(maps[name]) for name in ("b0", "s0") if name in maps), example(maps, "b0_after"))
    signals = {"at b0": b0, f"in {_EXAMPLES['weighted']}": example(maps, "weighted_after")}
    ratios = {name: _within(image / noise, inside) for name, image in signals.items() if image is not None}
    medians = [f"{np.median(ratio):.3g} {name}" for name, ratio in ratios.items() if ratio.size]
    words = f"Before denoising, the noise's median standard deviation was {np.median(values):,.4g}."
    words += f" The median SNR was {', and '.join(medians)}." * bool(medians)
    yield page.heading("Noise") + page.paragraph(words)
    yield _planes(maps, noise, at, "noise", cmap="viridis")
    if b0 is not None and ratios["at b0"].size:
        snr = (b0 / noise).drop_attrs(deep=False).assign_attrs(long_name="SNR at b0")
        yield _planes(maps, snr, at, "SNR", cmap="viridis", vmax=np.percentile(ratios["at b0"], 98))


def _field(maps: xr.Dataset, inside: xr.DataArray, at: Place) -> Iterator[str]:
    words, pictures = [], []
    for name, what, unit in (("field", "The field", "Hz"), ("distortion", "The displacement", "mm")):
        if name not in maps or (array := _plain(maps[name])) is None:
            continue
        if not (values := _within(array, inside)).size:
            continue
        low, high = np.percentile(values, [0.5, 99.5])
        words.append(f"{what} lies between {low:.3g} and {high:.3g} {unit} in 99% of the voxels.")
        top = max(-low, high) or 1
        scale = {"cmap": "RdBu_r", "vmin": -top} if values.min() < 0 else {"cmap": "viridis"}
        pictures.append((array.where(inside).assign_attrs(array.attrs), name, scale | {"vmax": top}))
    for array, name, scale in pictures[:1]:  # the two differ by a factor
        yield page.heading("Distortion") + page.paragraph(" ".join(words))
        yield _planes(maps, array, at, name, **scale)


def _before_and_after(maps: xr.Dataset, at: Place) -> Iterator[str]:
    opening = page.heading("Before and after cleaning") + page.paragraph(
        "Denoising alone leaves no anatomy in the difference. Unringing and correction show at edges."
    )
    x, y, z = (at.get(dim) if dim != "y" or len(at) == 1 else None for dim in "xyz")
    for kind, title in _EXAMPLES.items():
        before, after = (example(maps, f"{kind}_{when}") for when in ("before", "after"))
        if before is None or after is None:
            continue
        images = xr.Dataset({"before": before, "after": after, "after − before": after - before})
        rows = cut(images, x, y, z)
        grey = canvas.norm_for(np.concatenate([row.values("after").ravel() for row in rows]))
        top = canvas.norm_for(
            abs(np.concatenate([row.values("after − before").ravel() for row in rows]))
        ).vmax
        tall = [(row.extent[3] - row.extent[2]) / (row.extent[1] - row.extent[0]) for row in rows]
        figure = page.new_figure(12, min(0.5 + 3.6 * sum(tall), 10))
        axes = figure.subplots(len(rows), 3, height_ratios=tall, squeeze=False)
        for column, name in zip(axes.T, map(str, images), strict=True):
            norm = grey if name in ("before", "after") else Normalize(-(top or 1), top or 1)
            for ax, row in zip(column, rows, strict=True):
                image = show(ax, row, row.values(name), cmap="gray", norm=norm)
                canvas.anatomical(ax, row.dims, row.extent, f"{name}: {row.title}")
        canvas.colorbar(list(axes.ravel()), image, "difference")
        figure.suptitle(title.capitalize(), fontsize=11)
        yield opening + page.picture(figure, f"{title}, before and after")
        opening = ""
