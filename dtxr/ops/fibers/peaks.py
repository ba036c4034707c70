"""From orientation distributions to fibre directions."""

import math
from functools import partial
from typing import Any

import xarray as xr

from dtxr.kernels.fibers.peaks import find_peaks
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError
from dtxr.model.progress import shown
from dtxr.ops.blocks import apply
from dtxr.ops.fibers.variables import Thresholds, check_complete, with_ordered_odf, with_peaks
from dtxr.ops.inputs import masked


@shown
def peaks(
    ds: xr.Dataset, *, max_fibers: int = 3, min_ratio: float = 0.3, min_separation: float = 25
) -> xr.Dataset:
    """Find the maxima of each voxel's ODF, to a hundredth of a degree.

    Parameters
    ----------
    max_fibers
        The most peaks that a voxel keeps.
    min_ratio
        Leave out a peak that is lower than this share of the highest. Heights count from the ODF's
        least value, or from 0 if that is negative.
    min_separation
        Leave out a peak that lies within so many degrees of a higher one.

    Returns
    -------
    xarray.Dataset
        With ``peak_direction`` and ``peak_weight``, which is the ODF's amplitude there. The strongest comes
        first, and both are NaN where there is none.
    """
    ds, order = with_ordered_odf(ds, "peaks")
    if not order:
        raise DatasetError("peaks() needs an ODF of order 2 or more: one coefficient has no direction.")
    count = checks.integer("max_fibers", max_fibers, 1, 10)
    kernel = partial(
        _peaks,
        order=order,
        count=count,
        ratio=checks.number("min_ratio", min_ratio, 0, 1),
        separation=math.radians(checks.number("min_separation", min_separation, 1, 90)),
    )
    results = apply(
        kernel,
        {"odf": masked(ds, "odf", "peaks")},
        ["peak_direction", "peak_weight"],
        sizes={"peak": count},
        slow=True,
    )
    parameters = {"max_fibers": count, "min_ratio": min_ratio, "min_separation": min_separation}
    return with_peaks(ds, results, "odf", Thresholds.of(ds["odf"]), "peaks", **parameters)


def _peaks(odf: Array, **options: Any) -> tuple[Array, Array]:
    check_complete(odf)
    return find_peaks(odf, **options)
