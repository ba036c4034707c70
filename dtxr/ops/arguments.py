"""Maps that are passed as arguments: onto the data's grid, and matched to its labels."""

import os
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.model.checks import suggestion
from dtxr.model.errors import DatasetError, GridError, ParameterError, collecting, warn
from dtxr.model.frame import with_whole_frame
from dtxr.model.grid import Grid
from dtxr.model.overlap import check_overlap
from dtxr.model.regions import MapLike
from dtxr.model.variables import SPACE, VARIABLES, inner_dims
from dtxr.ops.labels import named_regions
from dtxr.ops.solids import are_solids, as_map
from dtxr.ops.within import within_mask


def map_on(grid: Grid, value: MapLike, name: str, ds: xr.Dataset | None = None) -> xr.DataArray:
    """The argument *name* as a map on *grid*, with dimensions (…, z, y, x) and that grid's coordinates."""
    regions = named_regions(ds) if isinstance(value, str) else {}
    if ds is not None and isinstance(value, str) and value in regions and value not in ds.data_vars:
        value = ds["labels"].isin(regions[value]).rename(value).drop_attrs(deep=False)
    if isinstance(value, str | os.PathLike):
        held = [] if ds is None else list(ds.data_vars)
        if ds is None or value not in held:
            known = suggestion(value, [*regions, *held]) if held else "Pass a DataArray."
            if held and value in VARIABLES:
                known = f"Call .dti.{VARIABLES[str(value)].made_by}() first."
            if os.path.lexists(value):
                known = "That file's ending is of no format that dtxr reads. Convert it to .nii.gz."
            raise ParameterError(f"{name}={value!r} is neither an image file nor a variable. {known}")
        value = within_mask(ds[[key for key in ds.variables if key in (value, "mask")]])[value]
    if are_solids(value):
        value = as_map(value, grid, name)
    if not isinstance(value, xr.DataArray):
        array = value if isinstance(value, da.Array) else np.asarray(value)
        if array.dtype == object:
            raise ParameterError(
                f"{name} must be a DataArray, a (z, y, x) array, a variable's name, an image file, a Sphere "
                f"or a Box, or a list of those two; not {type(value).__name__}."
            )
        if array.shape != grid.shape:
            raise GridError(
                f"{name} has the shape {array.shape}, but the grid is {grid.shape} along z, y, x. "
                "Open images with dtxr.open_image(path, like=ds), which puts their axes in order."
            )
        value = xr.DataArray(array, dims=SPACE)
    elif all(dim in value.coords for dim in SPACE):
        value = _cropped_to(grid, with_whole_frame(value, grid.coords()["grid"]), name)
    elif tuple(value.sizes.get(dim) for dim in SPACE) != grid.shape:
        raise GridError(
            f"{name} has the sizes {dict(value.sizes)}, but the grid is {grid.shape} along z, y, x."
        )
    if value.dtype.kind not in "biuf":
        raise ParameterError(f"{name} must hold numbers, not {value.dtype}.")
    value = value.transpose(..., *SPACE).assign_coords(grid.coords())
    return value if ds is None else _matched(value, ds, name)


def _matched(array: xr.DataArray, ds: xr.Dataset, name: str) -> xr.DataArray:
    """*array* in the dataset's order along the dimensions that both are looped over, such as ``subject``."""
    for dim in set(array.dims) - {*SPACE, *inner_dims(array.dims)}:
        if dim not in ds.dims:
            if dim in ds.coords and ds[dim].ndim == 0 and dim in array.indexes:  # the data are of one of them
                one = xr.Dataset(coords={dim: [ds[dim].item()]})
                array = _matched(array, one, name).isel({dim: 0})
            continue
        own, wanted = array.indexes.get(dim), ds.indexes.get(dim)
        if own is None or wanted is None:
            if array.sizes[dim] != ds.sizes[dim]:
                raise DatasetError(
                    f"{name} has {array.sizes[dim]} maps along {dim!r}, but the data have {ds.sizes[dim]}."
                )
            if own is not wanted:
                warn(
                    f"Only one of {name} and the data has labels along {dim!r}, so they are paired as they "
                    f"stand. Label both, with .assign_coords({dim}=[…])."
                )
        elif not own.equals(wanted):
            if not own.is_unique or not wanted.isin(own).all():
                raise DatasetError(
                    f"{name} needs one map for each {dim} of the data, {wanted[:10].tolist()}, "
                    f"but has {own[:10].tolist()}."
                )
            array = array.isel({dim: own.get_indexer(wanted)})
    return array


def _cropped_to(grid: Grid, array: xr.DataArray, name: str) -> xr.DataArray:
    """The part of *array* that lies on *grid*, which may be a crop of the array's own."""
    own = Grid.of(array)
    array = array.expand_dims([dim for dim in SPACE if dim not in array.dims])
    if own.matches(grid):
        return array
    first, last = np.rint(own.to_index(grid.to_world([[0, 0, 0], np.array(grid.shape[::-1]) - 1]))).astype(
        int
    )
    spans = {
        dim: np.rint(np.linspace(a, b, n)).astype(int)
        for dim, a, b, n in zip("xyz", first, last, grid.shape[::-1], strict=True)
    }
    if all(span.min() >= 0 and span.max() < array.sizes[dim] for dim, span in spans.items()):
        even = all(len(set(np.diff(span))) <= 1 and np.diff(span).all() for span in spans.values())
        if even and Grid.of(array.isel(spans)).matches(grid):
            return array.isel(spans)
    with collecting():
        check_overlap(own, grid, name)
    raise GridError(
        f"{name} is on another grid: it has {own.describe()}, and the data have {grid.describe()}. "
        "If both are in the same world space, use dtxr.open_image(path, like=ds, resample='nearest'); "
        "or for an atlas, pass resample='nearest' to region_stats(), or in a recipe 'resample: nearest'."
    )


def map_beside(ds: xr.Dataset, value: Any, name: str) -> xr.DataArray:
    """Like `map_on`, less the axes that the dataset has been sliced along."""
    grid = Grid.of(ds)
    plain = not isinstance(value, str | os.PathLike | xr.DataArray) and not are_solids(value)
    if plain and np.shape(value) == tuple(ds.sizes[dim] for dim in SPACE if dim in ds.dims):
        value = np.reshape(value, grid.shape)
    return map_on(grid, value, name, ds).isel({dim: 0 for dim in SPACE if dim not in ds.dims})


def with_labels_of(ds: xr.Dataset, array: xr.DataArray | None) -> xr.Dataset:
    """*ds* with the labels of any dimension that a map brings to the results."""
    if array is None:
        return ds
    new = set(array.dims) - {*ds.dims, *SPACE, *inner_dims(array.dims)}
    return ds.assign_coords({dim: array[dim].variable for dim in new if dim in array.coords})
