"""Removal of Gibbs ringing."""

from functools import partial
from typing import Literal

import xarray as xr

from dtxr.kernels.cleaning import gibbs
from dtxr.model import checks
from dtxr.model.acquisition import PLANES, Acquisition, slice_dim
from dtxr.model.conform import require
from dtxr.model.errors import GridError, warn
from dtxr.model.progress import shown
from dtxr.model.variables import SPACE
from dtxr.ops.blocks import apply
from dtxr.ops.cleaning.signal import INTERPOLATING, earlier_step, with_signal


@shown
def unring(ds: xr.Dataset, *, plane: Literal["axial", "coronal", "sagittal"] | None = None) -> xr.Dataset:
    """Remove the Gibbs ringing beside sharp edges, by local subvoxel shifts (Kellner et al. 2016).

    Call it after `denoise`, and before anything that interpolates. It works on whole slices, whatever the
    mask. Samples that are zero or not finite stay so. Partial Fourier data get a warning, since they have a
    second, wider ringing that this leaves.

    Parameters
    ----------
    plane
        The plane in which the slices were acquired. By default it follows from the sidecar's
        ``SliceEncodingDirection``, or else is that of the file's first two axes.

    Returns
    -------
    xarray.Dataset
        With the new ``dwi`` and a ``preview`` of two volumes before and after; without what was derived
        from the old signal.
    """
    dwi = require(ds, "dwi", "unring")
    across = slice_dim(ds) if plane is None else PLANES[checks.choice("plane", plane, PLANES)]
    name = next(name for name, dim in PLANES.items() if dim == across)
    sizes = {dim: dwi.sizes.get(dim, 1) for dim in SPACE if dim != across}
    if min(sizes.values()) < gibbs.WIDTH:
        raise GridError(
            f"unring() needs at least {gibbs.WIDTH} voxels each way in the {name} plane, but has {sizes}. "
            "Unring before you crop; or, if the slices were acquired in another plane, pass plane=."
        )
    _warn_of_other_ringing(ds)
    kernel = partial(gibbs.unring, across=SPACE.index(across))
    result = apply(kernel, {"dwi": dwi}, ["dwi"], depth=[sizes.get(dim, 0) for dim in SPACE], slow=True)
    return with_signal(ds, result["dwi"], {}, "unring", plane=name)


def _warn_of_other_ringing(ds: xr.Dataset) -> None:
    if step := earlier_step(ds, "unring", *INTERPOLATING):
        warn(
            f"unring() comes after {step}(), so the ringing is no longer the scanner's and the images mostly "
            "get blurred. Call denoise(), unring() and correct() once each, in that order."
        )
    if share := Acquisition.of(ds).partial_fourier:
        stated = "" if share is True else f" ({share:g} of k-space)"
        warn(
            f"The scan was acquired with partial Fourier{stated}. unring() removes the ordinary ringing, "
            "but a wider one may stay along the phase encoding."
        )
