"""Find the brain."""

from functools import partial

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.kernels.masking import brain_mask
from dtxr.model import checks
from dtxr.model.conform import require
from dtxr.model.errors import DatasetError, warn
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.progress import shown
from dtxr.model.variables import names_where, without
from dtxr.ops.blocks import apply
from dtxr.ops.inputs import signal_for_a_first_pass
from dtxr.ops.results import with_results
from dtxr.ops.within import within_mask

#: In s/mm². Tensors stand in for the weighted volumes through the signal that they predict at this b-value.
_USUAL_B = 1000


@shown
def auto_mask(ds: xr.Dataset, *, replace: bool = True) -> xr.Dataset:
    """Add a brain mask, found from the b0 and the weighted volumes; after a fit, from ``s0`` and the tensors.

    Each voxel is compared with the brain around it, so a coil's shading cuts no holes. Scalp and eyes are
    left out. A crop inside the brain, or a scan that is stripped already, is kept whole. A doubtful mask
    gives a warning when it is computed.

    Parameters
    ----------
    replace
        If False, a dataset that has a mask keeps it.

    Returns
    -------
    xarray.Dataset
        With ``mask``. Maps that were made before are blank outside it; those that drew on other voxels,
        such as connectivity maps, are dropped.
    """
    if not checks.flag("replace", replace) and "mask" in ds:
        return within_mask(ds).copy()
    fitted = isinstance(ds, xr.Dataset) and "s0" in ds and "dwi" not in ds
    mask = brain_of(ds, "auto_mask", from_fit=fitted)
    stale = names_where(ds, lambda spec: not spec.local)
    return with_results((without(ds, stale) if stale else ds).assign(mask=mask), {}, "auto_mask")


def brain_of(ds: xr.Dataset, step: str, *, from_fit: bool) -> xr.Variable:
    images = _fitted_images(ds, step) if from_fit else _measured_images(ds, step)
    kernel = partial(_find_brain, spacing=Grid.of(ds).spacing[::-1], step=step)
    return apply(kernel, {"s0": images["s0"], "decay": images.get("decay")}, ["mask"], depth=None)["mask"]


def _measured_images(ds: xr.Dataset, step: str) -> dict[str, xr.Variable]:
    dwi, baseline = signal_for_a_first_pass(ds, step), GradientTable.nominal(ds).baseline
    if baseline.all():
        return {"s0": mean_b0(ds, step)}
    return apply(partial(_b0_and_decay, baseline=baseline), {"dwi": dwi}, ["s0", "decay"])


def _fitted_images(ds: xr.Dataset, step: str) -> dict[str, xr.Variable]:
    images = {"s0": require(ds, "s0", step).variable}
    # Mapped eigenvalues no longer say how fast water diffuses.
    if "tensor" in ds and "map_eigenvalues(" not in str(ds.attrs.get("history")):
        images |= apply(_predicted_decay, {"tensor": require(ds, "tensor", step)}, ["decay"])
    return images


def mean_b0(ds: xr.Dataset, step: str) -> xr.Variable:
    dwi = signal_for_a_first_pass(ds, step)
    return apply(partial(_mean_of, chosen=GradientTable.nominal(ds).baseline), {"dwi": dwi}, ["s0"])["s0"]


def _mean_of(dwi: Array, chosen: Array) -> Array:
    """The mean of the finite samples, or 0."""
    mean = np.zeros(dwi.shape[1:], np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        for volume in np.flatnonzero(chosen):
            mean += dwi[volume]
        mean /= np.float32(chosen.sum())
        if (odd := ~np.isfinite(mean)).any():
            samples = dwi[:, odd][chosen]
            finite = np.isfinite(samples)
            mean[odd] = np.where(finite, samples, 0).sum(axis=0, dtype=float) / finite.sum(axis=0).clip(1)
    return mean


def _b0_and_decay(dwi: Array, baseline: Array) -> tuple[Array, Array]:
    b0 = _mean_of(dwi, baseline)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return b0, np.log(b0 / _mean_of(dwi, ~baseline).clip(0))


def _predicted_decay(tensor: Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray((tensor[0] + tensor[3] + tensor[5]) * (_USUAL_B / 3))


def _find_brain(b0: Array, decay: Array | None, spacing: Array, step: str) -> Array:
    mask, doubt = brain_mask(b0, decay, spacing)
    if not mask.any():
        raise DatasetError(f"{step}() found no brain: the b0 image has no positive voxel. Check the scan.")
    if doubt:
        warn(
            f"The brain mask of {step}() is doubtful: {doubt}. Look at its outline in .dti.report(). To use "
            "your own, pass mask= to open_dwi(), or call ds.assign(mask=dtxr.open_image(path, like=ds)), "
            "and leave out auto_mask()."
        )
    return mask
