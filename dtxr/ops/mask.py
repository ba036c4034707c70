"""Find the brain."""

from functools import partial

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.kernels.masking import brain_mask
from dtxr.model import checks
from dtxr.model.errors import DatasetError
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.ops.blocks import apply
from dtxr.ops.inputs import signal_for_a_first_pass, with_results


def auto_mask(ds: xr.Dataset, *, replace: bool = True) -> xr.Dataset:
    """Add a brain mask made from the signal without diffusion weighting.

    The mean b0 image (or, after a fit, ``s0``) is median filtered and cut at Otsu's threshold; the largest
    connected part is kept and its holes are filled. An image with no dark background is kept whole.

    Parameters
    ----------
    replace
        If False, a dataset that has a mask keeps it.

    Returns
    -------
    xarray.Dataset
        With ``mask``.
    """
    if not checks.flag("replace", replace) and "mask" in ds:
        return ds.copy()
    b0 = (
        ds["s0"].variable
        if isinstance(ds, xr.Dataset) and "s0" in ds and "dwi" not in ds
        else mean_b0(ds, "auto_mask")
    )
    mask = apply(partial(_find_brain, spacing=Grid.of(ds).spacing[::-1]), {"s0": b0}, ["mask"], depth=None)
    return with_results(ds, mask, "auto_mask")


def mean_b0(ds: xr.Dataset, step: str) -> xr.Variable:
    dwi = signal_for_a_first_pass(ds, step)
    return apply(
        partial(_mean_of, volumes=np.flatnonzero(GradientTable.of(ds).baseline)), {"dwi": dwi}, ["s0"]
    )["s0"]


def _mean_of(dwi: Array, volumes: Array) -> Array:
    total, count = np.zeros((2, *dwi.shape[1:]), np.float32)
    for volume in volumes:
        finite = np.isfinite(dwi[volume])
        total += np.where(finite, dwi[volume], 0)
        count += finite
    return np.asarray(total / np.maximum(count, 1))


def _find_brain(b0: Array, spacing: Array) -> Array:
    mask = brain_mask(b0, spacing)
    if not mask.any():
        raise DatasetError("auto_mask() found nothing: the b0 image has no positive voxel. Check the scan.")
    return mask
