"""What `correct` can tell from a scan's coordinates, before it reads the signal."""

from dataclasses import replace

import numpy as np
import xarray as xr

from dtxr.kernels.cleaning.estimate import Encoding, Plan
from dtxr.kernels.images import binned_affine
from dtxr.kernels.jit import Array
from dtxr.model.acquisition import slice_dim
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.phase import PhaseEncoding
from dtxr.model.variables import SPACE

#: Slices with more voxels across than this are binned for the search. The signal itself never is.
_WIDEST = 160
_LOW_B = 200
_ASK = (
    "Pass phase_encoding= to open_dwi(), as in BIDS (such as 'j-'), or put the scan's JSON sidecar beside it."
)


def slice_axis_of(ds: xr.Dataset) -> int:
    return SPACE.index(slice_dim(ds))


def binning(grid: Grid, slice_axis: int) -> tuple[int, ...]:
    factor = -(-max(np.delete(grid.shape, slice_axis).tolist()) // _WIDEST)
    return tuple(1 if axis == slice_axis else min(factor, n) for axis, n in enumerate(grid.shape))


def plan_for(ds: xr.Dataset, *, motion: bool, eddy: bool, slices: bool) -> Plan:
    grid, table, across = Grid.of(ds), GradientTable.nominal(ds), slice_axis_of(ds)
    affine = grid.zyx_affine
    in_plane = np.delete(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0), across, axis=1).T
    phase = PhaseEncoding.of(ds)
    rows = np.column_stack(
        [phase.steps.round(2) + 0, phase.signed, np.nan_to_num(phase.readout_times).round(4)]
    )
    labels = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    scales = scales_of(phase, timed=is_timed(phase))
    encodings = []
    for label in dict.fromkeys(labels[np.argsort(~table.baseline, kind="stable")].tolist()):
        volumes = np.flatnonzero(labels == label)
        step = phase.steps[volumes[0]]
        axes = step[None] / np.linalg.norm(step) if step.any() else in_plane
        encodings.append(Encoding(volumes, axes, float(scales[volumes[0]])))
    gradients = (
        table.bvecs * np.sqrt(np.where(table.bvals > table.b0_threshold, table.bvals, 0) / 1000)[:, None]
    )
    # A trace image looks unlike the volumes that it was made from.
    shells = 2 * table.shell_index + (~table.baseline & ~gradients.any(axis=1))
    small = binned_affine(affine, binning(grid, across))
    return Plan(small, across, shells, gradients, encodings, motion, eddy, slices)


def is_timed(phase: PhaseEncoding) -> bool:
    """Whether the field can be given in Hz."""
    return bool(np.isfinite(phase.readout_times).all() and phase.signed.all())


def scales_of(phase: PhaseEncoding, *, timed: bool) -> Array:
    """The mm that a unit of the field displaces each volume by. Unless *timed*, that unit is 1 mm."""
    return np.linalg.norm(phase.steps, axis=1) * phase.readout_times if timed else np.ones(len(phase.steps))


def with_own_pair(plan: Plan, ds: xr.Dataset) -> Plan:
    """If the scan joins runs of opposite phase encoding, their b0 volumes show the field."""
    phase, baseline = PhaseEncoding.of(ds), GradientTable.nominal(ds).baseline
    if phase.is_directed:
        for number, own in enumerate(plan.encodings):
            if own.axes[0] @ plan.encodings[0].axes[0] < -0.99 and baseline[own.volumes].any():
                return replace(plan, opposed=number)
    return plan


def check_for_fieldmap(ds: xr.Dataset) -> None:
    phase = PhaseEncoding.of(ds)
    if not phase.is_directed:
        raise DatasetError(f"correct(fieldmap=…) needs the scan's phase encoding, with its sign. {_ASK}")
    if not np.isfinite(phase.readout_times).all():
        raise DatasetError(
            "correct(fieldmap=…) needs the scan's total readout time. Pass readout_time= to open_dwi(), in "
            "seconds, or put TotalReadoutTime in its JSON sidecar."
        )


def with_reverse(plan: Plan, ds: xr.Dataset, reverse: xr.Dataset) -> tuple[Plan, Array]:
    """The plan for a reversed series, and which of its volumes to use."""
    ours, theirs = PhaseEncoding.of(ds), PhaseEncoding.of(reverse)
    chosen = np.ones(len(theirs.steps), bool)
    if "bval" in reverse:
        table = GradientTable.nominal(reverse)
        if table.bvals.min() > max(_LOW_B, 1.1 * GradientTable.nominal(ds).bvals.min()):
            raise ParameterError(f"reverse needs a b0 volume, but has {table.describe()}.")
        chosen = table.baseline
    first, told = plan.encodings[0], np.asarray(theirs.steps.any(axis=1))
    if len(plan.encodings) > 1 and not ours.is_directed:
        raise DatasetError(
            f"correct(reverse=…) needs the phase encoding of each joined run, with its sign. {_ASK}"
        )
    if len(first.axes) > 1:
        if not told[chosen].all():
            raise DatasetError(f"correct(reverse=…) needs the axis of the phase encoding. {_ASK}")
        step = theirs.steps[chosen][0]
        axis = first.axes[np.abs(first.axes @ step).argmax()]
        first = first._replace(axes=axis[None] * -np.sign(axis @ step))
    cosines = theirs.steps @ first.axes[0] / np.linalg.norm(theirs.steps, axis=1).clip(1e-9)
    opposed = ~told | np.where(theirs.signed & ours.signed.all(), cosines < -0.95, np.abs(cosines) > 0.95)
    if not (chosen & opposed).any():
        raise ParameterError(
            f"reverse must have the opposite phase encoding, but has {theirs.describe(Grid.of(reverse))}, "
            f"and the scan {ours.describe(Grid.of(ds)) or 'none'}."
        )
    chosen = np.flatnonzero(chosen & opposed)
    scale = first.scale
    if is_timed(ours) and told[chosen[0]] and np.isfinite(theirs.readout_times[chosen[0]]):
        scale = float(scales_of(theirs, timed=True)[chosen[0]])
    return replace(plan, encodings=[first, *plan.encodings[1:]], reverse_scale=scale), chosen
