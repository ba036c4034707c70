"""Statistics by region."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import conformed
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.regions import MapLike
from dtxr.model.variables import SPACE, scalar_maps
from dtxr.ops.inputs import map_on, with_labels_of
from dtxr.ops.within import mask_of

STATISTICS = ("count", "mean", "std", "median")


def region_stats(
    ds: xr.Dataset,
    labels: MapLike,
    maps: str | Sequence[str] | None = None,
    *,
    names: Mapping[int, str] | None = None,
) -> xr.Dataset:
    """Summarise maps by label. ``.to_dataframe()`` makes a tidy table of the result.

    Parameters
    ----------
    labels
        A map of whole numbers, with 0 for no region.
    maps
        The variables to summarise. By default every scalar map.
    names
        The labels to report, and their names. Without it (or CF ``flag_meanings`` on *labels*), the label
        image is read now to find them. The maps stay lazy either way.

    Returns
    -------
    xarray.Dataset
        ``count`` (voxels) and ``volume`` (mm³) by ``label``, and each map by ``label`` and ``statistic``:
        the count of its finite values, their mean, standard deviation (over n) and median.
    """
    grid = Grid.of(ds)
    regions, mask = conformed(map_on(grid, labels, "labels", ds), "map", "region_stats()"), mask_of(ds)
    spatial = [str(name) for name, array in ds.data_vars.items() if set(SPACE) & set(array.dims)]
    chosen = scalar_maps(ds) if maps is None else checks.choices("map", maps, spatial)
    chosen = [name for name in chosen if maps is not None or name != regions.name]
    if clash := {"count", "volume", "label", "name", "statistic"} & set(chosen):
        raise DatasetError(f"region_stats() uses the name {clash.pop()!r} itself. Rename that map first.")
    if odd := [name for name in chosen if ds[name].dtype.kind not in "biuf"]:
        raise DatasetError(f"region_stats() needs {odd[0]!r} to hold real numbers, not {ds[odd[0]].dtype}.")
    coords = label_coords(regions, names, "label")
    values = coords["label"].values

    def summary(array: xr.DataArray) -> xr.Variable:
        inputs = [
            v.set_dims({**v.sizes, **{d: 1 for d in SPACE if d not in v.dims}})
            for v in (array.variable, regions.variable)
        ]
        return xr.apply_ufunc(
            partial(_summarise, values=values),
            *(v.chunk(dict.fromkeys(SPACE, -1)) if v.chunks else v for v in inputs),
            input_core_dims=[SPACE, SPACE],
            output_core_dims=[("label", "statistic")],
            vectorize=True,
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"label": len(values), "statistic": len(STATISTICS)}},
        )

    count = summary(regions).isel(statistic=0)
    variables = {
        "count": (count.dims, count.data.astype(np.int64), {"long_name": "number of voxels"}),
        "volume": (count.dims, count.data * grid.voxel_volume, {"long_name": "volume", "units": "mm3"}),
    }
    for name in chosen:
        result = summary(ds[name] if mask is None else ds[name].where(mask))
        variables[name] = (result.dims, result.data, ds[name].attrs)
    out = xr.Dataset(
        variables, coords | {"statistic": xr.Variable("statistic", np.array(STATISTICS, object))}
    )
    out.attrs = recorded(ds.attrs, "region_stats", labels=labels, maps=chosen)
    ds = with_labels_of(ds, regions)
    return out.assign_coords({dim: ds[dim].variable for dim in out.dims if dim in ds.indexes})


def whole_numbers(labels: Array) -> Array:
    """A label image as integers; NaN is background."""
    if labels.dtype.kind == "f":
        labels = np.nan_to_num(labels)
        if np.abs(labels - np.rint(labels)).max(initial=0) > 1e-3:
            raise ParameterError(
                "labels must hold whole numbers. If the image was resampled, use resample='nearest'."
            )
        labels = np.rint(labels)
    return labels.astype(np.int64)


def label_coords(labels: xr.DataArray, names: Any, dim: str, name: str = "name") -> dict[str, xr.Variable]:
    """The sorted label values along *dim*, and their names if they have any."""
    if names is None and {"flag_values", "flag_meanings"} <= set(labels.attrs) and labels.dtype.kind in "iu":
        names = dict(zip(labels.attrs["flag_values"], labels.attrs["flag_meanings"].split(), strict=True))
    if names is None:
        values = np.unique(whole_numbers(labels.values))
        if not values.any():
            raise ParameterError("labels is empty: every voxel is 0.")
        return {dim: xr.Variable(dim, values[values != 0])}
    if not isinstance(names, Mapping) or not names:
        raise ParameterError(f"names must map label values to names, as in {{1: 'genu'}}, not {names!r}.")
    pairs = sorted(
        (checks.integer("A label in names", value, -(2**31)), str(text)) for value, text in names.items()
    )
    return {
        dim: xr.Variable(dim, [v for v, _ in pairs]),
        name: xr.Variable(dim, np.array([t for _, t in pairs], object)),
    }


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
