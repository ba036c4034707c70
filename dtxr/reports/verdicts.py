"""What a report concludes, in words. This has the verdicts on the gradient table and on failed voxels."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dtxr.kernels.fields import indefinite, valid
from dtxr.kernels.jit import Array
from dtxr.model.errors import GradientError
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.variables import FLAGS
from dtxr.ops.cleaning.signal import earlier_step
from dtxr.ops.gradients import check_gradients
from dtxr.ops.inputs import single_volume, whole

GOOD, LOOK, BAD, PARTLY, UNCHECKED = "good", "look at this", "bad", "partly checked", "not checked"
TABLE, MASK, SLICES, VOXELS = "Gradient table", "Mask", "Dropped slices", "Failed voxels"

#: Evenly spread directions have a condition number of 1.6.
_WORST_CONDITION = 6
#: The shares of the mask to look at, and that are bad. Sound brains have up to 0.1% and 2%.
_FAILED, _INDEFINITE = (0.01, 0.1), (0.05, 0.25)


class Verdict(NamedTuple):
    topic: str
    level: str
    why: str
    advice: str = ""  # dtxr's own words, with code between backticks

    @property
    def alarming(self) -> bool:
        return self.level in (LOOK, BAD)


def level_of(share: float, limits: tuple[float, float]) -> str:
    return BAD if share > limits[1] else LOOK if share > limits[0] else GOOD


def volume_of(ds: xr.Dataset, array: xr.DataArray) -> Array:
    """A map of *ds* as (z, y, x), even if it lacks an axis."""
    return np.broadcast_to(np.asarray(single_volume(array, "report")), Grid.of(ds).shape)


def obstacle(table: GradientTable) -> str:
    """Why no tensor can be fitted; nothing if one can."""
    try:
        table.check_determines_tensor()
    except GradientError as error:
        return str(error).partition(". ")[0] + "."
    return ""


def judge_table(maps: xr.Dataset, table: GradientTable | None) -> Verdict:
    """*table* is None for stored maps."""
    if table is not None and (why := obstacle(table)):
        return _without_tensors(table, why)
    if "tensor" not in maps:
        return Verdict(TABLE, UNCHECKED, "There are no tensors.", "Keep `tensor`, or report on the scan.")
    check = check_gradients(maps)
    best, given = check.scores.drop("x y z"), check.scores["x y z"]
    if check.ok is False:
        why = (
            f"The table is flipped or swapped: fibres line up better with the bvec's rows as "
            f"'{best.index[0]}' (coherence {best.iloc[0]:.3g}) than as given ({given:.3g}). FA and MD are "
            "right, but colours and tracts are wrong."
        )
        advice = 'Mend the scan with `dtxr.save_dwi(ds.dti.check_gradients().apply(ds), "mended.nii.gz")`'
        stored = ", and fit that. For tensors from another program, check `convention=` instead."
        return Verdict(TABLE, BAD, why, advice + (stored if table is None else ", and use that file."))
    if table is not None and (values := table.singular_values())[0] > _WORST_CONDITION * values[5]:
        why = (
            f"The directions are badly spread: their condition number is {values[0] / values[5]:.0f}, where "
            "even ones have 1.6. Noise swamps a part of each tensor."
        )
        advice = (
            "Compare the bvec file with the scanner's protocol. If it is right, do not rely on FA or tracts."
        )
        return Verdict(TABLE, LOOK, why, advice)
    if check.ok is None:
        why = "No flip or swap fits clearly best, as happens in a thin slab, a small crop, a cord or water."
        return Verdict(TABLE, UNCHECKED, why, "Check a whole brain that was scanned and converted alike.")
    why = f"Fibres line up better as given (coherence {given:.3g}) than under any flip or swap"
    return Verdict(TABLE, GOOD, f"{why} ({best.iloc[0]:.3g} at best).")


def _without_tensors(table: GradientTable, why: str) -> Verdict:
    if len(table.directions) >= 6:
        return Verdict(
            TABLE, BAD, why, "Check that these are the scan's own bval and bvec, with its b0 volume."
        )
    if len(table.shells()) < 2:
        return Verdict(TABLE, UNCHECKED, f"With {table.describe()}, there is neither a tensor nor an ADC.")
    has = f"{len(table.directions)} of the 6 directions that a tensor needs"
    has = has if len(table.directions) else "trace images, which have no direction and so give no tensor"
    return Verdict(
        TABLE, UNCHECKED, f"The scan has {has}. Its ADC is shown.", "Get that with `ds.dti.adc()`."
    )


def _failures(maps: xr.Dataset) -> tuple[Array, Array] | None:
    """Where there is no result, and where a diffusivity is not positive."""
    if "flags" in maps:
        flags = np.nan_to_num(volume_of(maps, maps["flags"])).astype(np.uint8)
        odd = FLAGS["not_positive_definite"] | FLAGS["constrained"]
        return flags & FLAGS["fit_failed"] != 0, flags & odd != 0
    if "tensor" in maps:
        tensors = np.asarray(whole(maps, "tensor", "report"))
        return ~(valid(tensors) & tensors.any(axis=0)), indefinite(tensors)
    if "adc" in maps:
        adc = volume_of(maps, maps["adc"])
        return np.isnan(adc), adc <= 0
    return None


def judge_voxels(maps: xr.Dataset, inside: Array) -> Verdict:
    """Voxels without a result, and tensors that no diffusion could give."""
    if "map_eigenvalues(" in str(maps.attrs.get("history")):  # which may set them to zero on purpose
        return Verdict(
            VOXELS, UNCHECKED, "The eigenvalues were changed after the fit.", "Report on the scan."
        )
    if (found := _failures(maps)) is None:
        advice = "Keep `flags`, or report on the scan."
        return Verdict(VOXELS, UNCHECKED, "There are no flags, tensors or ADC to count them in.", advice)
    if not inside.any():
        return Verdict(VOXELS, UNCHECKED, "The mask is empty.")
    failed, odd = found
    none, negative = float(failed[inside].mean()), float((odd & ~failed)[inside].mean())
    why = (
        f"Of {inside.sum():,} voxels, {none:.1%} have no result, and {negative:.1%} came out with a "
        "diffusivity of zero or less."
    )
    levels = level_of(none, _FAILED), level_of(negative, _INDEFINITE)
    if levels == (GOOD, GOOD):
        return Verdict(VOXELS, GOOD, f"{why} That is usual.")
    advice = "Mend any fault of the mask or the table first. "
    if levels[0] != GOOD:
        advice += "Where there is no result the signal is zero or missing, so check the scan's conversion. "
    if levels[1] != GOOD:
        advice += (
            "A diffusivity below zero means much noise or movement: leave those voxels out of statistics"
        )
        advice += " with `maps.where((maps.flags & 17) == 0)`." if "flags" in maps else "."
        if not earlier_step(maps, "denoise", "correct"):
            advice += " Cleaning the scan leaves fewer: `ds.dti.denoise().dti.unring().dti.correct()`."
    usual = f"Up to {_FAILED[0]:.0%} and {_INDEFINITE[0]:.0%} are usual."
    return Verdict(VOXELS, BAD if BAD in levels else LOOK, f"{why} {usual}", advice.strip())
