"""A cleaned scan takes far longer to make than to hold, so a run makes it once."""

import dask
import numpy as np
import xarray as xr

from dtxr.model import progress
from dtxr.model.variables import ACQUISITION, SPACE, names_where
from dtxr.recipe.optional import without


class Cleaned:
    """The cleaned versions of one scan: usually one, or one for each branch that cleans it."""

    def __init__(self) -> None:
        self._records: dict[str, xr.Dataset] = {}  # what runs along the volumes, by history

    def hold(self, ds: xr.Dataset) -> xr.Dataset:
        """*ds* computed in one pass. The images stay in their chunks, wherever the scheduler keeps those."""
        progress.step("cleaning")
        lazy = {name: variable.data for name, variable in ds.variables.items() if variable.chunks is not None}
        ready = dict(zip(lazy, dask.persist(*lazy.values()), strict=True))
        small = [name for name in ready if name in ds.coords or len(set(SPACE) & set(ds[name].dims)) < 2]
        ready |= zip(small, dask.compute(*(ready[name] for name in small)), strict=True)
        ds = ds.assign({name: ds.variables[name].copy(data=data) for name, data in ready.items()})
        if "eddy_axis" in ds and not np.nan_to_num(ds["eddy_axis"].values).any():
            ds = without(ds, "eddy", "The data do not show the eddy currents, or their axis.")
        self._records[str(ds.attrs["history"])] = ds.drop_vars("dwi")
        return ds

    def with_all_volumes(self, maps: xr.Dataset) -> xr.Dataset:
        """Maps of some shells, with the motion of all: that describes the scan, whatever was fitted."""
        along = [name for name, variable in maps.variables.items() if "volume" in variable.dims]
        records = {*maps.coords, *names_where(maps, lambda spec: spec.source == ACQUISITION)}
        earlier = [history for history in self._records if str(maps.attrs.get("history")).startswith(history)]
        if not earlier or not records.issuperset(along):
            return maps
        whole = self._records[max(earlier, key=len)].variables
        if not set(along) <= set(whole):
            return maps
        coords = [name for name in along if name in maps.coords]
        return maps.drop_vars(along).assign({name: whole[name] for name in along}).set_coords(coords)
