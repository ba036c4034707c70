"""The response that deconvolution divides by: given, or found lazily from the scan."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels.fibers import response as kernels
from dtxr.kernels.fibers.odf import Volumes
from dtxr.kernels.jit import Array
from dtxr.model.conform import conformed, require
from dtxr.model.errors import DatasetError, GradientError, ParameterError, warn
from dtxr.model.gradients import GradientTable
from dtxr.model.variables import SPACE, attrs_of, labels_of
from dtxr.ops.boxes import boxed, gather, lazy, summed, unboxed, unpack
from dtxr.ops.fibers.shells import Shell, shell_for
from dtxr.ops.inputs import signal_for_a_first_pass
from dtxr.ops.tables import from_table
from dtxr.ops.within import mask_of

#: The units of a response that is not relative to S0.
SIGNAL_UNITS = "signal"
#: Single fibres in a brain score 0.4 to 0.7, and have a planarity of 0.04 to 0.08.
_LEAST_SCORE, _MOST_PLANARITY = 0.25, 0.11
_GIVE_ONE = "Pass response=, such as the diffusivities along and across a fibre: (1.7e-3, 0.3e-3)."


def as_response(values: Any, b: float | None, units: str = "1", dims: tuple[Any, ...] = ()) -> xr.DataArray:
    attrs = attrs_of("fiber_response") | {"units": units} | ({} if b is None else {"shell": round(b, 3)})
    return xr.DataArray(
        values, labels_of("harmonic_degree"), (*dims, "harmonic_degree"), "fiber_response", attrs
    )


def shell_of(response: Any, table: GradientTable) -> float | None:
    """The b-value that a given response belongs to, if it says."""
    b: float | None = getattr(response, "attrs", {}).get("shell")
    if b is not None and not any(abs(own - b) <= 0.1 * b for own, _ in table.shells()):
        raise GradientError(f"The response is that of b={b:g}, but the scan has {table.describe()}.")
    return b


def given(response: Any, shell: Shell) -> xr.DataArray:
    if not isinstance(response, xr.DataArray):
        return as_response(kernels.of_tensor(*_diffusivities(response), shell.b).astype(np.float32), shell.b)
    if "shell" in response.dims:
        nearest = response.sel(shell=response["shell"][np.abs(response["shell"].values - shell.b).argmin()])
        response = nearest.assign_attrs(shell=float(nearest["shell"]))
    response = conformed(response, "fiber_response", "odf()")
    if extra := [dim for dim in response.dims if dim != "harmonic_degree"]:
        advice = (
            "Take it from before where() or concat()."
            if extra[0] in SPACE
            else f"Take its .mean({extra[0]!r})."
        )
        raise ParameterError(f"response must be a single one, but has a {extra[0]!r} dimension. {advice}")
    if (b := response.attrs.get("shell")) is not None and abs(b - shell.b) > 0.1 * shell.b:
        raise GradientError(
            f"The response is that of b={b:g}, and does not suit the shell at b={shell.b:.0f}."
        )
    data = response.data.astype(np.float32)
    data = (
        data.map_blocks(_sound, meta=data)
        if isinstance(data, da.Array) and data.npartitions == 1
        else _sound(data)
    )
    return as_response(data, shell.b, response.attrs.get("units", "1"))


def _sound(values: Any) -> Array:
    values = np.asarray(values)
    if not (np.isfinite(values).all() and values[0] > 0 > values[1]):
        raise ParameterError(
            "A fibre's response has a positive coefficient of degree 0 and a negative one of degree 2, but "
            f"this one begins with {values[0]:g} and {values[1]:g}. Is it that of grey matter or fluid?"
        )
    return values


def _diffusivities(value: Any) -> tuple[float, float]:
    try:
        along, *across = np.asarray(value, float).tolist()
        if len(across) in (1, 2) and 0 <= min(across) <= max(across) < along < 0.01:
            return along, float(np.mean(across))
    except (TypeError, ValueError):
        pass
    raise ParameterError(
        "response must be a fibre's diffusivities along and across it in mm²/s, such as (1.7e-3, 0.3e-3); "
        f"the response of another scan or of a cohort; or a file of MRtrix3's. It is {value!r:.80}."
    )


def response_of(ds: xr.Dataset, shell: float | None) -> xr.DataArray:
    """The response alone, as ``odf`` would find it."""
    require(ds, "dwi", "response")
    return found(ds, shell_for(GradientTable.nominal(ds), shell, "csd"))


def found(ds: xr.Dataset, shell: Shell) -> xr.DataArray:
    """One for each scan along any dimension such as ``subject``."""
    dwi, mask = signal_for_a_first_pass(ds, "odf").variable, mask_of(ds)
    inside = xr.Variable((), True) if mask is None else mask.variable
    sizes = {**dwi.sizes, **inside.sizes}
    loops = {dim: n for dim, n in sizes.items() if dim not in ("volume", *SPACE)}
    space = {dim: sizes.get(dim, 1) for dim in SPACE}
    signal = dwi.set_dims({**loops, "volume": sizes["volume"], **space}).data
    region = inside.set_dims({**loops, "volume": 1, **space}).data
    select = from_table(ds, partial(_selector, volumes=shell.volumes), "odf")
    select = select if isinstance(select, da.Array) else lazy(boxed(select))
    each = [_of_one(signal[index], region[index], select) for index in np.ndindex(*loops.values())]
    values = da.stack(each).reshape(*loops.values(), -1)
    in_memory = dwi.chunks is None and inside.chunks is None and not select.name.startswith("odf-table")
    return as_response(
        values.compute(scheduler="synchronous") if in_memory else values, shell.b, dims=tuple(loops)
    )


def _selector(table: GradientTable, volumes: Volumes) -> Callable[..., Any]:
    return partial(kernels.candidates, volumes=volumes, directions=table.bvecs[volumes.used])


def _of_one(dwi: Any, mask: Any, select: da.Array) -> da.Array:
    dwi = dwi.rechunk({0: -1}) if isinstance(dwi, da.Array) else lazy(dwi)
    mask = lazy(mask, ((1,), *dwi.chunks[1:]))
    pieces = da.map_blocks(_candidates, dwi, mask, select, chunks=(1,) * 4, meta=np.empty((0,) * 4, object))
    return unpack(gather(_response, summed(pieces.ravel())), 0, (len(kernels.DEGREES),), np.float32)


def _candidates(dwi: Array, mask: Array, select: Array) -> Array:
    return boxed(unboxed(select)(dwi, mask[0]), 4)


def _response(parts: list[kernels.Candidates]) -> list[Array]:
    if (best := kernels.estimate(parts)) is None or not best.response[0] > 0 > best.response[1]:
        raise DatasetError(f"odf() found no voxel with a fibre to take the response from. {_GIVE_ONE}")
    if best.score < _LEAST_SCORE or best.planarity > _MOST_PLANARITY:
        why = "seem to hold crossings" if best.planarity > _MOST_PLANARITY else "are hardly anisotropic"
        warn(
            f"The response that odf() found is doubtful: even the most linear voxels {why}. Include white "
            f"matter with single fibres, such as the corpus callosum. {_GIVE_ONE}"
        )
    return [best.response]
