"""Correct a scan for motion, eddy currents, lost slices and distortion."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels.blas import one_thread
from dtxr.kernels.cleaning import restore
from dtxr.kernels.cleaning.estimate import Estimate, Plan, estimate, head_of
from dtxr.kernels.fields import unit_rows
from dtxr.kernels.images import Image, binned, binned_affine
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.region import FEWEST_SLICES
from dtxr.model import checks
from dtxr.model.acquisition import Acquisition
from dtxr.model.conform import in_order, require
from dtxr.model.errors import DatasetError, ParameterError, warn
from dtxr.model.gradients import NOMINAL, GradientTable
from dtxr.model.grid import Grid
from dtxr.model.overlap import check_overlap
from dtxr.model.phase import PhaseEncoding
from dtxr.model.variables import SPACE, VARIABLES, attrs_of, names_where, without
from dtxr.ops.blocks import apply
from dtxr.ops.boxes import gather, lazy, unboxed, unpack
from dtxr.ops.cleaning import plan as planning
from dtxr.ops.cleaning.signal import earlier_step, with_signal
from dtxr.ops.inputs import single_volume
from dtxr.ops.within import blanked, mask_of

_STEP = "correct"
_BY_VOLUME = (1, -1, -1, -1)
_FEWEST_VOXELS = 1000
#: The share by which echo times may differ. At 80 ms it changes tissue's contrast with fluid by 5%.
_UNLIKE_ECHOES = 0.05


def correct(
    ds: xr.Dataset,
    *,
    motion: bool = True,
    eddy: bool = True,
    slices: bool = True,
    reverse: xr.Dataset | str | os.PathLike[str] | None = None,
    fieldmap: xr.Dataset | str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Correct the head's motion, eddy currents, lost slices and, if it can be known, distortion.

    All are composed, and the signal is interpolated once, to the head as it lay in the first b0 volume.
    Denoise and unring first. Joined runs of opposite phase encoding are their own reversed pair.

    Parameters
    ----------
    motion
        Move each volume back, and turn its gradient with the head.
    eddy
        Undo the eddy currents' displacement along the phase encoding. If that is unknown, its axis is found
        from the data, or they are left; ``eddy_axis`` says which.
    slices
        Replace slices that lost their signal by a prediction from the other volumes of their shell. With too
        few directions for that they become 0, which a fit leaves out.
    reverse
        A series with the opposite phase encoding, as a file or a scan. Its b0 volumes are used. One of the
        two must know the axis of its phase encoding.
    fieldmap
        Instead: a field map in Hz or a phase difference, as a file or from `open_fieldmap`. The scan must
        know its phase encoding with its sign, and its readout time.

    Returns
    -------
    xarray.Dataset
        With the corrected ``dwi`` and ``bvec``, and ``motion``, ``displacement``, ``eddy``, ``eddy_axis``
        and ``replaced_slices``. With a field, also ``distortion`` in mm, and ``field`` in Hz if the readout
        time and the sign are known.
    """
    given = require(ds, "dwi", _STEP)
    flags = {n: checks.flag(n, v) for n, v in {"motion": motion, "eddy": eddy, "slices": slices}.items()}
    dwi, grid = single_volume(given, _STEP, "volume"), Grid.of(ds)
    reverse, fieldmap = (
        _dataset(reverse, "reverse", "dwi", grid),
        _dataset(fieldmap, "fieldmap", "field", grid),
    )
    _check(ds, reverse, fieldmap)
    plan, others = _planned(ds, planning.plan_for(ds, **flags), reverse, fieldmap)
    has_field = bool(others) or plan.opposed is not None
    if not (has_field or any(flags.values())):
        raise ParameterError("correct() has nothing to do: motion, eddy and slices are all False.")

    volumes, mask, affine = lazy(dwi, _BY_VOLUME), mask_of(ds), grid.zyx_affine
    factors = planning.binning(grid, plan.slice_axis)
    inside = None if mask is None else lazy(single_volume(mask, _STEP))
    task = partial(_estimate, plan, factors, [affine for _, affine in others], fieldmap is not None)
    found = gather(task, _small(volumes, factors), inside, *(data for data, _ in others), name="find-motion")
    field = None
    if has_field:
        on_grid = gather(partial(_field, affine=affine, shape=grid.shape), found, name="field")
        field = unpack(on_grid, 0, grid.shape, np.float32)

    def moved(data: da.Array, first: int, slice_axis: int | None) -> da.Array:
        kernel = partial(_restored, affine=affine, slice_axis=slice_axis)
        numbers = da.arange(first, first + len(data), chunks=1)
        inputs = (data, "vzyx", numbers, "v", found, "", field, None if field is None else "zyx")
        return da.blockwise(kernel, "vzyx", *inputs, meta=np.empty((0,) * 4, np.float32), token="restore")

    def like_signal(data: da.Array) -> xr.Variable:
        chunks = dwi.chunks[1:] if isinstance(dwi, da.Array) else (-1,) * 3
        variable = xr.Variable(("volume", *SPACE)[-data.ndim :], data.rechunk((-1, *chunks)[-data.ndim :]))
        return variable.isel({dim: 0 for dim in SPACE if dim not in given.dims})

    fill = partial(restore.filled, shells=plan.shells, directions=unit_rows(plan.gradients))
    signal = apply(fill, {"dwi": like_signal(moved(volumes, 0, plan.slice_axis))}, ["dwi"])["dwi"]
    figures = gather(Estimate.figures, found, name="motion")
    results, maps = _figures(figures, ds, plan), {}
    if field is not None:
        results["distortion"] = like_signal(field * np.float32(plan.encodings[0].scale))
        if planning.is_timed(PhaseEncoding.of(ds)):
            results["field"] = like_signal(field)
        still = int(GradientTable.nominal(ds).baseline.argmax())
        for name in {"mask", "noise"} & set(ds.data_vars):  # they were made on the distorted head
            old = lazy(single_volume(require(ds, name, _STEP), _STEP)[None]).astype(np.float32)
            new = moved(old, still, None)[0]
            maps[name] = like_signal(new > 0.5 if name == "mask" else new)
            maps[name].attrs = ds[name].attrs
    out = without(ds, names_where(ds, lambda spec: spec.made_by == _STEP)).assign(maps)
    for name in {"distortion", "field"} & set(results):
        results[name].attrs = attrs_of(name)
        results[name] = blanked(results[name], mask_of(out))
    sources = {"reverse": _source(reverse), "fieldmap": _source(fieldmap)}
    sources |= {} if plan.opposed is None else {"pair": "its own runs"}
    out = with_signal(out, signal, results, _STEP, **flags, **sources)
    if has_field:
        out.attrs |= Acquisition(distortion_corrected=1).attrs()
    if motion:
        out = out.assign_coords(_turned(ds, unpack(figures, "turns", (len(dwi), 3, 3), float)))
    return out if isinstance(dwi, da.Array) else out.compute(scheduler="synchronous")


def _dataset(value: Any, name: str, held: str, grid: Grid) -> xr.Dataset | None:
    if value is None:
        return None
    if not (isinstance(value, xr.Dataset) and held in value):
        raise ParameterError(
            f"{name} must be a file, or a dataset with {held!r}, not this {type(value).__name__}."
        )
    check_overlap(Grid.of(value), grid, name)
    return value


def _check(ds: xr.Dataset, reverse: xr.Dataset | None, fieldmap: xr.Dataset | None) -> None:
    if reverse is not None and fieldmap is not None:
        raise ParameterError(
            "correct() takes reverse or fieldmap, not both. A reversed pair is usually better."
        )
    if earlier_step(ds, _STEP) or (Acquisition.of(ds).distortion_corrected and (reverse or fieldmap)):
        raise DatasetError("The scan has been corrected already. Call correct() once, on the raw scan.")
    if ds.sizes["volume"] < 2 and reverse is None and fieldmap is None:
        raise DatasetError("correct() compares volumes with each other, but the scan has only one.")


def _planned(
    ds: xr.Dataset, plan: Plan, reverse: xr.Dataset | None, fieldmap: xr.Dataset | None
) -> tuple[Plan, list[tuple[Any, Array]]]:
    """With the images that show the field, as pairs of data and affine."""
    if fieldmap is not None:
        planning.check_for_fieldmap(ds)
        affine = Grid.of(fieldmap).zyx_affine
        return plan, [
            (single_volume(fieldmap[n], _STEP), affine) for n in ("field", "magnitude") if n in fieldmap
        ]
    if reverse is None:
        return plan if Acquisition.of(ds).distortion_corrected else planning.with_own_pair(plan, ds), []
    plan, chosen = planning.with_reverse(plan, ds, reverse)
    _warn_of_unlike_echoes(Acquisition.of(ds).echo_time, Acquisition.of(reverse).echo_time)
    grid = Grid.of(reverse)
    factors = planning.binning(grid, planning.slice_axis_of(reverse))
    b0 = lazy(single_volume(require(reverse, "dwi", _STEP), _STEP, "volume")[chosen], _BY_VOLUME)
    return plan, [(_small(b0, factors), binned_affine(grid.zyx_affine, factors))]


def _warn_of_unlike_echoes(ours: float | None, theirs: float | None) -> None:
    if ours and theirs and abs(theirs - ours) > _UNLIKE_ECHOES * ours:
        warn(
            f"The scan has an echo time of {1000 * ours:.0f} ms, and its reversed series of "
            f"{1000 * theirs:.0f} ms. Their contrasts differ, and some of that is taken for distortion. "
            "Look at the distortion in the scan's report. If it shows anatomy, such as the ventricles, "
            "distrust the results at those edges, or correct with a field map instead."
        )


def _small(volumes: da.Array, factors: tuple[int, ...]) -> da.Array:
    shape = [n // factor for n, factor in zip(volumes.shape[1:], factors, strict=True)]
    return volumes.map_blocks(_binned, factors, chunks=(1, *shape), meta=np.empty((0,) * 4, np.float32))


def _binned(block: Array, factors: tuple[int, ...]) -> Array:
    block = block.astype(np.float32, copy=False)
    return binned(np.where(np.isinf(block), np.nan, block) if np.isinf(block).any() else block, (1, *factors))


def _estimate(
    plan: Plan,
    factors: tuple[int, ...],
    affines: list[Array],
    is_map: bool,
    signal: Array,
    mask: Array | None,
    *others: Array,
) -> Estimate:
    with one_thread():
        if mask is None:
            head = head_of(signal, plan, plan.encodings[0].volumes)
        else:
            head = binned(mask.astype(np.float32), factors) > 0
        if not head.any():
            cause = "the b0 image has no positive voxel" if mask is None else "the mask is empty"
            raise DatasetError(f"correct() found no head to follow: {cause}.")
        if plan.motion:
            _warn_of_a_part(head)
        if is_map:
            field, *magnitude = (Image(d.astype(np.float32), a) for d, a in zip(others, affines, strict=True))
            if not np.isfinite(field.data).any():
                raise DatasetError("correct() found no finite value in the field map.")
            found = estimate(signal, head, plan, fieldmap=(field, magnitude[0] if magnitude else None))
        elif others and not (others[0] > 0).any():
            raise DatasetError("correct() found no signal in the reversed series.")
        else:
            found = estimate(
                signal, head, plan, [Image(b0, affines[0]) for b0 in others[0]] if others else None
            )
    for doubt in found.doubts:
        warn(f"The correction of distortion is doubtful: {doubt}.")
    return found


def _warn_of_a_part(head: Array) -> None:
    doubt = None
    if head.sum() < _FEWEST_VOXELS:
        doubt = f"has only {head.sum()} voxels to follow"
    elif min(head.shape) < FEWEST_SLICES:
        doubt = f"has only {min(head.shape)} slices, and corrects motion within their plane alone"
    if doubt:
        warn(
            f"correct() {doubt}. It is made for whole heads, and may find motion where there was none. "
            "Correct before you crop, look at .dti.report(), or pass motion=False."
        )


def _field(found: Estimate, affine: Array, shape: tuple[int, ...]) -> list[Array]:
    with one_thread():
        return [restore.field_on(found, affine, shape)]


def _restored(
    block: Array, numbers: Array, box: Array, field: Array | None, *, affine: Array, slice_axis: int | None
) -> Array:
    with one_thread():
        return restore.restored(block[0], int(numbers[0]), unboxed(box), field, affine, slice_axis)[None]


def _figures(box: da.Array, ds: xr.Dataset, plan: Plan) -> dict[str, xr.Variable]:
    across = SPACE[plan.slice_axis]
    sizes = {"volume": ds.sizes["volume"], "motion_parameter": 6, "axis": 3, across: ds.sizes.get(across, 1)}
    names = ["motion", "displacement"] * plan.motion + ["eddy", "eddy_axis"] * plan.eddy
    results = {}
    for name in names + ["replaced_slices"] * plan.slices:
        dims = (*VARIABLES[name].dims, *[across] * (name == "replaced_slices"))
        data = unpack(box, name, tuple(sizes[dim] for dim in dims), VARIABLES[name].dtype)
        results[name] = xr.Variable(dims, data, attrs_of(name))
    if plan.slices and across not in ds.dims:
        results["replaced_slices"] = results["replaced_slices"].isel({across: 0})
    return results


def _turned(ds: xr.Dataset, turns: da.Array) -> dict[str, xr.Variable]:
    """The gradients as the head at rest saw them, and as the scanner applied them."""
    old = in_order(ds["bvec"], "axis", "The gradient table needs 'bvec'").transpose("volume", "axis")
    attrs = {"long_name": "gradient direction in world axes, before it was turned with the head"}
    return {
        "bvec": xr.Variable(old.dims, (turns * lazy(old.data)[:, :, None]).sum(axis=1), old.attrs),
        NOMINAL: xr.Variable(old.dims, GradientTable.nominal(ds).bvecs, attrs),
    }


def _source(other: xr.Dataset | None) -> str | None:
    if other is None:
        return None
    source = str(other.encoding.get("source", "a dataset"))
    return "a DICOM folder" if Path(source).is_dir() else source  # which is often named after the patient
