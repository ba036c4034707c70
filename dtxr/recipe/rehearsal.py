"""Check a recipe's values and order by building its graphs on a scan that is never computed."""

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.io.dwi import from_arrays
from dtxr.io.partners import Partners
from dtxr.model import checks
from dtxr.model.errors import DtxrError, GradientError, GridError, ParameterError, RecipeError, collecting
from dtxr.model.gradients import B_SCALINGS
from dtxr.model.grid import FRAMES, Grid
from dtxr.model.schedulers import without_looking_for_a_cluster
from dtxr.model.variables import SPACE, VARIABLES, without
from dtxr.ops.catalogue import FIBER_MODELS
from dtxr.ops.statistics.glm import glm
from dtxr.ops.statistics.settings import settings_of
from dtxr.recipe.fields import SPACES, optional_in, with_files
from dtxr.recipe.spaces import Normalized
from dtxr.recipe.steps import ON_TRACTS, TRANSFORM, Step, on_datasets, run, walk
from dtxr.tractogram import Tractogram
from dtxr.transform import Transform

_SIDE = 128
_MOVING = ("normalize", "warp")
_REGIONS = ("seeds", "targets", "include", "exclude", "ends", "start", "end")
_FIBERS = re.compile("odf|gfa|peak|posterior")


@without_looking_for_a_cluster()
def rehearse(steps: Sequence[Step], options: Mapping[str, Any], *, bare: bool) -> None:
    """Raise what every dataset would raise; if *bare*, what every freshly opened scan would."""
    try:
        checks.choice("bvec_frame", options.get("bvec_frame") or "fsl", FRAMES)
        checks.choice("b_scaling", options.get("b_scaling", "auto"), B_SCALINGS)
        scan = _stand_in(options.get("b0_threshold"))
    except DtxrError as error:
        raise RecipeError(f"open: {error}") from error
    start = scan if bare else scan.assign(labels=_image(scan, "labels"))
    regions = _region_names(steps)
    if not bare and not any(step.name == "fit" for step in walk(steps)):
        start = _with_regions(start.assign(scan.dti.fit().dti.shape_measures().data_vars), regions)
    if not bare and _takes_stored_fibers(steps):
        start = start.assign(scan.dti.odf(keep_signal=True).dti.ball_and_sticks().data_vars)

    def perform(step: Step, value: Any) -> Any:
        if isinstance(value, Transform):
            raise RecipeError(
                f"{step.place} follows register, which gives a transform. Give register a branch of its own."
            )
        if step.name not in (ON_TRACTS if isinstance(value, Tractogram) else on_datasets()):
            advice = "Put it after track." if step.name in ON_TRACTS else "Put track in a branch of its own."
            kind = "streamlines" if step.name in ON_TRACTS else "maps"
            raise RecipeError(f"{step.place} works on {kind}, which the step before does not give. {advice}")
        if step.name == "check_gradients":  # which would compute
            step = Step("adc", step.place)
            return perform(step, value).drop_vars("adc")
        if step.name == "glm":
            return _compared(step, value)
        if not bare and step.name in _MOVING and "tensor" in getattr(value, "data_vars", ()):
            value = without(value, list({"dwi"} & set(value)))  # which stood in for another kind of input
        try:
            result = step.operation(value, **_stood_in(step, scan))
            return _with_regions(result, regions) if step.name == "atlas" else result
        except (GridError, GradientError):  # these depend on the scan: go on as well as can be
            return _without_the_scan(step, value, scan)
        except (DtxrError, TypeError, ValueError) as error:
            raise RecipeError(f"{step.place}: {error}") from error

    with collecting():
        run(steps, start, perform)


def _region_names(steps: Sequence[Step]) -> list[str]:
    """What may name a region of an atlas. Only the atlas itself can tell whether it does."""
    given = [step.parameters.get(name) for step in walk(steps) for name in _REGIONS]
    items = [item for value in given for item in (value if isinstance(value, list) else [value])]
    return [item for item in items if isinstance(item, str) and item not in VARIABLES]


def _with_regions(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    legend = {"flag_values": list(range(1, len(names) + 1)), "region_names": names}
    return ds.assign(labels=ds["labels"].assign_attrs(legend)) if names else ds


def _takes_stored_fibers(steps: Sequence[Step]) -> bool:
    named = any(_FIBERS.search(f"{step.name} {step.parameters}") for step in walk(steps))
    return named and not any(map(_models_fibers, walk(steps)))


def _models_fibers(step: Step) -> bool:
    return step.name in FIBER_MODELS


def _compared(step: Step, value: Any) -> Any:
    """The stand-in is one scan, so only the parameters can be checked."""
    given = inspect.signature(glm).bind(value, **step.parameters)
    given.apply_defaults()
    try:
        settings_of(**{name: v for name, v in given.arguments.items() if name not in ("ds", "data")})
    except DtxrError as error:
        raise RecipeError(f"{step.place}: {error}") from error
    return value.assign(dict.fromkeys(("effect", "t", "f", "p", "p_corrected", "n", "average"), ((), 0.0)))


def _stand_in(b0_threshold: Any) -> xr.Dataset:
    directions = np.vstack([np.zeros(3), np.random.default_rng(0).normal(size=(30, 3))])
    affine = np.diag([2.0, 2.0, 2.0, 1.0])
    affine[:3, 3] = -_SIDE
    if b0_threshold is not None:
        checks.number("b0_threshold", b0_threshold)
    signal = da.ones((_SIDE,) * 3 + (31,), dtype=np.float32, chunks=-1)
    ds = from_arrays(signal, affine, [0] + [1000] * 30, directions, b_scaling="never", chunks=-1)
    return ds.assign(mask=_image(ds, "mask") > 0)


def _stood_in(step: Step, scan: xr.Dataset) -> dict[str, Any]:
    """The parameters, without any file."""
    given = {
        name: step.parameters[name] for name in Partners._fields if step.parameters.get(name) is not None
    }
    if len(given) > 1 and not all(map(optional_in, given.values())):
        raise ParameterError(
            'Give reverse or fieldmap, not both; or make both optional, as in "{reverse?}" and "{fieldmap?}".'
        )
    parameters = with_files(step.parameters, lambda name, _: _image(scan, name))
    if TRANSFORM in parameters and not isinstance(parameters[TRANSFORM], Transform):
        raise ParameterError(
            "transform must be the name of an earlier branch that ends in register, or the path of a stored "
            "transform."
        )
    return parameters


def _image(scan: xr.Dataset, parameter: str) -> Any:
    """What stands in for a file."""
    if parameter in (*Partners._fields, "response"):
        return None
    if parameter == TRANSFORM:
        return scan.dti.fit().dti.register(_image(scan, "target"), "rigid")
    if parameter in SPACES:
        return scan.dti.fit().dti.shape_measures("fa")["fa"]
    if parameter == "names":
        return {1: "region"}
    image = scan["dwi"].isel(volume=slice(9) if parameter == "grad_dev" else 0, drop=True).astype(np.int32)
    coords = {name: scan[name].variable for name in (*SPACE, "grid")}
    return xr.DataArray(
        image.data, coords, image.dims, "image", {"flag_values": [1], "flag_meanings": "region"}
    )


def _without_the_scan(step: Step, value: Any, scan: xr.Dataset) -> Any:
    """The same kind of result, from parameters that suit the stand-in."""
    if step.name in ("track", "paths"):
        own = {name: array for name, array in value.data_vars.items() if set(array.dims) == set(SPACE)}
        return scan.dti.fit().assign(own if Grid.of(value).matches(Grid.of(scan)) else {}).dti.track()
    if _models_fibers(step):
        return step.operation(value, keep_signal=step.parameters.get("keep_signal", False))
    if step.name == "normalize":
        return Normalized(value, _image(scan, TRANSFORM))
    if step.name == "register":
        return _image(scan, TRANSFORM)
    if step.name == "connectivity" and step.parameters["seeds"] != [0, 0, 0]:
        return step.operation(value, [0, 0, 0], method=step.parameters.get("method", "fast_marching"))
    return value
