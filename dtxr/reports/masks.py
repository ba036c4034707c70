"""The verdict on the mask."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from dtxr.kernels.fields import bounding_box
from dtxr.kernels.jit import Array
from dtxr.kernels.morphology import filled, share
from dtxr.model.errors import DatasetError, GradientError, collecting
from dtxr.model.grid import Grid
from dtxr.ops.mask import auto_mask
from dtxr.reports.verdicts import BAD, GOOD, LOOK, MASK, PARTLY, UNCHECKED, Verdict, level_of, volume_of

#: Masks differ at their rims. Only what lies beyond this share of the brain's length counts: about 4 mm.
_RIM = 1 / 40
#: The shares of a mask that is astray to look at, and that are bad.
_ASTRAY = (0.03, 0.15)

OWN_MASK = "If its outline is wrong, give your own: `mask=` in `open_dwi`, `--mask`, or a manifest column."
_AUTO = "Unless that is meant, use dtxr's mask: leave yours out, or call `ds.dti.auto_mask()` on the scan."


class Brain(NamedTuple):
    """What `auto_mask` finds."""

    mask: Array
    doubt: str


def doubt_in(warning: str) -> str:
    """The reason, if this is `auto_mask`'s warning of a doubtful mask."""
    return found[1] if (found := re.search(r"mask .* is doubtful: (.*?)\. ", warning)) else ""


def find_brain(ds: xr.Dataset) -> Brain | None:
    """From the signal, or else from ``s0`` and the tensors, whatever mask the dataset has."""
    names = ["dwi"] if "dwi" in ds else [name for name in ("s0", "tensor") if name in ds]
    try:
        with collecting() as warnings:
            mask = volume_of(ds, auto_mask(ds.drop_vars(set(ds.data_vars) - set(names)))["mask"])
    except (DatasetError, GradientError):
        return None
    return Brain(mask, "".join(map(doubt_in, warnings)))


def _beyond(mask: Array, other: Array, radii: Array) -> int:
    """How many voxels of *mask* lie clear of *other*."""
    return int((mask & (share(other, radii) == 0)).sum()) if (mask & ~other).any() else 0


def judge_mask(maps: xr.Dataset, inside: Array, brain: Brain | None, *, signal: bool) -> Verdict:
    """Compare the mask with dtxr's own *brain*. Without the *signal*, nothing outside it is known."""
    grid = Grid.of(maps)
    if not inside.any():
        return Verdict(MASK, BAD, "The mask is empty.", _AUTO)
    size = f"{inside.sum() * grid.voxel_volume / 1000:,.4g} mL"
    if brain is not None and brain.doubt:
        if (brain.mask ^ inside).sum() <= 0.001 * inside.sum():
            return Verdict(MASK, LOOK, f"The mask of {size} is doubtful: {brain.doubt}.", OWN_MASK)
        brain = None
    extra = missing = 0.0
    if brain is not None:
        length = (
            np.array([span.stop - span.start for span in bounding_box(brain.mask)]) * grid.spacing[::-1]
        ).max()
        radii = np.rint(_RIM * length / grid.spacing[::-1]).astype(int).clip(1)
        extra = _beyond(inside, brain.mask, radii) / inside.sum()
        missing = _beyond(brain.mask, inside, radii) / brain.mask.sum()
    if "mask" not in maps:
        if extra > _ASTRAY[0]:
            why = f"There is no mask, and {extra:.0%} of the voxels with values lie outside the brain."
            return Verdict(MASK, LOOK, why, "Add one with `maps.dti.auto_mask()`.")
        return Verdict(MASK, UNCHECKED, "There is no mask. The voxels that have values stand in for it.")
    if not signal:
        whole = filled(inside)
        missing = max(missing, (whole & ~inside).sum() / whole.sum())
    if (level := level_of(extra + missing, _ASTRAY)) != GOOD:
        faults = [f"{extra:.0%} of it lies well outside the brain"] * bool(extra > 0.01)
        lacks = "it leaves out {:.0%} of the brain" if signal else "holes take {:.0%} of what it encloses"
        faults += [lacks.format(missing)] * bool(missing > 0.01)
        return Verdict(MASK, level, f"The mask has {size}, and {', and '.join(faults)}.", _AUTO)
    if not signal:
        seen = "no large hole" if brain is None else "no large hole and nothing but tissue"
        unseen = "takes in background or leaves out brain" if brain is None else "leaves out brain"
        why = f"The mask has {seen}. Whether it {unseen} cannot be told from these maps."
        return Verdict(MASK, PARTLY, why, "Report on the scan itself for that.")
    if brain is None:
        why = f"The mask has {size}. dtxr finds no sure brain of its own to compare it with."
        return Verdict(MASK, UNCHECKED, why, "Look at its outline below.")
    if np.array_equal(brain.mask, inside):
        return Verdict(MASK, GOOD, f"dtxr's mask has {size}, and takes in the bright tissue and little else.")
    return Verdict(MASK, GOOD, f"The mask has {size}, and agrees with dtxr's own but for its rim.")
