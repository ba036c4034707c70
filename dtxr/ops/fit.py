"""From the signal to tensors."""

import os
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from dtxr.kernels.fitting import driver
from dtxr.kernels.fitting.model import ESTIMATORS, Estimator, design_matrix, prepare
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.acquisition import slice_dim
from dtxr.model.conform import require
from dtxr.model.errors import GradientError, ParameterError, warn
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.progress import shown
from dtxr.model.regions import MapLike
from dtxr.model.variables import SPACE, attrs_of, derived_from, names_where, without
from dtxr.ops.arguments import map_beside, with_labels_of
from dtxr.ops.blocks import apply
from dtxr.ops.results import with_results
from dtxr.ops.tables import from_table
from dtxr.ops.within import mask_of, within_mask

FitMethod = Literal["dual", "ols", "wls", "iwls", "nlls", "restore"]

#: A shell at b=2000, give or take the usual spread, is still commonly fitted.
_HIGH_B = 2100


def fit(
    ds: xr.Dataset,
    method: FitMethod = "wls",
    *,
    positive: bool = False,
    noise: float | MapLike | None = None,
    grad_dev: MapLike | None = None,
    residuals: bool = False,
    max_b: float | Literal["auto"] | None = None,
) -> xr.Dataset:
    """Fit a diffusion tensor in every voxel of the mask.

    Samples that are zero, negative or not finite are left out voxel by voxel, and flagged. Where too few
    remain, and outside the mask, the result is NaN.

    Parameters
    ----------
    method
        ``"dual"``: Westin's dual tensor basis, with S0 taken from the b0 volumes.
        ``"ols"``: least squares on the log signal, S0 included.
        ``"wls"``: then one pass weighted by the predicted signal², as in DIPY.
        ``"iwls"``: weighted by the measured signal², then reweighted twice, as in MRtrix3.
        ``"nlls"``: least squares on the signal itself.
        ``"restore"``: ``"nlls"`` with outliers rejected (Chang et al. 2005).
    positive
        Minimise the method's own cost over tensors without negative eigenvalues. Voxels that were
        valid already are unchanged.
    noise
        For ``"restore"``: the noise's standard deviation, in signal units. It is a number or a map, such as
        the ``"noise"`` that ``denoise`` adds. By default it is estimated in each voxel from the residuals.
    grad_dev
        Gradient nonlinearity as the Human Connectome Project gives it: nine volumes holding the matrix
        L column by column, in the frame of the FSL bvecs, so that the true gradient is (I + L)·g.
    residuals
        Also return ``residual`` by voxel and ``slice_residual`` by volume and acquired slice. Both count
        only the samples that the fit used, so not those that ``"restore"`` rejected.
    max_b
        Fit only the shells that `select_shells` would keep for it. Unlike that, it drops no ODFs or peaks.

    Returns
    -------
    xarray.Dataset
        With ``tensor`` (mm²/s, world axes), ``s0``, ``flags``, and for ``"restore"`` ``outliers``;
        without ``dwi``.
    """
    if max_b is not None:
        require(ds, "dwi", "fit")
        table = GradientTable.nominal(ds)
        ds = ds.isel(volume=np.flatnonzero(table.up_to(max_b) | table.baseline))
    dwi = require(ds, "dwi", "fit")
    estimator = ESTIMATORS[checks.choice("method", method, ESTIMATORS)]
    own = checks.options_of(method, {"noise": None} if estimator.robust else {}, {"noise": noise})
    table = GradientTable.nominal(ds)
    table.check_determines_tensor()
    _warn_of_high_shells(table)
    if estimator.dual:
        _check_dual(table)
    sigmas = map_beside(ds, noise, "noise") if _is_map(noise) else None
    make = partial(
        _kernel,
        estimator=estimator,
        sigma=0.0 if noise is None or sigmas is not None else checks.positive("noise", noise),
        positive=checks.flag("positive", positive),
        residuals=checks.flag("residuals", residuals),
    )
    kernel = from_table(ds, make, "fit")
    nine = None if grad_dev is None else map_beside(ds, grad_dev, "grad_dev")
    deviation = None if nine is None else _world_deviation(nine, Grid.of(ds))

    inputs = {"dwi": dwi, "mask": mask_of(ds), "deviation": deviation, "noise": sigmas}
    out = without(within_mask(with_labels_of(ds, nine)), ["dwi", *fitted_before(ds)])
    if residuals:
        results = apply(kernel, inputs, [*driver.Fit._fields, "squares"])
        results |= _residuals(results.pop("squares"), slice_dim(ds))
        out = out.assign_coords(bval=ds["bval"].variable)
    else:
        results = apply(kernel, inputs, driver.Fit._fields)
    if not estimator.robust:
        del results["outliers"]
    own |= {"grad_dev": grad_dev, "residuals": residuals} | ({} if max_b is None else {"max_b": max_b})
    return with_results(out, results, "fit", method=method, positive=positive, **own)


def _is_map(noise: Any) -> bool:
    return isinstance(noise, str | os.PathLike) or bool(getattr(noise, "ndim", 0))


def _kernel(
    table: GradientTable, *, estimator: Estimator, residuals: bool, **options: Any
) -> Callable[..., Any]:
    options |= {"model": prepare(table.bvals, table.bvecs, table.baseline, estimator), "estimator": estimator}
    if residuals:
        return partial(driver.fit_with_residuals, design=design_matrix(table.bvals, table.bvecs), **options)
    return partial(driver.fit, **options)


def _warn_of_high_shells(table: GradientTable) -> None:
    if table.bvals.max() > _HIGH_B and table.bvals.max() > 1.25 * (top := table.highest_for_a_tensor()):
        warn(
            f"The scan has {table.describe()}. At high b the signal no longer falls as a tensor's does, and "
            "sinks into the noise, so the diffusivities come out too low. Fit the lower shells: call "
            f".dti.select_shells(max_b={top:.0f}) first; in a recipe, "
            f"'- select_shells: {{max_b: {top:.0f}}}'."
        )


def _check_dual(table: GradientTable) -> None:
    """The dual basis spends the baseline on S0 alone, so the other volumes must span the tensor."""
    values = GradientTable(table.bvals[~table.baseline], table.bvecs[~table.baseline], -1).singular_values()
    if not values[5] > 2e-3 * values[0]:
        raise GradientError(
            f"method='dual' needs 6 directions besides the b0 volumes, but has {table.describe()}."
        )


def fitted_before(ds: xr.Dataset) -> list[Hashable]:
    """The results of an earlier fit, and all that came from them."""
    return [*names_where(ds, lambda spec: spec.made_by == "fit"), *derived_from(ds, "tensor")]


def _world_deviation(nine: xr.DataArray, grid: Grid) -> xr.Variable:
    if nine.sizes.get("volume") != 9:
        raise ParameterError(f"grad_dev must have nine volumes, but its sizes are {dict(nine.sizes)}.")
    kernel = partial(_to_world, frame=grid.frame("fsl"))
    return apply(kernel, {"grad_dev": nine}, ["deviation"], sizes={"row": 3, "column": 3})["deviation"]


def _to_world(nine: Array, frame: Array) -> Array:
    columns = nine.reshape(3, 3, *nine.shape[1:])
    return np.asarray(np.einsum("ir,cr...,cj->ij...", frame, columns, np.linalg.inv(frame)))


def _residuals(squares: xr.Variable, across: str) -> dict[str, xr.Variable]:
    in_plane = [dim for dim in SPACE if dim != across and dim in squares.dims]

    def rms(name: str, dims: list[Any]) -> xr.Variable:
        count = squares.count(dims)
        mean = squares.sum(dims, dtype=float) / count.where(count > 0)
        return xr.Variable(mean.dims, (mean**0.5).astype(np.float32).data, attrs_of(name))

    return {"residual": rms("residual", ["volume"]), "slice_residual": rms("slice_residual", in_plane)}


@shown
def adc(ds: xr.Dataset) -> xr.Dataset:
    """Add the apparent diffusion coefficient, for any table with two b-values: Park (6).

    It is minus the least-squares slope of the log signal over b. With three orthogonal or many evenly
    spread directions it equals the mean diffusivity. Unusable samples are left out voxel by voxel.

    Returns
    -------
    xarray.Dataset
        With ``adc`` in mm²/s.
    """
    dwi, table = require(ds, "dwi", "adc"), GradientTable.nominal(ds)
    if len(table.shells()) < 2:
        raise GradientError(f"adc() needs two different b-values, but the table has {table.describe()}.")
    # The fit takes a baseline without a direction as b=0. In a trace-weighted scan none has a direction.
    bvals = np.where(table.baseline & ~table.bvecs.any(axis=1) & table.bvecs.any(), 0, table.bvals)
    return with_results(
        ds, apply(partial(driver.slope, bvals=bvals), {"dwi": dwi, "mask": mask_of(ds)}, ["adc"]), "adc"
    )
