"""The verdict on dropped slices."""

import numpy as np
import xarray as xr

from dtxr.kernels.cleaning.dropouts import Dropouts, in_signal
from dtxr.kernels.jit import Array
from dtxr.model.acquisition import Corrected, slice_dim
from dtxr.model.checks import listed
from dtxr.model.conform import require
from dtxr.model.gradients import GradientTable
from dtxr.model.variables import SPACE
from dtxr.ops.cleaning.signal import earlier_step
from dtxr.ops.inputs import single_volume
from dtxr.plot.charts import slice_residuals
from dtxr.plot.sections import map_of
from dtxr.reports import dropouts
from dtxr.reports.verdicts import (
    BAD,
    GOOD,
    LOOK,
    PARTLY,
    SLICES,
    UNCHECKED,
    Verdict,
    obstacle,
    volume_of,
)

_TOO_SMALL = Verdict(SLICES, UNCHECKED, "The slices or volumes are too few, or too small, to compare.")
_ASK_THE_SCAN = "Report on the scan itself for a full check."


def _by_slice(ds: xr.Dataset, array: Array) -> Array:
    """(…, z, y, x) as (…, slice, row, column)."""
    return np.moveaxis(array, SPACE.index(slice_dim(ds)) - 3, -3)


def _named(ds: xr.Dataset, index: int) -> str:
    return f"slice {index} ({slice_dim(ds)} = {np.atleast_1d(ds[slice_dim(ds)])[index]:.3g} mm)"


def has_residuals(maps: xr.Dataset) -> bool:
    """By slice and by volume, so that neither has been selected away."""
    return "slice_residual" in maps and {slice_dim(maps), "volume"} <= set(maps["slice_residual"].dims)


def _was_mended(ds: xr.Dataset) -> bool:
    return "replaced_slices" in ds or Corrected.of(ds.attrs).slices


def dropped_in(scan: xr.Dataset, inside: Array) -> Dropouts:
    dwi = single_volume(require(scan, "dwi", "report"), "report", "volume")
    return in_signal(_by_slice(scan, dwi), _by_slice(scan, inside), GradientTable.of(scan).shell_index)


def judge_slices(scan: xr.Dataset, found: Dropouts) -> Verdict:
    if not found.judged.any():
        return _TOO_SMALL
    if found.loss.any():
        return _dropped(scan, found.loss, GradientTable.of(scan))
    lacks = "lacks its signal after correction" if _was_mended(scan) else "lost its signal in any volume"
    why = f"No slice {lacks}; {found.judged.sum()} hold enough tissue to be judged."
    if found.faint:
        why += f" Milder dips, of about a fifth, occur {found.faint} time(s). The pulse often makes those."
    return Verdict(SLICES, GOOD, why)


def _dropped(ds: xr.Dataset, loss: Array, table: GradientTable | None) -> Verdict:
    volumes, places = np.flatnonzero(loss.any(axis=0)), []
    for volume in volumes:
        own = [_named(ds, index) for index in np.flatnonzero(loss[:, volume]).tolist()]
        places.append(f"volume {volume}, {listed(own, 4)}")
    count = np.count_nonzero(loss)
    amount = (
        f"A slice lost {loss.max():.0%} of its"
        if count == 1
        else f"{count} slices lost up to {loss.max():.0%} of their"
    )
    why = f"{amount} signal: {listed(places, 12, '; ')}. Both are counted from 0, as isel() does."
    advice = f"Leave the volume{'s' * (len(volumes) > 1)} out of the scan with "
    advice += f"`ds = ds.drop_isel(volume={volumes.tolist()})`" + (
        ", and fit again." if table is None else "."
    )
    if not (spared := _can_spare(ds, table, volumes)):
        advice = "The scan cannot spare those volumes. Do not use the results in those slices, or scan again."
    elif table is None and "select_shells(" in str(ds.attrs.get("history")):
        advice += " Select the same shells first."
    if spared and not (_was_mended(ds) or earlier_step(ds, "correct")):
        advice += " Or keep the rest of each volume: `ds.dti.correct()` replaces such slices."
    return Verdict(
        SLICES, BAD if loss.max() > 0.5 or len(volumes) > 0.2 * loss.shape[1] else LOOK, why, advice
    )


def _can_spare(ds: xr.Dataset, table: GradientTable | None, volumes: Array) -> bool:
    if table is None:  # a fit keeps the b-values alone
        bvals = np.delete(ds["bval"].values, volumes)
        return bool(len(bvals) >= max(7, len(volumes)) and bvals.min() <= 0.5 * bvals.max())
    keep = np.delete(np.arange(len(table.bvals)), volumes)
    if not table.baseline[keep].any() or 2 * len(keep) < len(table.bvals):
        return False
    rest = table.take(keep)
    return len(rest.shells()) > 1 and bool(obstacle(table) or not obstacle(rest))


def judge_stored_slices(maps: xr.Dataset, inside: Array) -> Verdict:
    """From what ``fit(residuals=True)`` left, which tells less than the signal."""
    if "outliers" in maps:
        outliers = np.nan_to_num(volume_of(maps, maps["outliers"]))
        rejected = dropouts.in_rejections(_by_slice(maps, outliers), _by_slice(maps, inside))
        if len(rejected):
            where = listed([_named(maps, index) for index in rejected], 8)
            why = f"RESTORE rejected samples in much of {where}."
            advice = (
                "It may have missed some. Report on the scan itself, which names the volumes to leave out."
            )
            return Verdict(SLICES, LOOK, why, advice)
    needed = {"slice_residual", "residual", "s0", "bval", "md" if "md" in maps else "tensor"}
    if not needed <= set(maps.variables):
        if _was_mended(maps):
            why = "They were sought and replaced in cleaning. Whether any is left shows only in the signal."
            return Verdict(SLICES, PARTLY, why, "Report on the cleaned scan for a full check.")
        why = "Dropped slices show only in the signal, or in the fit's residuals with s0 and md."
        return Verdict(SLICES, UNCHECKED, why, "Report on the scan itself, or store `fit(residuals=True)`.")
    if not has_residuals(maps):
        return _TOO_SMALL
    cells, bvals = slice_residuals(maps).values, maps["bval"].values
    if len(bvals) <= 7:
        return Verdict(SLICES, UNCHECKED, "Seven volumes are fitted without any residual.", _ASK_THE_SCAN)
    voxels, s0, md = (
        _by_slice(maps, volume_of(maps, map_of(maps, name))) for name in ("residual", "s0", "md")
    )
    found = dropouts.in_residuals(cells, voxels, s0, md, bvals)
    if not found.judged.any():
        return _TOO_SMALL
    if found.loss.any():
        return _dropped(maps, found.loss, None)
    why = "The residuals show none. They miss a loss of under a third, and any in a lone b0 volume."
    return Verdict(SLICES, PARTLY, why, _ASK_THE_SCAN)
