"""What operations take from a dataset."""

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.graph_manipulation import clone

from dtxr.model.conform import require
from dtxr.model.errors import DatasetError
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE, VARIABLES
from dtxr.ops.blocks import CLEANS
from dtxr.ops.within import blanked, mask_of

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
