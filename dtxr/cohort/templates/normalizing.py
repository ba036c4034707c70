"""The pipeline of `Cohort.normalize`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from dtxr import functions
from dtxr.cohort.identity import Identity
from dtxr.cohort.row import Row
from dtxr.cohort.scan import Scan
from dtxr.cohort.templates.copies import IMAGE, Template
from dtxr.io.digests import digest_of
from dtxr.io.store.node import Node
from dtxr.model import checks, progress
from dtxr.model.errors import DatasetError
from dtxr.model.variables import without
from dtxr.ops.mask import auto_mask
from dtxr.ops.measures import shape_measures
from dtxr.ops.registration.lazy import MODELS
from dtxr.ops.registration.spaces import NAMED
from dtxr.recipe import spaces
from dtxr.recipe.steps import MAPS, TRANSFORM, Result
from dtxr.version import __version__


def fitted(ds: xr.Dataset) -> xr.Dataset:
    """A scan as `routine` leaves it, and a stored result without its signal."""
    if "dwi" not in ds or "tensor" in ds:
        return without(ds, list({"dwi"} & set(ds)))
    return shape_measures(functions.fit(auto_mask(ds, replace=False)))


def checked(model: str, spacing: float | None) -> tuple[str, float | None]:
    spacing = None if spacing is None else checks.positive("spacing", spacing)
    return checks.choice("model", model, MODELS), spacing


def lacking(ds: xr.Dataset, needs: str) -> DatasetError:
    return DatasetError(
        f"{needs}, but the scan has {checks.listed(ds.data_vars) or 'no maps'}. "
        "Keep tensor and mask in the stage before."
    )


@dataclass(frozen=True)
class Normalizing:
    template: Template
    root: Node  # the store, which has a copy of it
    model: Any
    using: str | None
    spacing: float | None
    version: str = __version__
    cleans = False

    @classmethod
    def of(cls, template: Any, root: Node, model: str, using: str | None, spacing: float | None) -> Self:
        model, spacing = checked(model, spacing)
        return cls(Template.of(template, TRANSFORM, True, root.options), root, model, using, spacing)

    @property
    def identity(self) -> Identity:
        return Identity(
            digest_of("normalize", self.template.digest, self.model, self.using, self.spacing), {}, ()
        )

    @property
    def digest(self) -> str:
        return digest_of(self.version, self.identity.digest)

    @property
    def label(self) -> str:
        return f"normalize-{self.digest[:8]}"

    def files(self, scan: Scan) -> dict[str, str]:
        return {}

    def packed(self) -> Self:
        return replace(self, template=self.template.packed())

    def check_workers(self, on_each: Callable[..., Any]) -> None:
        """It holds no code of the user's."""

    def open(self, scan: Scan) -> xr.Dataset:
        return scan.open()

    def preview(self, scan: Scan) -> None:
        self.outputs(scan, self.open(scan), Row({}))

    def outputs(self, scan: Scan, ds: xr.Dataset, row: Row) -> dict[str, Result]:
        progress.step("normalize")
        maps, template = fitted(ds), self.template.data_from(self.root)
        if self.using is None and "tensor" not in maps and "fa" not in maps:
            raise lacking(maps, "normalize needs tensor, fa or the signal")
        target: Any = template
        if IMAGE in template:
            target = template[IMAGE].where(template["mask"], 0) if "mask" in template else template[IMAGE]
        target = target.copy(deep=False)
        target.encoding[NAMED] = self.template.name
        moved, transform = spaces.normalize(
            maps, target, model=self.model, using=self.using, spacing=self.spacing
        )
        return {MAPS: moved, TRANSFORM: transform}
