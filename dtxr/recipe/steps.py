"""The steps that a recipe may name, and how a line of them runs."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import xarray as xr

from dtxr import functions, warping
from dtxr.model import checks
from dtxr.model.errors import GradientError, warn
from dtxr.ops import colors, eigenvalues, fit, gradients, macrostructure, mask, measures
from dtxr.ops.catalogue import CLEANING, catalogued
from dtxr.ops.fibers import peaks, regularize
from dtxr.recipe import spaces
from dtxr.tractogram import Tractogram
from dtxr.transform import Transform

Result: TypeAlias = xr.Dataset | Tractogram | Transform

#: The name of the main line's result; if that is streamlines or a transform, one of the others.
MAPS, TRACTS, TRANSFORM = "maps", "tracts", "transform"
BRANCH = "branch"


def keep(ds: xr.Dataset, variables: str | Sequence[str]) -> xr.Dataset:
    """Only these variables. The signal keeps its gradient table and phase encoding."""
    names = [] if variables == [] else checks.choices("variable", variables, map(str, ds.data_vars))
    table = [name for name in ds.coords if "volume" in ds[name].dims] if "dwi" in names else []
    return ds[[*names, *table]]


def insist_on_gradients(ds: xr.Dataset) -> xr.Dataset:
    """`check_gradients` as a step: a scan whose table looks wrong fails, rather than give wrong tracts."""
    result = gradients.check_gradients(ds)
    if result.ok is False:
        finding = repr(result).partition(" Mend it")[0]
        raise GradientError(
            f"{finding} Mend the scan with "
            "dtxr.save_dwi(ds.dti.check_gradients().apply(ds), 'mended.nii.gz'), and run that."
        )
    if result.ok is None:
        warn(repr(result))
    return ds


# A recipe reaches these rows, the catalogue's and nothing else, so none of them may write a file or run code
# that it is given. A step of the catalogue stands here too if it has a face that opens files.
_ON_DATASETS: dict[str, Callable[..., Any]] = {
    "correct": functions.correct,
    "auto_mask": mask.auto_mask,
    "select_shells": gradients.select_shells,
    "check_gradients": insist_on_gradients,
    "adc": fit.adc,
    "fit": functions.fit,
    "eigen": measures.eigen,
    "shape_measures": measures.shape_measures,
    "smooth": functions.smooth,
    "map_eigenvalues": eigenvalues.map_eigenvalues,
    "macrostructure": macrostructure.macrostructure,
    "colors": colors.colors,
    "region_stats": functions.region_stats,
    "odf": functions.odf,
    "peaks": peaks.peaks,
    "regularize_directions": regularize.regularize_directions,
    "track": functions.track,
    "connectivity": functions.connectivity,
    "paths": functions.paths,
    "register": functions.register,
    "warp": warping.warp,
    "resample": warping.resample,
    "normalize": spaces.normalize,
    "atlas": spaces.atlas,
    "glm": functions.glm,
    "keep": keep,
}
ON_TRACTS: dict[str, Callable[..., Any]] = {
    "select": Tractogram.select,
    "clip": Tractogram.clip,
    "sample": Tractogram.sample,
    "resample": Tractogram.resample,
    "warp": Tractogram.warp,
    "density": Tractogram.density,
    "profile": Tractogram.profile,
    "connectome": Tractogram.connectome,
}
GIVING_TRACTS = ("track", "paths", "select", "clip", "sample")


def on_datasets() -> dict[str, Callable[..., Any]]:
    return {name: row.function for name, row in catalogued().items()} | _ON_DATASETS


def operations() -> dict[str, Callable[..., Any]]:
    return on_datasets() | ON_TRACTS


def optional_steps() -> list[str]:
    """``fit?`` leaves a stored scan the tensors that it has."""
    return [*CLEANING, "fit"]


def operation_of(name: str, on_tracts: bool) -> Callable[..., Any]:
    """Maps and streamlines each have their own ``warp`` and ``resample``."""
    return (ON_TRACTS if on_tracts else on_datasets()).get(name) or operations()[name]


@dataclass(frozen=True)
class Step:
    name: str
    place: str = field(compare=False, repr=False)  # for messages, as in "step 3 (fit)"
    parameters: Mapping[str, Any] = field(default_factory=dict)
    branches: Mapping[str, tuple["Step", ...]] = field(default_factory=dict)
    optional: bool = False
    on_tracts: bool = False  # whether the step before gives streamlines

    @property
    def operation(self) -> Callable[..., Any]:
        return operation_of(self.name, self.on_tracts)

    @property
    def spelling(self) -> str:
        return self.name + "?" * self.optional


def walk(steps: Sequence[Step]) -> Iterator[Step]:
    for step in steps:
        yield step
        for line in step.branches.values():
            yield from walk(line)


def main_name(result: Any) -> str:
    return TRACTS if isinstance(result, Tractogram) else TRANSFORM if isinstance(result, Transform) else MAPS


def transform_name(line: str) -> str:
    """What the transform of a ``normalize`` step is called, by the name of its line."""
    return TRANSFORM if line == MAPS else f"{line}_{TRANSFORM}"


def registrations(steps: Sequence[Step], line: str = MAPS) -> Iterator[tuple[str, Step]]:
    """Each step that finds a transform, after the name of that result."""
    for step in steps:
        for name, branch in step.branches.items():
            yield from registrations(branch, name)
        if step.name == "normalize":
            yield transform_name(line), step
        elif step.name == "register":
            yield TRANSFORM if line == MAPS else line, step


def run(
    steps: Sequence[Step],
    start: Any,
    perform: Callable[[Step, Any], Any],
    hold: Callable[[xr.Dataset], xr.Dataset] | None = None,
) -> dict[str, Any]:
    """The end of every line by its name, the main line first. *hold* gets a scan when its cleaning ends.

    A step's ``transform`` may be the name of an earlier result.
    """
    ends: dict[str, Any] = {}

    def follow(line: Sequence[Step], value: Any, own: str) -> Any:
        for step, after in itertools.zip_longest(line, line[1:]):
            for name, branch in step.branches.items():
                ends[name] = follow(branch, value, name)
            if step.name != BRANCH:
                named = step.parameters.get(TRANSFORM)
                if isinstance(named, str) and named in ends:
                    value = perform(
                        replace(step, parameters={**step.parameters, TRANSFORM: ends[named]}), value
                    )
                else:
                    value = perform(step, value)
                if isinstance(value, spaces.Normalized):
                    value, ends[transform_name(own)] = value
                value = value.to_dataset() if isinstance(value, xr.DataArray) else value
            if hold and step.name in CLEANING and not (after and after.name in CLEANING):
                value = hold(value)
        return value

    main = follow(steps, start, MAPS)
    return {MAPS if main_name(main) in ends else main_name(main): main, **ends}
