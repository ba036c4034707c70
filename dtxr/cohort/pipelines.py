"""What a cohort runs: a recipe or a function, behind one face."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import xarray as xr

from dtxr.cohort.identity import identity_of
from dtxr.cohort.scan import Scan
from dtxr.io.files import PathLike
from dtxr.model.errors import ParameterError
from dtxr.recipe import Recipe
from dtxr.recipe.steps import MAPS, TRACTS
from dtxr.tractogram import Tractogram

PipelineLike: TypeAlias = Recipe | PathLike | Callable[[xr.Dataset], Any]
Outputs: TypeAlias = dict[str, xr.Dataset | Tractogram]


@dataclass(frozen=True)
class RecipePipeline:
    recipe: Recipe

    def identity(self, scan: Scan) -> str:
        return self.recipe._identity(scan.fields)

    def open(self, scan: Scan) -> xr.Dataset:
        return scan.open(**self.recipe._open_options(scan.fields))

    def outputs(self, scan: Scan, ds: xr.Dataset) -> Outputs:
        return self.recipe._run(ds, scan.fields)

    def preview(self, scan: Scan) -> None:
        """Raise what can be known without computing."""
        self.recipe._run(self.open(scan), scan.fields, skipping="check_gradients")


@dataclass(frozen=True)
class FunctionPipeline:
    function: Callable[[xr.Dataset], Any]
    digest: str

    def identity(self, scan: Scan) -> str:
        return self.digest

    def open(self, scan: Scan) -> xr.Dataset:
        return scan.open()

    def preview(self, scan: Scan) -> None:
        self.open(scan)

    def outputs(self, scan: Scan, ds: xr.Dataset) -> Outputs:
        result = self.function(ds)
        if isinstance(result, xr.Dataset) or not isinstance(result, Mapping):
            result = {TRACTS if isinstance(result, Tractogram) else MAPS: result}
        outputs = {}
        for name, value in result.items():
            if not isinstance(value, xr.Dataset | xr.DataArray | Tractogram):
                raise ParameterError(
                    "The pipeline must return a Dataset, a Tractogram or a dict of them, not "
                    f"{type(value).__name__}."
                )
            outputs[str(name)] = (
                value.to_dataset(name=value.name or name) if isinstance(value, xr.DataArray) else value
            )
        return outputs


Pipeline: TypeAlias = RecipePipeline | FunctionPipeline


def as_pipeline(pipeline: PipelineLike, scans: Sequence[Scan]) -> Pipeline:
    """Raises, before any work, what would make every scan fail."""
    if isinstance(pipeline, str | os.PathLike | list | dict):
        pipeline = Recipe(pipeline)
    if isinstance(pipeline, Recipe):
        pipeline._check_for_scans({key: "" for scan in scans for key in scan.fields})
        return RecipePipeline(pipeline)
    if not callable(pipeline):
        raise ParameterError(
            f"pipeline must be a recipe or a function of a dataset, not {type(pipeline).__name__}."
        )
    return FunctionPipeline(pipeline, identity_of(pipeline))
