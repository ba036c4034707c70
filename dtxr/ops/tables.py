"""What depends on the true gradient directions, which after `correct` depend on the signal."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import dask.array as da
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model.conform import in_order
from dtxr.model.gradients import GradientTable, awaits_motion
from dtxr.ops.boxes import gather

T = TypeVar("T")


def from_table(ds: xr.Dataset, make: Callable[[GradientTable], T], step: str) -> T | da.Array:
    """``make(table)``: now if the table is known, and otherwise as a boxed task."""
    if not awaits_motion(ds):
        return make(GradientTable.of(ds))
    bvec = in_order(ds["bvec"], "axis", "The gradient table needs 'bvec'").transpose("volume", "axis")
    return gather(partial(_made, make, GradientTable.nominal(ds)), bvec.data, name=f"{step}-table")


def _made(make: Callable[[GradientTable], T], nominal: GradientTable, bvecs: Array) -> T:
    return make(replace(nominal, bvecs=bvecs.astype(float)))
