"""What ``correct`` recorded of each volume, and the verdicts on it."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtxr.model.acquisition import slice_dim
from dtxr.model.checks import listed
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE, VARIABLES
from dtxr.reports.verdicts import GOOD, LOOK, UNCHECKED, Verdict

MOTION, REPLACED = "Head motion", "Replaced slices"
#: The mean and the largest displacement to look at, in voxels.
_MEAN, _LARGEST = 1, 2
#: The share of all slices to look at, and of the volumes in any one slice.
_OF_ALL, _OF_ONE = 0.05, 0.25


def by_volume(ds: xr.Dataset, name: str) -> xr.DataArray | None:
    """A record with the dimensions of its row, and the slices' for ``replaced_slices``. None if there is no
    such record, or only a selection from it that has lost one of those.
    """
    if name not in ds:
        return None
    array, dims = ds[name], VARIABLES[name].dims
    spatial = [dim for dim in SPACE if dim in array.dims]
    if name == "replaced_slices":
        dims += (spatial[0] if len(spatial) == 1 else slice_dim(ds),)
    if not set(dims) <= set(array.dims) <= {*dims, *SPACE} or not array.size:
        return None
    repeated = [dim for dim in spatial if dim not in dims]  # by where(), for every voxel that it keeps
    return (array.astype(float).fillna(-np.inf).max(repeated).transpose(*dims)).where(np.isfinite, 0)


def judge_correction(ds: xr.Dataset) -> list[Verdict]:
    """None for a scan that was not corrected."""
    moved, replaced = by_volume(ds, "displacement"), by_volume(ds, "replaced_slices")
    verdicts = [] if moved is None else [_judge_motion(moved, Grid.of(ds).voxel_volume ** (1 / 3))]
    return verdicts + ([] if replaced is None else [_judge_replaced(replaced)])


def judge_figures(figures: "pd.Series[Any]") -> list[Verdict]:
    """Motion from a scan's row of a cohort's table; none if that does not tell."""
    mean, largest, sizes = known = figures.reindex(["displacement_mean", "displacement_max", "voxel_size"])
    if known.isna().any():
        return []
    return [_judge_amounts(mean, largest, np.prod([float(size) for size in sizes.split("×")]) ** (1 / 3))]


def _judge_motion(displacement: xr.DataArray, voxel: float) -> Verdict:
    mm = displacement.values
    return _judge_amounts(mm.mean(), mm.max(), voxel, f", in volume {mm.argmax()}")


def _judge_amounts(mean: float, largest: float, voxel: float, where: str = "") -> Verdict:
    if not largest:
        return Verdict(MOTION, UNCHECKED, "Motion was not corrected.", "Call `correct()` with `motion=True`.")
    why = (
        f"The head lay {mean:.2g} mm from its place in the first b0 on average, and at most "
        f"{largest:.2g} mm{where}. That was corrected."
    )
    if mean <= _MEAN * voxel and largest <= _LARGEST * voxel:
        return Verdict(MOTION, GOOD, why)
    return Verdict(
        MOTION,
        LOOK,
        f"{why} For voxels of this size, the limits are {_MEAN * voxel:.2g} and {_LARGEST * voxel:.2g} mm.",
        "Movement within a volume remains, so look at the residuals. In a group study, make "
        "`displacement_mean` a covariate.",
    )


def _judge_replaced(replaced: xr.DataArray) -> Verdict:
    cells = replaced.values > 0
    if not cells.any():
        return Verdict(REPLACED, GOOD, "No slice was replaced.")
    why = (
        f"{cells.sum():,} of {cells.size:,} slices had lost their signal and were replaced by a prediction, "
        f"in volume(s) {listed(np.flatnonzero(cells.any(axis=1)))}."
    )
    counts = cells.sum(axis=0)
    if counts.max() > max(_OF_ONE * len(cells), 1):
        dim, index = replaced.dims[1], int(counts.argmax())
        why += f" Slice {index} ({dim} = {replaced[dim].values[index]:.3g} mm) lost {counts.max()} volumes."
    elif cells.mean() <= _OF_ALL:
        return Verdict(REPLACED, GOOD, why)
    return Verdict(REPLACED, LOOK, why, "A prediction adds no information: trust those slices' results less.")
