"""The lazy collection of streamlines that `track` returns."""

import functools
import html
import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from nibabel.streamlines import ArraySequence

from dtxr.io import tracts as files
from dtxr.io.arguments import opening
from dtxr.io.files import PathLike
from dtxr.io.store.node import Node
from dtxr.io.store.staging import replacing
from dtxr.io.store.streamlines import dataset_attrs, write_streamlines
from dtxr.model.methods import OnFirstUse
from dtxr.model.progress import ShownCollection, doing, shown, shown_methods
from dtxr.model.streamlines import Streamlines
from dtxr.ops.tracts import clip as _clip
from dtxr.ops.tracts import connectome as _connectome
from dtxr.ops.tracts import edit, summarise
from dtxr.ops.tracts import profile as _profile
from dtxr.ops.tracts import warp as _warp
from dtxr.ops.tracts.lazy import LINES_PER_PARTITION, LazyStreamlines
from dtxr.transform import Transform, unwrapped

P = ParamSpec("P")
R = TypeVar("R")


def _summarising(
    func: Callable[Concatenate[LazyStreamlines, P], R], *maps: str
) -> Callable[Concatenate["Tractogram", P], R]:
    """The operation as a method, which takes image files for the parameters *maps*."""
    call = opening(func, *maps)

    @functools.wraps(func)
    def method(self: "Tractogram", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return call(self._lines, *args, **kwargs)

    return method


def _editing(
    func: Callable[Concatenate[LazyStreamlines, P], LazyStreamlines], *maps: str
) -> Callable[Concatenate["Tractogram", P], "Tractogram"]:
    """The same, for an operation that returns streamlines."""
    call = _summarising(func, *maps)

    @functools.wraps(func)
    def method(self: "Tractogram", /, *args: P.args, **kwargs: P.kwargs) -> "Tractogram":
        return Tractogram(call(self, *args, **kwargs))

    method.__dict__["__signature__"] = inspect.signature(func).replace(return_annotation="Tractogram")
    return method


@shown_methods("Tractogram.")
class Tractogram(ShownCollection):
    """Streamlines in world RAS+ millimetres: a lazy Dask collection, partitioned by batches of seeds.

    Get one from ``ds.dti.track()`` or `open_tracts`. Whatever needs the streamlines traces them anew,
    so call `compute` (or ``persist``) first if you will use them more than once.
    """

    def __init__(self, lines: LazyStreamlines, held: Streamlines | None = None) -> None:
        self._lines, self._held = lines, held

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes, among them ``history``."""
        return dict(self._lines.attrs)

    def compute(self, **kwargs: Any) -> "Tractogram":
        """Trace the streamlines and hold them in memory. Keyword arguments go to ``dask.compute``."""
        return self if self._held is not None else super().compute(**kwargs)

    def _in_memory(self) -> Streamlines:
        held = self.compute()._held
        assert held is not None
        return held

    def __len__(self) -> int:
        """The number of streamlines. This traces them."""
        if self._held is not None:
            return len(self._held)
        with doing("len(Tractogram)"):
            return sum(self._lines.then(len).partitions().compute())

    def __iter__(self) -> Iterator[Any]:
        """Each streamline's points, (n, 3)."""
        return iter(self.streamlines)

    def __bool__(self) -> bool:
        return self._held is None or len(self._held) > 0

    @property
    def streamlines(self) -> ArraySequence:
        """The streamlines as nibabel and DIPY hold them."""
        lines, sequence = self._in_memory(), ArraySequence()
        sequence._data, sequence._offsets = lines.points.copy(), lines.offsets[:-1]
        sequence._lengths = lines.n_points.astype(np.intp)
        return sequence

    def to_dataset(self) -> xr.Dataset:
        """The streamlines as a CF contiguous ragged array: ``points``, ``n_points``, and any data on them."""
        return self._in_memory().to_dataset().assign_attrs(dataset_attrs(self._lines))

    select = _editing(edit.select, "include", "exclude", "ends")
    clip = _editing(_clip.clip, "start", "end")
    sample = _editing(edit.sample, "maps")
    resample = _editing(edit.resample)
    density = _summarising(summarise.density)
    profile = _summarising(_profile.profile, "maps", "start")
    connectome = _summarising(_connectome.connectome, "labels", "maps")

    def warp(self, transform: Transform) -> "Tractogram":
        """Take the streamlines to a transform's target, whose grid they then belong to.

        Each point moves, and keeps the values that were sampled at it. Data that were true only of the old
        space are dropped with a warning: lengths, and whatever has 3, 6 or 9 columns. The maps that the
        streamlines were traced on can no longer be named, so `sample` them first; `profile` takes those
        values by name.
        """
        return Tractogram(_warp.warp(self._lines, unwrapped(transform, "warp")))

    @OnFirstUse
    @staticmethod
    def plot() -> Any:
        from dtxr.plot.tracts import plot

        return shown(_summarising(plot, "color", "opacity"), "Tractogram.plot")

    @OnFirstUse
    @staticmethod
    def plot3d() -> Any:
        from dtxr.plot.scenes import plot3d

        return shown(_summarising(plot3d, "color", "opacity", "over"), "Tractogram.plot3d")

    def lengths(self) -> Any:
        """Each streamline's length in mm: a NumPy array once computed, and until then a Dask array."""
        lengths = summarise.lengths(self._lines)
        return lengths if self._held is None else lengths.compute(scheduler="threads")

    def save(self, path: PathLike) -> None:
        """Write a .trk, .tck, .trx or .vtk file, a few batches at a time.

        All but .tck keep the data by point and by streamline, and .trx keeps groups too. A warning names
        what is lost, other than what tracking itself noted. A file of that name is replaced, once the new
        one is complete.
        """
        files.save(self._lines, path)

    def to_zarr(
        self,
        store: PathLike,
        *,
        group: str | None = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write `to_dataset` to a Zarr store, a few batches at a time.

        The parameters are those of `to_zarr`.
        """
        with replacing(Node.at(store, group, storage_options), overwrite) as stage:
            write_streamlines(self._lines, stage)

    def __repr__(self) -> str:
        return "\n  ".join(
            ["<dtxr.Tractogram>", *(f"{key}: {value}" for key, value in self._summary().items())]
        )

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{key}</th><td>{html.escape(value)}</td></tr>" for key, value in self._summary().items()
        )
        return f"<div><b>dtxr.Tractogram</b><table>{''.join(rows)}</table></div>"

    def _summary(self) -> dict[str, str]:
        held, grid = self._held, self._lines.grid
        rows = {"streamlines": f"not computed yet, {len(self._lines.source)} partition(s)"}
        if held is not None:
            rows = {"streamlines": f"{len(held):,}", "points": f"{len(held.points):,}"}
            rows |= {"by point": ", ".join(held.point_data), "by streamline": ", ".join(held.line_data)}
            rows["groups"] = textwrap.shorten(", ".join(held.groups.names), 200, placeholder=" …")
        rows["grid"] = grid.describe() if grid else ""
        rows["last step"] = str(self._lines.attrs.get("history", "")).rpartition("\n")[2]
        return {key: value for key, value in rows.items() if value}

    # Dask's collection protocol, by way of the array of partitions.

    @functools.cached_property
    def _partitions(self) -> da.Array:
        return self._lines.partitions()

    def __dask_graph__(self) -> Any:
        return self._partitions.__dask_graph__()

    def __dask_keys__(self) -> Any:
        return self._partitions.__dask_keys__()

    def __dask_layers__(self) -> Any:
        return self._partitions.__dask_layers__()

    def __dask_tokenize__(self) -> Any:
        return self._partitions.name

    __dask_optimize__ = staticmethod(da.Array.__dask_optimize__)
    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)

    def __dask_postcompute__(self) -> Any:
        return _computed, (self._lines.grid, self._lines.attrs, self._lines.maps)

    def __dask_postpersist__(self) -> Any:
        return _persisted, (self._lines, *self._partitions.__dask_postpersist__())


def _computed(blocks: list[Any], grid: Any, attrs: Mapping[str, Any], maps: Any) -> Tractogram:
    held = Streamlines.joined([block[0] for block in blocks])
    return Tractogram(LazyStreamlines.of(held.split(LINES_PER_PARTITION), grid, attrs, maps), held)


def _persisted(graph: Any, lines: LazyStreamlines, rebuild: Any, arguments: Any, **kwargs: Any) -> Tractogram:
    return Tractogram(replace(lines, source=rebuild(graph, *arguments, **kwargs), steps=()))
