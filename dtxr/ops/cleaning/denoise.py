"""Removal of thermal noise."""

import math
import operator
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, Literal

import numpy as np
import xarray as xr

from dtxr.kernels.cleaning import mppca
from dtxr.kernels.cleaning.rician import without_floor
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import require
from dtxr.model.errors import GradientError, GridError, ParameterError, warn
from dtxr.model.progress import shown
from dtxr.model.variables import SPACE
from dtxr.ops.blocks import apply
from dtxr.ops.cleaning.signal import INTERPOLATING, earlier_step, with_signal
from dtxr.ops.within import mask_of

FEW_VOLUMES = 12


@shown
def denoise(
    ds: xr.Dataset,
    method: Literal["mppca"] = "mppca",
    *,
    size: int | Sequence[int] | Mapping[str, int] | None = None,
    rician: bool = False,
) -> xr.Dataset:
    """Remove thermal noise from the signal, and map its level.

    Call it first: it needs noise that is independent from voxel to voxel. Interpolated data, and fewer than
    12 volumes, get a warning. Voxels that are outside the mask, zero throughout, or not finite in some
    volume take no part and keep their values. Samples that are zero stay so.

    Parameters
    ----------
    method
        ``"mppca"``: in overlapping patches, drop the principal components that the Marchenko–Pastur law
        explains as noise (Veraart et al. 2016; Cordero-Grande et al. 2019).
    size
        The patch's width in voxels (odd): one value, or one each for x, y and z. By default the smallest
        cube with more voxels than the scan has volumes, and at least 5.
        In a thin slab, a flatter box.
    rician
        Also remove the floor that noise puts under weak signal (Koay and Basser 2006). What lies below it
        becomes 0, which a fit leaves out. The floor of a sum of squares over coils is higher, and partly
        stays.

    Returns
    -------
    xarray.Dataset
        With the new ``dwi``, a ``preview`` of two volumes before and after, and ``noise``: the standard
        deviation that the signal had, or if *rician* that of its real and imaginary parts. Without what was
        derived from the old signal.
    """
    dwi = require(ds, "dwi", "denoise")
    checks.choice("method", method, ["mppca"])
    rician = checks.flag("rician", rician)
    volumes, shape = dwi.sizes["volume"], [dwi.sizes.get(dim, 1) for dim in SPACE]
    patch = _default_patch(volumes, shape) if size is None else _given_patch(size, shape)
    if math.prod(patch) < mppca.FEWEST_VOXELS:
        raise GridError(
            f"denoise() needs patches of at least {mppca.FEWEST_VOXELS} voxels, but the data leave room for "
            f"{math.prod(patch)}. Denoise before you crop."
        )
    _check_redundancy(ds, volumes)
    inputs = {"dwi": dwi, "mask": mask_of(ds), "corners": _corners(dwi, patch)}
    kernel = partial(_denoise, size=patch, rician=rician)
    results = apply(kernel, inputs, ["dwi", "noise"], depth=[n - 1 for n in patch])
    settings = {"method": method, "size": patch[::-1], "rician": rician}
    return with_signal(ds, results.pop("dwi"), results, "denoise", **settings)


def _default_patch(volumes: int, shape: list[int]) -> list[int]:
    for width in range(5, max(shape), 2):
        size = [min(width, n) for n in shape]
        if math.prod(size) > volumes:
            return size
    return shape


def _given_patch(size: Any, shape: list[int]) -> list[int]:
    widths = [checks.integer("size", n, 1) for n in checks.per_axis("size", size)]
    if not all(n % 2 for n in widths) or math.prod(widths) < mppca.FEWEST_VOXELS:
        raise ParameterError(
            f"size must be odd and hold at least {mppca.FEWEST_VOXELS} voxels, as 5 or (7, 7, 3) do, "
            f"not {size!r}."
        )
    return list(map(min, widths[::-1], shape))


def _check_redundancy(ds: xr.Dataset, volumes: int) -> None:
    if volumes < 3:
        raise GradientError(f"denoise() compares volumes, and needs at least 3, but the scan has {volumes}.")
    if volumes < FEW_VOLUMES:
        warn(
            f"denoise() has only {volumes} volumes, too few to tell noise from signal well: it removes "
            "little noise, and may take signal for it. Denoise before you select volumes, or leave it out."
        )
    if step := earlier_step(ds, "denoise", "unring", *INTERPOLATING):
        warn(
            f"denoise() comes after {step}(), so the noise is no longer independent from voxel to voxel: "
            "little is removed, and 'noise' comes out too low. Denoise first, and once."
        )


def _corners(dwi: xr.DataArray, size: list[int]) -> xr.Variable:
    """Where patches begin, as a map: a chunk does not know its place in the grid."""
    axes = [
        xr.Variable(dim, mppca.starts(dwi.sizes[dim], n))
        for dim, n in zip(SPACE, size, strict=True)
        if dim in dwi.dims
    ]
    if dwi.chunks is not None:
        axes = [axis.chunk({dim: dwi.variable.chunksizes[dim] for dim in axis.dims}) for axis in axes]
    return reduce(operator.and_, axes)


def _denoise(
    dwi: Array, mask: Array | None, corners: Array, size: list[int], rician: bool
) -> tuple[Array, Array]:
    signal, noise = mppca.denoise(dwi, mask, corners, size, rician)
    if np.isnan(noise).all() and np.ptp(np.isfinite(dwi).any(axis=(1, 2, 3)).astype(int)):
        warn(
            "denoise() left voxels as they were, because a volume has no finite value there. Drop such "
            "volumes first; after where(), with drop=True."
        )
    some = slice(None, None, -math.ceil(len(dwi) / 3))
    if sign := _sign_of_interpolation(dwi[some], signal[some], noise):
        warn(
            f"The images seem interpolated or filtered: {sign}. denoise() then removes less, and 'noise' "
            "comes out too low. Use the images as they were acquired, if you have them."
        )
    return without_floor(signal, noise) if rician else signal, noise


def _sign_of_interpolation(before: Array, after: Array, noise: Array) -> str | None:
    """Scanners' usual filters and partial Fourier correlate the noise by up to 0.4, mostly in the plane."""
    alike = mppca.neighbour_correlations(before, after, noise)
    if (alike > 0.45).any() or (alike > 0.18).all():
        return "neighbouring voxels share their noise"
    if 1e-4 < np.mean(before < 0) < 0.02:  # real-valued images have far more
        return "a few values are negative, which no magnitude is"
    return None
