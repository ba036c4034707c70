"""Streamlines that are yet to be computed, in partitions."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from dtxr.kernels.jit import Array
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.progress import counting
from dtxr.model.streamlines import Streamlines
from dtxr.ops.boxes import boxed, summed, unboxed

#: For streamlines that are read rather than traced.
LINES_PER_PARTITION = 20_000


class Step(NamedTuple):
    func: Callable[..., Any]  # called with a partition, then the shared objects
    shared: tuple[da.Array, ...]  # each from `gather`


@dataclass(frozen=True, eq=False)
class LazyStreamlines:
    """One source item a partition, and the steps that turn an item into streamlines.

    The steps are kept apart from the graph so that `stream` can compute what they share once, and then
    any number of partitions in bounded memory.
    """

    source: da.Array  # of objects, one a chunk
    grid: Grid | None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    steps: tuple[Step, ...] = ()
    maps: xr.Dataset | None = None  # what they were traced on, whose variables may be named

    @classmethod
    def of(
        cls, items: Sequence[Any], grid: Grid | None, attrs: Mapping[str, Any], maps: xr.Dataset | None = None
    ) -> Self:
        source = np.concatenate([boxed(item, 1) for item in items])
        return cls(da.from_array(source, chunks=1, name=False), grid, attrs, maps=maps)

    def then(self, func: Callable[..., Any], *shared: da.Array) -> Self:
        return replace(self, steps=(*self.steps, Step(func, shared)))

    def noting(self, step: str, /, **parameters: Any) -> Self:
        return replace(self, attrs=recorded(self.attrs, step, **parameters))

    @property
    def shared(self) -> list[da.Array]:
        return [array for step in self.steps for array in step.shared]

    def with_shared(self, arrays: Sequence[da.Array]) -> Self:
        """The same steps on equivalent (for instance, persisted) shared objects."""
        rest = iter(arrays)
        return replace(
            self, steps=tuple(Step(step.func, tuple(next(rest) for _ in step.shared)) for step in self.steps)
        )

    def partitions(self, which: slice = slice(None)) -> da.Array:
        """The steps' results, as a Dask array of objects."""
        source = self.source[which]
        if not self.steps:
            return source
        shared = list({array.name: array for array in self.shared}.values())
        place = {array.name: i for i, array in enumerate(shared)}
        plan = _Plan([(step.func, [place[array.name] for array in step.shared]) for step in self.steps])
        arguments = [item for array in shared for item in (array, "")]
        return da.blockwise(plan, "p", source, "p", *arguments, meta=np.empty(0, object), token="streamlines")

    def total(self) -> da.Array:
        """The boxed sum of the steps' results."""
        return summed(self.partitions())

    @functools.cached_property
    def corners(self) -> Array:
        """World points around streamlines that were read from a file or a store, which reads them once."""
        read = self.steps[:1] if self.steps and not self.steps[0].shared else ()
        return np.concatenate(list(replace(self, steps=read).then(_corners).partitions().compute()))

    def stream(self) -> Iterator[Streamlines]:
        """Compute the partitions in order, holding only a few at a time."""
        ready = self.with_shared(dask.persist(*self.shared))
        window = 4 * _threads()
        with counting("batches", len(self.source)) as count:
            for start in range(0, len(self.source), window):
                count.underway = min(window, count.total - start)
                parts = ready.partitions(slice(start, start + window)).compute()
                count.done, count.underway = start + len(parts), 0
                yield from parts
                del parts  # before the next are computed


@dataclass(frozen=True)
class _Plan:
    steps: list[tuple[Callable[..., Any], list[int]]]

    def __call__(self, item: Array, *shared: Array) -> Array:
        value = unboxed(item)
        for func, places in self.steps:
            value = func(value, *(unboxed(shared[place]) for place in places))
        return boxed(value, 1)


def _corners(part: Streamlines) -> Array:
    points = part.points[np.isfinite(part.points).all(axis=1)]
    return np.array([points.min(axis=0), points.max(axis=0)]) if len(points) else points


def _threads() -> int:
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    on_cluster = sum(client.nthreads().values()) if hasattr(client, "nthreads") else 0  # type: ignore[union-attr]
    return int(on_cluster or dask.config.get("num_workers", None) or CPU_COUNT)
