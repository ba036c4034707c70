"""A step with a question mark, as in ``denoise?``, does what the scan allows and records the rest."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from dtxr.io.files import existing_file
from dtxr.io.partners import Partners
from dtxr.model.errors import DtxrError, GradientError, GridError, collecting, warn
from dtxr.model.history import recorded
from dtxr.ops.cleaning.denoise import FEW_VOLUMES
from dtxr.recipe.fields import optional_in
from dtxr.recipe.steps import Step

#: The attribute that lists what was left out. The history has the reasons.
LEFT_OUT = "left_out"


def perform(step: Step, value: Any, parameters: Mapping[str, Any]) -> Any:
    """One step, with its *parameters* as they are for this scan."""
    choices = _choices(step, parameters)
    if step.spelling == "fit?" and "tensor" in value and "dwi" not in value:
        return value
    if not step.optional or step.name == "fit":
        return step.operation(value, **choices[0])
    if step.name == "denoise" and 0 < (volumes := value.sizes.get("volume", 0)) < FEW_VOLUMES:
        return _refused(value, step.name, f"{volumes} volumes are too few to tell noise from signal.")
    why = "The scan has no reversed series or field map."
    for choice in choices[:-1]:
        (file,) = (choice[name] for name in Partners._fields if choice.get(name) and name in _optional(step))
        if not Path(file).is_dir():
            existing_file(file)  # a wrong name is a fault, not a limit of the scan
        try:
            return _attempt(step.operation, value, choice)
        except DtxrError as error:
            why = str(error) if not Path(file).is_dir() else str(error).replace(str(file), "the DICOM folder")
            warn(
                f"{step.name} goes without {'its DICOM series' if Path(file).is_dir() else file.name}: {why}"
            )
    try:
        result = _attempt(step.operation, value, choices[-1])
    except (GradientError, GridError) as error:
        return _refused(value, step.name, str(error))
    return without(result, "distortion", why) if _optional(step) and "distortion" not in result else result


def without(ds: xr.Dataset, what: str, why: str) -> xr.Dataset:
    """*ds* with the record that something was left out."""
    earlier = [name for name in left_out_of(ds.attrs) if name != what]
    attrs = recorded(ds.attrs, LEFT_OUT, what=what, why=" ".join(why.split()))
    return ds.assign_attrs(attrs | {LEFT_OUT: ", ".join([*earlier, what])})


def left_out_of(attrs: Mapping[Any, Any]) -> list[str]:
    return [name for name in str(attrs.get(LEFT_OUT, "")).split(", ") if name]


def _refused(ds: xr.Dataset, step: str, why: str) -> xr.Dataset:
    warn(f"{step} is left out: {why}")
    return without(ds, step, why)


def _optional(step: Step) -> list[str]:
    return [name for name in Partners._fields if optional_in(step.parameters.get(name))]


def _choices(step: Step, parameters: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The best first: with a reversed series, with a field map, and with neither that is optional."""
    bare = {**parameters, **dict.fromkeys(_optional(step))}
    if any(bare.get(name) for name in Partners._fields):
        return [bare]
    return [*(bare | {name: parameters[name]} for name in _optional(step) if parameters[name]), bare]


def _attempt(operation: Callable[..., Any], value: Any, parameters: Mapping[str, Any]) -> Any:
    """The warnings of an attempt that fails are about nothing."""
    with collecting() as warnings:
        result = operation(value, **parameters)
    for message in warnings:
        warn(message)
    return result
