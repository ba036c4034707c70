"""Statistics by region."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import conformed
from dtxr.model.errors import DatasetError, ParameterError, warn
from dtxr.model.frame import with_whole_frame
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.regions import LookupTable, MapLike, NamesLike
from dtxr.model.variables import SPACE, scalar_maps
from dtxr.ops.arguments import map_on, with_labels_of
from dtxr.ops.labels import label_coords, volume_coords, whole_numbers
from dtxr.ops.resample import resampled
from dtxr.ops.within import mask_of

STATISTICS = ("count", "mean", "std", "median")


def region_stats(
    ds: xr.Dataset,
    labels: MapLike,
    maps: str | Sequence[str] | None = None,
    *,
    names: NamesLike | None = None,
    resample: Literal["nearest", "linear"] | None = None,
) -> xr.Dataset:
    """Summarise maps by label. `save_table` writes the result as a tidy table.

    Parameters
    ----------
    labels
        A map of whole numbers, with 0 for no region; a `Sphere` or `Box`, or a list of them; or a 4-D atlas
        with each region's probability in a volume, which weights the statistics.
    maps
        The variables to summarise. By default every scalar map.
    names
        A look-up table's file (FreeSurfer, FSL's XML, BIDS dseg.tsv, ITK-SNAP or CSV), which names the
        labels that the image has; or a mapping from the labels to report to their names. Without a mapping
        (or CF ``flag_meanings`` on *labels*), the label image is read now. The maps stay lazy either way.
    resample
        Accept *labels* on another grid in the same world space, as `open_image` does.

    Returns
    -------
    xarray.Dataset
        ``count`` (voxels) and ``volume`` (mm³) by ``label``, and each map by ``label`` and ``statistic``:
        the count of its finite values, their mean, standard deviation (over n) and median. With
        probabilities, the counts are of the voxels above 0, and all else is weighted.
    """
    grid, mask = Grid.of(ds), mask_of(ds)
    regions = _regions(ds, labels, resample)
    spatial = [str(name) for name, array in ds.data_vars.items() if set(SPACE) & set(array.dims)]
    chosen = scalar_maps(ds) if maps is None else checks.choices("map", maps, spatial)
    if maps is None:  # not the label image itself; but `fa > 0.3` is called fa too
        chosen = [name for name in chosen if (name, ds[name].dtype) != (regions.name, regions.dtype)]
    if clash := {"count", "volume", "label", "name", "statistic"} & set(chosen):
        raise DatasetError(f"region_stats() uses the name {clash.pop()!r} itself. Rename that map first.")
    if odd := [name for name in chosen if ds[name].dtype.kind not in "biuf"]:
        raise DatasetError(f"region_stats() needs {odd[0]!r} to hold real numbers, not {ds[odd[0]].dtype}.")
    if "volume" in regions.dims:
        volumes, coords = volume_coords(regions.sizes["volume"], names)
        regions = _probabilities(regions).isel(volume=volumes).rename(volume="label")
        summary: Any = partial(_over_space, _weighted, regions=regions)
        count, size = (regions > 0).sum(SPACE).variable, regions.sum(SPACE, dtype=float).variable
    else:
        coords = label_coords(regions, names, "label")
        values = coords["label"].values
        if isinstance(labels, xr.DataArray) and (names is None or isinstance(names, LookupTable)):
            _warn_of_lost(labels, values, grid, resample)
        summary = partial(_over_space, partial(_summarise, values=values), regions=regions, label=len(values))
        count = size = summary(regions).isel(statistic=0)

    variables = {
        "count": (count.dims, count.data.astype(np.int64), {"long_name": "number of voxels"}),
        "volume": (size.dims, size.data * grid.voxel_volume, {"long_name": "volume", "units": "mm3"}),
    }
    for name in chosen:
        result = summary(ds[name] if mask is None else ds[name].where(mask))
        variables[name] = (result.dims, result.data, ds[name].attrs)
    out = xr.Dataset(
        variables, coords | {"statistic": xr.Variable("statistic", np.array(STATISTICS, object))}
    )
    more = {"names": getattr(names, "source", None), "resample": resample}
    out.attrs = recorded(
        ds.attrs, "region_stats", labels=labels, maps=chosen, **{k: v for k, v in more.items() if v}
    )
    ds = with_labels_of(ds, regions)
    looped = set(out.dims) - set(out.coords)
    along = {name: own.variable for name, own in ds.coords.items() if own.dims and set(own.dims) <= looped}
    return out.assign_coords({name: own for name, own in along.items() if name not in out.variables})


def _regions(ds: xr.Dataset, labels: MapLike, resample: str | None) -> xr.DataArray:
    grid = Grid.of(ds)
    if resample is not None and isinstance(labels, xr.DataArray):
        labels = with_whole_frame(labels, grid.coords()["grid"])
        labels = resampled(labels, grid, resample, str(labels.name or "labels"))
    name = getattr(labels, "name", None)
    regions = map_on(grid, labels, "labels" if name in (None, "labels") else f"labels ({name})", ds)
    if "volume" in regions.dims and "bval" not in regions.coords:  # else where() has repeated a label image
        return regions.drop_vars("volume", errors="ignore")
    return conformed(regions, "map", "region_stats()")


def _warn_of_lost(labels: xr.DataArray, kept: Array, grid: Grid, resample: str | None) -> None:
    """A crop is the user's own doing, and loses regions in silence. Another grid must not."""
    if not set(SPACE) <= set(labels.coords) or "flag_values" in labels.attrs:
        return
    own = Grid.of(with_whole_frame(labels, grid.coords()["grid"]))
    if own.matches(grid) or (resample is None and np.allclose(own.spacing, grid.spacing, rtol=0.01)):
        return
    if len(lost := np.setdiff1d(whole_numbers(np.unique(labels.values)), [0, *kept])):
        warn(
            f"{len(lost)} label(s) have no row, since they hold no voxel centre of the data's grid: "
            f"{checks.listed(lost)}."
        )


def _probabilities(atlas: xr.DataArray) -> xr.DataArray:
    """From 0 to 1, whether the atlas has those, percentages or bytes."""
    atlas = atlas.astype(np.float32).fillna(0)
    extremes = (extreme(["volume", *SPACE]).variable for extreme in (atlas.min, atlas.max))
    full = xr.apply_ufunc(_certainty, *extremes, vectorize=True, dask="parallelized", output_dtypes=["f4"])
    return (atlas / full).clip(0, 1)


def _certainty(least: float, most: float) -> float:
    """Interpolation overshoots by a little."""
    full = next((full for full in (1, 100, 255) if most <= 1.25 * full), None)
    if full is None or least < -0.25 * full or 1.25 < most < 25:
        raise ParameterError(
            f"A 4-D atlas must hold probabilities, from 0 to 1, 100 or 255, but this one has {least:g} to "
            f"{most:g}. If its volumes are label images, pass one, as in .isel(volume=0). If they are "
            "percentages, divide them by 100."
        )
    return full


def _over_space(kernel: Any, array: xr.DataArray, regions: xr.DataArray, **sizes: int) -> xr.Variable:
    inputs = [
        v.set_dims({**v.sizes, **{d: 1 for d in SPACE if d not in v.dims}})
        for v in (array.variable, regions.variable)
    ]
    return xr.apply_ufunc(
        kernel,
        *(v.chunk(dict.fromkeys(SPACE, -1)) if v.chunks else v for v in inputs),
        input_core_dims=[SPACE, SPACE],
        output_core_dims=[(*sizes, "statistic")],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {**sizes, "statistic": len(STATISTICS)}},
    )


def _weighted(array: Array, weights: Array) -> Array:
    """With equal weights these are the plain statistics, the median of an even number included."""
    used = np.isfinite(array) & (weights > 0)
    order = np.argsort(array[used])
    values, weights = array[used][order].astype(float), weights[used][order].astype(float)
    if not len(values):
        return np.array([0, np.nan, np.nan, np.nan])
    mean, below = np.average(values, weights=weights), np.cumsum(weights) / weights.sum()
    median = values[np.searchsorted(below, [0.5 - 1e-9, 0.5 + 1e-9])].mean()
    return np.array([len(values), mean, np.sqrt(np.average((values - mean) ** 2, weights=weights)), median])


def _summarise(array: Array, labels: Array, values: Array) -> Array:
    labels = whole_numbers(labels)
    used = np.isfinite(array) & np.isin(labels, values)
    order = np.argsort(labels[used], kind="stable")
    labels, array = labels[used][order], array[used][order].astype(float)
    out = np.full((len(values), len(STATISTICS)), np.nan)
    for row, start, stop in zip(
        out, np.searchsorted(labels, values), np.searchsorted(labels, values, "right"), strict=True
    ):
        part = array[start:stop]
        row[0] = len(part)
        if len(part):
            row[1:] = part.mean(), part.std(), np.median(part)
    return out
