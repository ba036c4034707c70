"""Keep a dataset's variables to its mask, as that is now."""

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.model.conform import conformed
from dtxr.model.variables import SPACE, VARIABLES, inner_dims

#: In a lazy variable's encoding: the names of its data and of the mask that they are known to keep to.
#: Any edit to either changes its name.
_KEPT = "dtxr_kept_to"


def mask_of(ds: xr.Dataset) -> xr.DataArray | None:
    return conformed(ds["mask"], "mask") if "mask" in ds else None


def tidy_mask(ds: xr.Dataset) -> xr.Variable:
    """The mask as it was given, unless xarray has repeated it or turned it into objects."""
    given = ds.variables["mask"]
    return conformed(given, "mask") if inner_dims(given.dims) or given.dtype == object else given


def _names(variable: xr.Variable, mask: xr.DataArray) -> tuple[str, str] | None:
    lazy = variable.chunks is not None and mask.chunks is not None
    return (variable.data.name, mask.data.name) if lazy else None


def vouched(variable: xr.Variable, mask: xr.DataArray | None) -> xr.Variable:
    """A result that was made inside *mask*, marked so that `blanked` does not pass over it again."""
    if mask is None or (names := _names(variable, mask)) is None:
        return variable
    return xr.Variable(variable.dims, variable.data, variable.attrs, {**variable.encoding, _KEPT: names})


def blanked(variable: xr.Variable, mask: xr.DataArray | None) -> xr.Variable:
    """NaN outside the mask, or 0 for whole numbers."""
    if mask is None or variable.encoding.get(_KEPT, ()) == _names(variable, mask):
        return variable
    inside, blank = mask.variable, np.array(np.nan if variable.dtype.kind == "f" else 0, variable.dtype)
    sizes = {**{dim: n for dim, n in inside.sizes.items() if dim not in variable.dims}, **variable.sizes}
    data = variable.set_dims(sizes).data
    keep = inside.set_dims(tuple(sizes)).data
    if isinstance(data, da.Array) or isinstance(keep, da.Array):
        index = tuple(range(len(sizes)))
        data = da.blockwise(_blanked, index, data, index, keep, index, blank.item(), None, dtype=blank.dtype)
    else:
        data = _blanked(data, keep, blank.item())
    return vouched(xr.Variable(tuple(sizes), data, variable.attrs), mask)


def _blanked(data: Any, keep: Any, blank: Any) -> Any:
    if (keep | (np.isnan(data) if np.isnan(blank) else data == 0)).all():
        return data
    return np.where(keep, data, np.array(blank, data.dtype))


def is_map(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether the variable holds numbers for every voxel."""
    variable = ds.variables[name]
    space = {dim for dim in SPACE if dim in ds.dims}
    return variable.dtype.kind in "biuf" and space <= set(variable.dims)


def within_mask(ds: xr.Dataset) -> xr.Dataset:
    """*ds* with all that dtxr made blank outside the mask. The signal and a user's own variables stay."""
    if (mask := mask_of(ds)) is None:
        return ds
    made = [name for name in ds.data_vars if name in VARIABLES and VARIABLES[str(name)].source]
    changed = {name: blanked(ds.variables[name], mask) for name in made if is_map(ds, name)}
    changed["mask"] = tidy_mask(ds)
    changed = {name: variable for name, variable in changed.items() if variable is not ds.variables[name]}
    return ds.assign(changed) if changed else ds
