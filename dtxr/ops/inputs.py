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
from dtxr.model.conform import require
from dtxr.model.errors import DatasetError, GridError, ParameterError, collecting, warn
from dtxr.model.frame import with_whole_frame
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.overlap import check_overlap
from dtxr.model.regions import MapLike
from dtxr.model.variables import FLAGS, SPACE, VARIABLES, derived_from, inner_dims, labels_of, without
from dtxr.ops.blocks import CLEANS, apply
from dtxr.ops.solids import are_solids, as_map
from dtxr.ops.within import blanked, mask_of, vouched, within_mask

#: The prefix of the tasks that open a file; they are never repeated.
OPEN_TASK = "open-image"

#: The bytes of a signal that may stay in memory from one pass over it to the next.
WORTH_HOLDING = 256 * 2**20


def masked(ds: xr.Dataset, name: str, step: str) -> xr.Variable:
    """The variable *name*, checked, and blank outside the dataset's mask as it is now."""
    variable = require(ds, name, step).variable
    if variable.dtype.kind != "f":  # after astype(int) it may lack the NaN that marks the outside
        variable = variable.astype(VARIABLES[name].dtype, copy=False)
    return blanked(variable, mask_of(ds))


def tensor_of(ds: xr.Dataset, step: str) -> xr.Variable:
    return masked(ds, "tensor", step)


def awaits_cleaning(data: Any) -> bool:
    """Whether computing a signal would clean it, which takes far longer than reading it."""
    return isinstance(data, da.Array) and any(CLEANS in name for name in data.dask.layers)


def signal_for_a_first_pass(ds: xr.Dataset, step: str) -> xr.DataArray:
    """The signal, for a step whose result the fit must wait for.

    A large scan gets reading tasks of its own: shared ones would keep all its chunks in memory meanwhile.
    Cleaning is never repeated so.
    """
    dwi = require(ds, "dwi", step)
    if not isinstance(dwi.data, da.Array) or dwi.nbytes <= WORTH_HOLDING or awaits_cleaning(dwi.data):
        return dwi
    if dwi.data.npartitions == 1:  # the first pass would hold all of it anyway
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


def single_volume(array: xr.DataArray | xr.Variable, step: str, *core: Hashable) -> Any:
    """The data as (*core*, z, y, x), for a step that takes one scan at a time."""
    if extra := [dim for dim in array.dims if dim not in (*core, *SPACE)]:
        raise DatasetError(f"{step}() takes one scan at a time. Select one first, as in .isel({extra[0]}=0).")
    return getattr(array, "variable", array).set_dims((*core, *SPACE)).data


def whole(ds: xr.Dataset, name: str, step: str) -> Any:
    """The `masked` data of one scan, for a kernel that takes all of the grid at once."""
    data = single_volume(masked(ds, name, step), step, *VARIABLES[name].dims)
    data = np.broadcast_to(data, (*data.shape[:-3], *Grid.of(ds).shape))
    return data.astype(VARIABLES[name].dtype, copy=False)


def with_results(
    ds: xr.Dataset, results: Mapping[str, xr.Variable], step: str, /, **parameters: Any
) -> xr.Dataset:
    """A copy of *ds* with the results added and the step recorded.

    The results must keep to the mask. Whatever else dtxr made is blanked outside it, in case it was edited.
    """
    labels = labels_of(*{dim for variable in results.values() for dim in variable.dims})
    replaced = [name for name in results if name in ds]
    out = within_mask(ds.drop_vars(replaced) if replaced else ds)
    for dim, label in labels.items():
        if dim in out.dims and not label.equals(out[dim].variable):
            out = _relabelled(out, dim, label, step)
    mask = mask_of(out)
    out = out.assign_coords(labels) if labels else out
    out = out.assign({name: vouched(v, mask) for name, v in results.items()})
    out.attrs = recorded(ds.attrs, step, **parameters)
    return out


def _relabelled(ds: xr.Dataset, dim: str, labels: xr.Variable, step: str) -> xr.Dataset:
    """*ds* with room for results that have all the labels of *dim*."""
    if not any(dim in variable.dims for name, variable in ds.variables.items() if name != dim):
        return ds.drop_dims(dim)
    if dim in ds.indexes and ds.indexes[dim].is_unique and ds.indexes[dim].isin(labels.values).all():
        return ds.reindex({dim: labels.values})
    if dim not in ds.coords and ds.sizes[dim] == labels.size:
        return ds
    raise DatasetError(
        f"{step}() gives results with {dim} = {labels.values.tolist()}, but the dataset has "
        f"{ds[dim].values.tolist()}. Drop the variables that have that dimension first."
    )


def with_tensor(ds: xr.Dataset, tensor: xr.Variable, step: str, /, **parameters: Any) -> xr.Dataset:
    """A copy of *ds* with new tensors, and without what was derived from the old ones."""
    results = {"tensor": tensor}
    if "flags" in ds.data_vars:
        results["flags"] = reflagged(ds, tensor, step)
    return with_results(without(ds, derived_from(ds, "tensor")), results, step, **parameters)


def reflagged(ds: xr.Dataset, tensor: xr.Variable, step: str) -> xr.Variable:
    """The dataset's flags, with ``not_positive_definite`` as it is for these tensors."""
    return apply(_reflagged, {"tensor": tensor, "flags": masked(ds, "flags", step)}, ["flags"])["flags"]


def _reflagged(tensor: Array, flags: Array) -> Array:
    bit = np.uint8(FLAGS["not_positive_definite"])
    return np.asarray(flags & ~bit | indefinite(tensor) * bit)
