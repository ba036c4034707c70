"""How a cleaning step hands back its signal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dtxr.model.gradients import GradientTable
from dtxr.model.variables import SPACE, attrs_of, derived_from, fixed_labels, without
from dtxr.ops.results import with_results

#: The steps after which a voxel is a blend of acquired ones.
INTERPOLATING = ("correct", "resample", "warp", "normalize")


def earlier_step(ds: xr.Dataset, *steps: str) -> str | None:
    """The first of *steps* that the history records."""
    history = str(ds.attrs.get("history"))
    return next((step for step in steps if f": {step}(" in history), None)


def with_signal(
    ds: xr.Dataset, dwi: xr.Variable, results: Mapping[str, xr.Variable], step: str, /, **parameters: Any
) -> xr.Dataset:
    """A copy of *ds* with a cleaner signal and its ``preview``, and without what came from the old one."""
    dwi = xr.Variable(dwi.dims, dwi.data, ds["dwi"].attrs)
    out = with_results(
        without(ds, derived_from(ds, "dwi")), {**results, "preview": _preview(ds, dwi)}, step, **parameters
    )
    out["preview"].encoding = {}  # it is not kept to the mask
    return out.assign(dwi=dwi)


def _preview(ds: xr.Dataset, cleaned: xr.Variable) -> xr.Variable:
    """The first b0 and the last weighted volume. "Before" is from before the first cleaning step."""
    baseline = GradientTable.nominal(ds).baseline
    b0, weighted = int(baseline.argmax()), int(len(baseline) - 1 - baseline[::-1].argmin())
    old, labels = ds["dwi"].variable, fixed_labels("example")
    parts = [signal.isel(volume=volume) for volume in (b0, weighted) for signal in (old, cleaned)]
    if "preview" in ds and tuple(np.atleast_1d(ds["preview"].coords.get("example", ()))) == labels:
        earlier = ds["preview"].variable
        if set(earlier.dims) == {"example", *parts[0].dims}:
            parts[0], parts[2] = earlier.isel(example=0), earlier.isel(example=2)
    parts = [part.set_dims(parts[1].sizes).astype(np.float32) for part in parts]
    joined = xr.Variable.concat(parts, "example")
    joined = joined.transpose(..., "example", *(dim for dim in SPACE if dim in joined.dims))
    if joined.chunks is not None:
        joined = joined.chunk({"example": -1})
    return xr.Variable(joined.dims, joined.data, attrs_of("preview"))
