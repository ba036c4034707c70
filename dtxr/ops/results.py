"""How operations hand their results back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dtxr.kernels.fields import indefinite
from dtxr.kernels.jit import Array
from dtxr.model.errors import DatasetError
from dtxr.model.history import recorded
from dtxr.model.variables import FLAGS, derived_from, labels_of, without
from dtxr.ops.blocks import apply
from dtxr.ops.inputs import masked
from dtxr.ops.within import mask_of, vouched, within_mask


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
