"""Uncertainty from the signal itself, for tracking and for connectivity maps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import xarray as xr

from dtxr.kernels.fitting import bootstrap as kernels
from dtxr.kernels.fitting.model import ESTIMATORS, Model, prepare
from dtxr.model.conform import require
from dtxr.model.errors import DatasetError, GradientError
from dtxr.model.gradients import GradientTable
from dtxr.ops.blocks import apply
from dtxr.ops.boxes import boxed, lazy
from dtxr.ops.fit import fit
from dtxr.ops.inputs import single_volume, whole
from dtxr.ops.mask import auto_mask
from dtxr.ops.pieces import pieces
from dtxr.ops.tables import from_table


def fitted_for_bootstrap(ds: xr.Dataset, step: str) -> xr.Dataset:
    """The scan's weighted fit inside its mask, or in one found now."""
    if isinstance(ds, xr.Dataset) and "dwi" not in ds:
        raise DatasetError(
            f"{step}(method='bootstrap') resamples the signal, which fit() drops. Call it on the scan itself."
        )
    require(ds, "dwi", step)
    table = GradientTable.nominal(ds)
    table.check_determines_tensor()
    if len(table.directions) <= 6 or len(table.bvals) <= 7:
        raise GradientError(
            f"The bootstrap needs spare measurements, and with {table.describe()} there are none: the tensor "
            "fits them exactly and leaves no residuals to resample. Use another method."
        )
    return fit(auto_mask(ds, replace=False), "wls")


def model_of(ds: xr.Dataset, step: str) -> da.Array:
    """The boxed model of that fit."""
    model = from_table(ds, _model, step)
    return model if isinstance(model, da.Array) else lazy(boxed(model))


def _model(table: GradientTable) -> Model:
    return prepare(table.bvals, table.bvecs, table.baseline, ESTIMATORS["wls"])


def _uncertainty(table: GradientTable, **options: Any) -> Callable[..., Any]:
    return partial(kernels.uncertainty, model=_model(table), **options)


def uncertainty(ds: xr.Dataset, maps: xr.Dataset, count: int, random_seed: int) -> dict[str, xr.Variable]:
    kernel = from_table(ds, partial(_uncertainty, count=count, random_seed=random_seed), "uncertainty")
    return apply(
        kernel,
        {"dwi": ds["dwi"], "tensor": maps["tensor"], "s0": maps["s0"]},
        ["cone_of_uncertainty", "fa_error", "md_error"],
    )


def record_pieces(ds: xr.Dataset, maps: xr.Dataset, step: str) -> da.Array:
    """A boxed list with each chunk's fitted voxels and their records: the background takes no room."""
    dwi = single_volume(require(ds, "dwi", step), step, "volume")
    return pieces(
        kernels.records, [dwi, whole(maps, "tensor", step), whole(maps, "s0", step)], model_of(ds, step)
    )
