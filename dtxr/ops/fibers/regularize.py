"""From tensors to a smooth map of directions."""

from functools import partial

import xarray as xr

from dtxr.kernels.fibers import bending
from dtxr.model import checks
from dtxr.model.grid import Grid
from dtxr.model.progress import shown
from dtxr.ops.blocks import apply
from dtxr.ops.fibers.variables import Thresholds, with_peaks
from dtxr.ops.inputs import tensor_of

#: The weight is FA, so these are the tensor trackers' own.
_THRESHOLDS = Thresholds(stop_weight=0.2, seed_weight=0.3)


@shown
def regularize_directions(ds: xr.Dataset, *, rigidity: float = 4.0) -> xr.Dataset:
    """Add the directions that trade bending against faith in the tensors (after Poupon et al. 2000).

    Each direction is drawn towards those of the voxels ahead of it and behind it, and the more so the less
    its own tensor objects. A neighbour that the tensor rules out belongs to another bundle, and has no say.

    Parameters
    ----------
    rigidity
        In mm. Bending by a small angle over this length costs as much as leaving the tensor's principal
        direction by that angle. 0 gives the principal direction itself.

    Returns
    -------
    xarray.Dataset
        With one peak: ``peak_direction`` in world axes, and FA as its ``peak_weight``.
    """
    step = "regularize_directions"
    tensor, rigidity = tensor_of(ds, step), checks.number("rigidity", rigidity, 0, 1000)
    results = apply(
        partial(bending.regularize, axes=Grid.of(ds).zyx_affine[:3, :3], rigidity=rigidity),
        {"tensor": tensor},
        ["peak_direction", "peak_weight"],
        depth=[bending.SWEEPS] * 3,
        sizes={"peak": 1},
    )
    return with_peaks(ds, results, "tensor", _THRESHOLDS, step, rigidity=rigidity)
