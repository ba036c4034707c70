"""The rounds that make a cohort's template."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dtxr.cohort import cluster, fanout
from dtxr.cohort.flight import Failure
from dtxr.cohort.progress import Progress
from dtxr.cohort.scan import Scan
from dtxr.cohort.templates import averaging
from dtxr.model.errors import CohortError, warn
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.ops.measures import shape_measures


def build(
    scans: Sequence[Scan],
    *,
    spacing: float | None,
    rounds: int,
    client: Any,
    workers: int | None,
    progress: bool,
) -> xr.Dataset:
    """See `Cohort.template`."""
    models = ["rigid", "affine", *["nonlinear"] * rounds]
    with Progress(progress) as bar, cluster.connected(client, workers, scans) as (client, threads):
        passes = _Passes(client, threads, bar, scans)
        surveys = dict(passes.over("measuring", averaging.survey, None))
        spacing = spacing or round(float(np.median([each.voxel for each in surveys.values()])), 2)
        grid = averaging.first_grid(list(surveys.values()), spacing)
        template = passes.mean("centring", averaging.centred, grid, grid).tensors()
        for number, model in enumerate(models, 1):
            title = f"round {number} of {len(models)} ({model})"
            mean = passes.mean(title, averaging.registered, (template, model), Grid.of(template))
            template = mean.in_mean_shape()
    for name, why in sorted((passes.poor | passes.failed).items()):
        warn(f"{name} is left out of the template: {why}")
    used = sorted(set(surveys) - set(passes.poor) - set(passes.failed))
    tensor = template["tensor"]
    scale = np.float32(np.median([surveys[name].diffusivity for name in used]))
    template = template.assign(tensor=tensor.copy(data=tensor.values * scale))
    template.attrs = recorded({"scans": used}, "template", scans=used, spacing=spacing, rounds=rounds)
    return shape_measures(template)


@dataclass
class _Passes:
    """A scan that fails is not tried again. One that registers poorly is, since the template sharpens."""

    client: Any
    threads: int
    bar: Progress
    scans: Sequence[Scan]
    failed: dict[str, str] = field(default_factory=dict)
    poor: dict[str, str] = field(default_factory=dict)  # in the last pass

    def over(self, title: str, func: Callable[[Scan, Any], Any], shared: Any) -> Iterator[tuple[str, Any]]:
        scans, self.poor = [scan for scan in self.scans if scan.name not in self.failed], {}
        self.bar.start(len(scans), f"template, {title}: ")
        for scan, result in fanout.each(self.client, self.threads, func, scans, shared):
            self.bar.advance("failed" if isinstance(result, Failure) else "done")
            if isinstance(result, Failure):
                self.failed[scan.name] = result.why
            elif isinstance(result, averaging.Poor):
                self.poor[scan.name] = result.why
            else:
                yield scan.name, result
        if len(left_out := self.poor | self.failed) == len(self.scans):
            name = min(left_out)
            raise CohortError(f"No scan is left to make a template of. The first, {name}: {left_out[name]}")

    def mean(self, title: str, func: Callable[[Scan, Any], Any], shared: Any, grid: Grid) -> averaging.Mean:
        mean = averaging.Mean(grid)
        for _, share in self.over(title, func, shared):
            mean.add(share)
        return mean
