"""How ODFs and peaks are taken from a dataset, and put into one."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dtxr.kernels.fibers.harmonics import MAX_ORDER, count_of, generalized_anisotropy, order_of
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import require
from dtxr.model.errors import DatasetError
from dtxr.model.variables import SOURCE, names_where, without
from dtxr.ops.blocks import apply
from dtxr.ops.mask import mean_b0
from dtxr.ops.results import with_results


class Thresholds(NamedTuple):
    """The weights that suit tracking. Each model has a scale of its own, so its results carry them.

    The defaults suit the ODFs of MRtrix3.
    """

    stop_weight: float = 0.1  # a weaker fibre is not followed
    seed_weight: float = 0.25  # a voxel whose strongest fibre has this counts as white matter

    @classmethod
    def of(cls, array: xr.DataArray | xr.Variable) -> Self:
        return cls(**{name: float(array.attrs[name]) for name in cls._fields if name in array.attrs})


def is_whole_odf(array: xr.DataArray) -> bool:
    """Whether it has all the coefficients up to some order, by their numbers."""
    labels = array.indexes.get("coefficient", ())
    return order_of(len(labels)) is not None and set(labels) == set(range(len(labels)))


def gfa_of(odf: xr.DataArray | xr.Variable) -> xr.Variable:
    """The coefficients must be in order."""
    return apply(generalized_anisotropy, {"odf": odf}, ["gfa"])["gfa"]


def with_ordered_odf(ds: xr.Dataset, step: str) -> tuple[xr.Dataset, int]:
    """*ds* with the coefficients of its ``odf`` checked and in order; and their order."""
    count = require(ds, "odf", step).sizes["coefficient"]
    labels, order = ds["coefficient"].values, order_of(count)
    if order is None or set(labels.tolist()) != set(range(count)):
        counts = ", ".join(str(count_of(order)) for order in range(0, MAX_ORDER + 1, 2))
        raise DatasetError(
            f"{step}() needs 'odf' with the first {counts} coefficients, numbered from 0, but it has "
            f"{count}: {checks.listed(labels.tolist())}."
        )
    return (ds if (np.diff(labels) > 0).all() else ds.isel(coefficient=np.argsort(labels))), order


def check_complete(odf: Array) -> None:
    """Of a block. Such voxels would pass for background."""
    if (np.isnan(odf[-1]) & ~np.isnan(odf[0])).any():
        raise DatasetError(
            "Some voxels of 'odf' lack their higher coefficients, as after joining ODFs of different orders. "
            "Find all with one order=, or cut them to the lowest, as in .isel(coefficient=slice(15))."
        )


def peak_names(ds: xr.Dataset) -> list[Hashable]:
    """The variables that describe one set of peaks, and are replaced together."""
    return names_where(ds, lambda spec: "peak" in spec.dims)


def with_peaks(
    ds: xr.Dataset,
    results: Mapping[str, xr.Variable],
    source: str,
    thresholds: Thresholds,
    step: str,
    /,
    **parameters: Any,
) -> xr.Dataset:
    """A copy of *ds* with these peaks, which came from the variable *source*, in place of any others."""
    marked = {name: variable.copy(deep=False) for name, variable in results.items()}
    for name, variable in marked.items():
        variable.attrs |= {SOURCE: source, **(thresholds._asdict() if name.endswith("_weight") else {})}
    return with_results(without(ds, peak_names(ds)), marked, step, **parameters)


def after_modelling(ds: xr.Dataset, keep_signal: Any) -> xr.Dataset:
    """What a model of the signal leaves of its input. Like `fit`, it drops the signal unless told not to.

    A scan without a mask gets ``s0``, from which `auto_mask` and the trackers can still find the brain.
    """
    if "mask" not in ds and "s0" not in ds:
        ds = ds.assign(s0=mean_b0(ds, "s0"))
    return ds if checks.flag("keep_signal", keep_signal) else without(ds, ["dwi"])
