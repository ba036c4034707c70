"""What operations take from a dataset and its arguments, and how they hand results back."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.graph_manipulation import clone

from dtxr.kernels.fields import indefinite
from dtxr.kernels.jit import Array
from dtxr.model.checks import suggestion
from dtxr.model.errors import DatasetError, GridError, ParameterError
from dtxr.model.frame import with_whole_frame
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.regions import MapLike
from dtxr.model.variables import FLAGS, SPACE, VARIABLES, derived_from_tensor, labels_of, require, without
from dtxr.ops.blocks import apply

#: The prefix of the tasks that open a file; they are never repeated.
OPEN_TASK = "open-image"

_WORTH_HOLDING = 256 * 2**20


def mask_of(ds: xr.Dataset) -> xr.DataArray | None:
    return nonzero(ds["mask"]) if "mask" in ds else None


def nonzero(array: xr.DataArray) -> xr.DataArray:
    """A map as a region: NaN is outside."""
    return array if array.dtype == bool else (array != 0) & array.notnull()


def tensor_of(ds: xr.Dataset, step: str) -> xr.Variable:
    """The tensors, with NaN outside the dataset's mask as it is now."""
    tensor = require(ds, "tensor", step)
    return apply(_masked, [tensor, mask_of(ds)], ["tensor"])["tensor"] if "mask" in ds else tensor.variable


def _masked(tensor: Array, mask: Array) -> Array:
    return tensor if (mask | np.isnan(tensor[0])).all() else np.where(mask, tensor, np.nan)


def signal_for_a_first_pass(ds: xr.Dataset, step: str) -> xr.DataArray:
    """The signal, for a step whose result the fit must wait for.

    A large scan gets reading tasks of its own: shared ones would keep all its chunks in memory meanwhile.
    """
    dwi = require(ds, "dwi", step)
    if not isinstance(dwi.data, da.Array) or dwi.nbytes <= _WORTH_HOLDING:
        return dwi
    graph = dwi.data.dask
    opened = [Delayed((name,), graph, layer=name) for name in graph.layers if name.startswith(OPEN_TASK)]
    return dwi.copy(data=clone(dwi.data, omit=opened, seed=step))


def map_on(grid: Grid, value: MapLike, name: str, ds: xr.Dataset | None = None) -> xr.DataArray:
    """The argument *name* as a map on *grid*, with dimensions (…, z, y, x) and that grid's coordinates."""
    if isinstance(value, str | os.PathLike):
        held = [] if ds is None else list(ds.data_vars)
        if ds is None or value not in held:
            known = suggestion(value, held) if held else "Pass a DataArray."
            if held and value in VARIABLES:
                known = f"Call .dti.{VARIABLES[str(value)].made_by}() first."
            raise ParameterError(f"{name}={value!r} is neither an image file nor a variable. {known}")
        value = ds[value]
    if not isinstance(value, xr.DataArray):
        array = value if isinstance(value, da.Array) else np.asarray(value)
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
    return value.transpose(..., *SPACE).assign_coords(grid.coords())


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
    raise GridError(
        f"{name} is on another grid: it has {own.describe()}, and the data have {grid.describe()}. "
        "If both are in the same world space, use dtxr.open_image(path, like=ds, resample='nearest')."
    )


def variable_on(ds: xr.Dataset, value: MapLike, name: str) -> xr.Variable:
    """Like `map_on`, less the axes that the dataset has been sliced along."""
    if not isinstance(value, str | os.PathLike | xr.DataArray):
        value = (
            value.reshape(Grid.of(ds).shape)
            if np.shape(value) == tuple(ds.sizes[d] for d in SPACE if d in ds.dims)
            else value
        )
    return map_on(Grid.of(ds), value, name, ds).variable.isel({dim: 0 for dim in SPACE if dim not in ds.dims})


def single_volume(array: xr.DataArray | xr.Variable, step: str, *core: Hashable) -> Any:
    """The data as (*core*, z, y, x), for a step that takes one scan at a time."""
    if extra := [dim for dim in array.dims if dim not in (*core, *SPACE)]:
        raise DatasetError(f"{step}() takes one scan at a time. Select one first, as in .isel({extra[0]}=0).")
    return getattr(array, "variable", array).set_dims((*core, *SPACE)).data


def with_results(
    ds: xr.Dataset, results: Mapping[str, xr.Variable], step: str, /, **parameters: Any
) -> xr.Dataset:
    """A copy of *ds* with the results added and the step recorded."""
    dims = {dim for variable in results.values() for dim in variable.dims}
    labels = labels_of(*dims)
    order = {
        dim: label.values
        for dim, label in labels.items()
        if dim in ds.indexes and not label.equals(ds[dim].variable)
    }
    out = (
        ds.drop_vars([name for name in results if name in ds])
        .reindex(order)
        .assign_coords(labels)
        .assign(results)
    )
    out.attrs = recorded(ds.attrs, step, **parameters)
    return out


def with_tensor(ds: xr.Dataset, tensor: xr.Variable, step: str, /, **parameters: Any) -> xr.Dataset:
    """A copy of *ds* with new tensors, and without what was derived from the old ones."""
    results = {"tensor": tensor}
    if "flags" in ds:
        results |= apply(_reflagged, [tensor, ds["flags"]], ["flags"])
    return with_results(without(ds, derived_from_tensor(ds)), results, step, **parameters)


def _reflagged(tensor: Array, flags: Array) -> Array:
    bit = np.uint8(FLAGS["not_positive_definite"])
    flags = flags if flags.dtype == np.uint8 else np.nan_to_num(flags).astype(np.uint8)  # after ds.where()
    return np.asarray(flags & ~bit | indefinite(tensor) * bit)
