"""What `odf` asks of a method, and what it gets back."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model.gradients import GradientTable
from dtxr.ops.fibers.shells import Shell
from dtxr.ops.fibers.variables import Thresholds


class Request(NamedTuple):
    ds: xr.Dataset
    table: GradientTable  # the nominal one
    method: str
    order: int | None  # None leaves it to the method
    options: Mapping[str, Any]  # the method's own, with their defaults


class Plan(NamedTuple):
    order: int
    #: From the true table to the kernel, which takes dwi, mask and the *variables*, and gives odf and gfa.
    kernel: Callable[[GradientTable], Callable[..., tuple[Array, Array]]]
    thresholds: Thresholds
    shell: Shell | None = None  # if it takes just one
    variables: Mapping[str, xr.DataArray] = {}  # which go into the result too
