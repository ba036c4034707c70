"""What a cohort runs: a recipe or a function, behind one face."""

import contextlib
import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import xarray as xr

from dtxr.cohort.cleaned import Cleaned
from dtxr.cohort.identity import Identity, identify
from dtxr.cohort.own_code import clear_caches
from dtxr.cohort.parcel import Parcel
from dtxr.cohort.row import Row
from dtxr.cohort.scan import PARTNERS, Scan, StoredScan
from dtxr.cohort.states import check_current
from dtxr.cohort.templates.copies import Template
from dtxr.cohort.templates.normalizing import Normalizing
from dtxr.io.digests import digest_of
from dtxr.io.files import PathLike, watching
from dtxr.io.store.node import Node
from dtxr.model import progress
from dtxr.model.checks import listed
from dtxr.model.errors import DatasetError, ParameterError, collecting, warn
from dtxr.ops.catalogue import CLEANING
from dtxr.recipe import Recipe
from dtxr.recipe.steps import Result, main_name, walk
from dtxr.tractogram import Tractogram
from dtxr.transform import Transform
from dtxr.version import __version__

PipelineLike: TypeAlias = Recipe | PathLike | Callable[..., Any]
Outputs: TypeAlias = dict[str, Result]


@dataclass(frozen=True)
class _Known:
    name: str
    identity: Identity
    version: str

    @property
    def digest(self) -> str:
        return digest_of(self.version, self.identity.digest)

    @property
    def label(self) -> str:
        """As tables show it."""
        return f"{self.name}-{self.digest[:8]}"


@dataclass(frozen=True)
class RecipePipeline(_Known):
    recipe: Recipe
    template: Template | None = None  # for the report

    @property
    def cleans(self) -> bool:
        return any(step.name in CLEANING for step in walk(self.recipe._steps))

    def files(self, scan: Scan) -> dict[str, str]:
        with collecting():  # `outputs` warns of the same, and that is recorded
            return {role: str(file) for role, file in self.recipe._files(self._fields(scan)).items()}

    def _fields(self, scan: Scan) -> dict[str, str]:
        if not self.recipe._names_partners():
            return scan._listed_fields()
        with watching():  # the sidecars that are only looked through are no inputs
            return scan._listed_fields() | scan._partner_fields()

    def packed(self) -> Self:
        return replace(self, template=self.template and self.template.packed())

    def check_workers(self, on_each: Callable[..., Any]) -> None:
        """A recipe holds no code."""

    def open(self, scan: Scan, **options: Any) -> xr.Dataset:
        return scan.open(**self.recipe._open_options(self._fields(scan)), **options)

    def outputs(self, scan: Scan, ds: xr.Dataset, row: Row) -> Outputs:
        with watching():  # the other store's bookkeeping is no input
            for store in self.recipe._stored_transforms(self._fields(scan)):
                check_current(Node.at(store))
        cleaned = Cleaned()
        ends = self.recipe._run(ds, self._fields(scan), hold=cleaned.hold, begin=progress.step)
        return {
            name: cleaned.with_all_volumes(end) if isinstance(end, xr.Dataset) else end
            for name, end in ends.items()
        }

    def preview(self, scan: Scan) -> None:
        """Raise what can be known without computing."""
        self.recipe._run(self.open(scan), self._fields(scan), skipping="check_gradients")


@dataclass(frozen=True)
class FunctionPipeline(_Known):
    function: Callable[..., Any] | Parcel
    takes_scan: str | None  # the name of that parameter, which is empty if it comes by position
    cleans = False  # as far as can be told
    template = None

    def files(self, scan: Scan) -> dict[str, str]:
        return {}

    def packed(self) -> Self:
        """For other processes."""
        assert not isinstance(self.function, Parcel)
        return replace(self, function=Parcel.of(self.function, self.identity.modules))

    def check_workers(self, on_each: Callable[..., Any]) -> None:
        """For when only the tasks of its graph go to the workers, and name the user's helpers."""
        if not isinstance(self.function, Parcel) and set(self.identity.modules) - {"__main__"}:
            with contextlib.suppress(ParameterError):  # then no task can name them either
                if not all(on_each(Parcel.of(self.function, self.identity.modules).is_there).values()):
                    warn(
                        f"The workers' copy of {listed(self.identity.modules)} is missing or differs from "
                        "this one. If the graph's tasks run that code, restart the workers and pass "
                        "overwrite=True."
                    )

    def open(self, scan: Scan) -> xr.Dataset:
        return scan.open()

    def preview(self, scan: Scan) -> None:
        self.open(scan)

    def outputs(self, scan: Scan, ds: xr.Dataset, row: Row) -> Outputs:
        function = self.function.opened() if isinstance(self.function, Parcel) else self.function
        clear_caches(self.identity.modules)
        if self.takes_scan is None:
            result = function(ds)
        elif self.takes_scan:
            result = function(ds, **{self.takes_scan: replace(scan, info=row)})
        else:
            result = function(ds, replace(scan, info=row))
        if isinstance(result, xr.Dataset) or not isinstance(result, Mapping):
            result = {main_name(result): result}
        outputs = {}
        for name, value in result.items():
            if not isinstance(value, xr.Dataset | xr.DataArray | Tractogram | Transform):
                raise ParameterError(
                    "The pipeline must return a Dataset, a Tractogram, a Transform or a dict of them, not "
                    f"{type(value).__name__}."
                )
            outputs[str(name)] = (
                value.to_dataset(name=value.name or name) if isinstance(value, xr.DataArray) else value
            )
        return outputs


Pipeline: TypeAlias = RecipePipeline | FunctionPipeline | Normalizing


def as_pipeline(pipeline: PipelineLike, scans: Sequence[Scan]) -> Pipeline:
    """Raises, before any work, what would make every scan fail."""
    if isinstance(pipeline, str | os.PathLike | list | dict):
        pipeline = Recipe(pipeline)
    if isinstance(pipeline, Recipe):
        fields = dict.fromkeys([*(key for scan in scans for key in scan._listed_fields()), *PARTNERS], "")
        pipeline._check_for_scans(fields, bare=not any(isinstance(scan, StoredScan) for scan in scans))
        name = _plain(Path(pipeline.name).stem)
        return RecipePipeline(name, identify(pipeline), __version__, pipeline, _template_of(pipeline))
    if not callable(pipeline):
        raise ParameterError(
            f"pipeline must be a recipe or a function of a dataset, not {type(pipeline).__name__}."
        )
    named = getattr(pipeline, "func", pipeline)  # of a partial
    name = _plain(str(getattr(named, "__name__", type(named).__name__)))
    return FunctionPipeline(name, identify(pipeline), __version__, pipeline, _scan_parameter(pipeline))


def _template_of(recipe: Recipe) -> Template | None:
    with contextlib.suppress(DatasetError):  # whether it will do as a target is for `register` to say
        return Template.of(*named) if (named := recipe._template()) else None
    return None


def _plain(name: str) -> str:
    return re.sub(r"\W+", "_", name).strip("_")[:40] or "pipeline"


def _scan_parameter(function: Callable[..., Any]) -> str | None:
    """A second parameter without a default takes the scan."""
    try:
        _, *others = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    needed = [p for p in others if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if len(needed) != 1:
        return None
    return needed[0].name if needed[0].kind is needed[0].KEYWORD_ONLY else ""
