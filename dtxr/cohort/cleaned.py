"""A cleaned scan takes far longer to make than to hold, so a run makes it once."""

import dask
import numpy as np
import xarray as xr

from dtxr.cohort import activity
from dtxr.model.variables import SPACE
from dtxr.recipe.optional import without


def held(ds: xr.Dataset) -> xr.Dataset:
    """Computed, in one pass. The images stay in their chunks, wherever the scheduler keeps those."""
    activity.begin("cleaning")
    lazy = {name: variable.data for name, variable in ds.variables.items() if variable.chunks is not None}
    ready = dict(zip(lazy, dask.persist(*lazy.values()), strict=True))
    small = [name for name in ready if name in ds.coords or len(set(SPACE) & set(ds[name].dims)) < 2]
    ready |= zip(small, dask.compute(*(ready[name] for name in small)), strict=True)
    ds = ds.assign({name: ds.variables[name].copy(data=data) for name, data in ready.items()})
    if "eddy_axis" in ds and not np.nan_to_num(ds["eddy_axis"].values).any():
        return without(ds, "eddy", "The data do not show the eddy currents, or their axis.")
    return ds
