"""From a scan, or from its stored maps, to the verdicts."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model.conform import require
from dtxr.model.errors import DatasetError
from dtxr.model.gradients import GradientTable
from dtxr.model.variables import SPACE, scalar_maps
from dtxr.ops.cleaning.signal import earlier_step
from dtxr.ops.fit import adc, fit, fitted_before
from dtxr.ops.inputs import single_volume
from dtxr.ops.mask import mean_b0
from dtxr.ops.results import with_results
from dtxr.ops.within import mask_of, within_mask
from dtxr.reports.masks import find_brain, judge_mask
from dtxr.reports.motion import judge_correction
from dtxr.reports.slices import dropped_in, judge_slices, judge_stored_slices
from dtxr.reports.verdicts import Verdict, judge_table, judge_voxels, obstacle, volume_of

#: All that `examine_maps` reads.
EXAMINED: tuple[str, ...] = (
    "mask",
    "tensor",
    "s0",
    "md",
    "adc",
    "flags",
    "outliers",
    "residual",
    "slice_residual",
)
EXAMINED += ("displacement", "replaced_slices")
#: A signal of up to so many bytes is read once and held; a larger one is read for each pass.
_WORTH_HOLDING = 2**30


class Examination(NamedTuple):
    maps: xr.Dataset  # in memory
    inside: Array  # (z, y, x): the mask, or else the voxels with values
    verdicts: list[Verdict]
    scan: xr.Dataset | None = None
    loss: Array | None = None  # by slice and volume, for a scan


def as_map(ds: xr.Dataset, values: Array) -> xr.Variable:
    """(z, y, x) with the axes that *ds* has."""
    return xr.Variable(SPACE, values).squeeze([dim for dim in SPACE if dim not in ds.dims])


def _is_being_cleaned(ds: xr.Dataset) -> bool:
    """Whether each pass over the signal would clean it anew. Stored variables share no task with it."""
    if ds["dwi"].chunks is None:
        return False
    results = [ds.variables[name] for name in ("preview", "displacement", "noise", "bvec") if name in ds]
    signal = set(ds["dwi"].data.dask.layers)
    return any(signal & set(result.data.dask.layers) for result in results if result.chunks is not None)


def examine_scan(ds: xr.Dataset) -> Examination:
    """Mask and fit the scan. If its table determines no tensor, the maps are its ADC and b0."""
    dwi = require(ds, "dwi", "report")
    single_volume(dwi, "report", "volume")
    if not (awaited := _is_being_cleaned(ds)):
        GradientTable.of(ds)  # a fault in it is told before anything is read
    scan = ds.compute() if awaited or dwi.nbytes <= _WORTH_HOLDING else ds
    table, brain = GradientTable.of(scan), find_brain(scan)
    if (mask := mask_of(scan)) is not None:
        inside = volume_of(scan, mask)
        scan = within_mask(scan.assign(mask=as_map(scan, inside.copy())))
    elif brain is not None:
        inside = brain.mask
        scan = with_results(scan.assign(mask=as_map(scan, inside.copy())), {}, "auto_mask")
    else:
        raise DatasetError("report() found no brain: the b0 image has no positive voxel. Check the scan.")
    if not obstacle(table):
        maps = fit(scan, residuals=True)
    else:
        maps = (adc(scan) if len(table.shells()) > 1 else scan).drop_vars(["dwi", *fitted_before(scan)])
    b0 = mean_b0(scan, "report")
    b0.attrs = {"long_name": "mean b0 signal"}
    maps, found = maps.assign(b0=b0).compute(), dropped_in(scan, inside)
    verdicts = [
        judge_table(maps, table),
        judge_mask(maps, inside, brain, signal=True),
        judge_slices(scan, found),
        judge_voxels(maps, inside),
        *judge_correction(maps),
    ]
    return Examination(maps, inside, verdicts, scan, found.loss)


def judge_stored_signal(scan: xr.Dataset) -> Verdict | None:
    """The verdict on dropped slices, as on the scan's own page. None if its slices are not those acquired."""
    if earlier_step(scan, "resample", "warp", "normalize"):
        return None
    scan = scan.drop_vars(set(scan.data_vars) - {"dwi", "mask"})
    if scan["dwi"].nbytes <= _WORTH_HOLDING / 4:  # several are examined at once
        scan = scan.compute(scheduler="synchronous")
    if (mask := mask_of(scan)) is not None:
        return judge_slices(scan, dropped_in(scan, volume_of(scan, mask)))
    return None if (brain := find_brain(scan)) is None else judge_slices(scan, dropped_in(scan, brain.mask))


def examine_maps(maps: xr.Dataset) -> Examination:
    """*maps* are in memory, and have a mask, tensors or a scalar map."""
    maps, mask = within_mask(maps), mask_of(maps)
    if mask is not None:
        inside = volume_of(maps, mask)
    elif "tensor" in maps:  # other programs write zeros where they fitted nothing
        inside = volume_of(maps, (require(maps, "tensor", "report").fillna(0) != 0).any("component"))
    else:
        inside = volume_of(maps, maps[scalar_maps(maps)[-1]].notnull())
    brain = find_brain(maps)
    tissue = inside if mask is not None or brain is None else np.asarray(brain.mask)
    verdicts = [
        judge_table(maps if mask is not None else maps.assign(mask=as_map(maps, tissue.copy())), None),
        judge_mask(maps, inside, brain, signal=False),
        judge_stored_slices(maps, tissue),
        judge_voxels(maps, tissue),
        *judge_correction(maps),
    ]
    return Examination(maps, inside, verdicts)
