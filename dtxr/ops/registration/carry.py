"""The tasks that carry variables to another grid. All share where each slab's voxels lie in the source."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from dtxr.kernels.jit import Array
from dtxr.kernels.registration.carrying import Route, Rule, Sites, Source
from dtxr.kernels.registration.pointmaps import PointMap
from dtxr.model.errors import warn
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE, inner_dims
from dtxr.ops.boxes import boxed, gather, lazy, unboxed
from dtxr.ops.registration.lazy import LazyTransform, Solution, slab_planes


class Carrier:
    """From the grid *source* to *target*, through a transform or within one world space."""

    def __init__(self, source: Grid, target: Grid, transform: LazyTransform | None) -> None:
        same = transform is None and source.matches(target)  # header rounding must not blur
        grids = (source.shape, (target if same else source).zyx_affine, target.shape, target.zyx_affine)
        box = None if transform is None else transform.box
        self._route = gather(partial(_route, grids), box, name="route")
        self._shape, thickness = target.shape, slab_planes(target)
        self._slabs = [
            range(target.shape[0])[z : z + thickness] for z in range(0, target.shape[0], thickness)
        ]
        tasks = {(n,): (partial(_sites, planes), (self._route.name,)) for n, planes in enumerate(self._slabs)}
        self._sites = _layer("sites", tasks, [self._route], ((1,) * len(tasks),))

    def __call__(self, variable: xr.Variable, rule: Rule, channels: Sequence[str] = ()) -> xr.Variable:
        """*variable* on the target, lazily. It is looped over all dimensions but space and *channels*."""
        own = list(channels)
        inner = [dim for dim in inner_dims(variable.dims) if dim not in own]
        loops = [*(dim for dim in variable.dims if dim not in (*inner, *own, *SPACE)), *inner]
        variable = variable.set_dims((*loops, *own, *SPACE))
        volumes = lazy(variable.data, (*[1] * len(loops), *[-1] * (len(own) + 3)))
        items, route = list(np.ndindex(volumes.shape[: len(loops)])), (self._route.name,)
        prepare, last = partial(_source, rule), (0,) * len(own)
        tasks: dict[Any, Any] = {i: (prepare, (volumes.name, *i, *last, 0, 0, 0), route) for i in items}
        sources = _layer("volume", tasks, [volumes, self._route], volumes.chunks[: len(loops)], rule)
        fill = partial(_slab, volumes.chunksize[:-3])
        tasks = {
            (*item, *last, n, 0, 0): (fill, (sources.name, *item), (self._sites.name, n), route)
            for item in items
            for n in range(len(self._slabs))
        }
        chunks = (*volumes.chunks[:-3], tuple(map(len, self._slabs)), *((n,) for n in self._shape[1:]))
        data = _layer("carry", tasks, [sources, self._sites, self._route], chunks, dtype=rule.dtype)
        data = data.rechunk({loops.index(dim): -1 for dim in inner})
        return xr.Variable(variable.dims, data, variable.attrs)


def filled(ds: xr.Dataset) -> xr.Dataset:
    """*ds* in memory. Each slab goes straight to its place, which takes half the room of ``compute``."""
    waiting = {name: variable for name, variable in ds.variables.items() if variable.chunks is not None}
    arrays = {name: np.empty(variable.shape, variable.dtype) for name, variable in waiting.items()}
    sources = [variable.data for variable in waiting.values()]
    da.store(sources, [_Place(array) for array in arrays.values()], lock=False, scheduler="synchronous")
    return ds.assign({name: (v.dims, arrays[name], v.attrs) for name, v in waiting.items()})


class _Place:
    """An array to fill, which Dask neither hashes nor copies."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def __setitem__(self, index: Any, values: Array) -> None:
        self._array[index] = values

    def __dask_tokenize__(self) -> int:
        return id(self._array)


def _layer(
    prefix: str,
    tasks: Mapping[Any, tuple[Any, ...]],  # by the index of the chunk
    inputs: list[da.Array],
    chunks: Any,
    options: Any = None,
    dtype: Any = object,
) -> da.Array:
    """No blockwise layer, which Dask would fuse into each task that uses it, and so run many times."""
    name = f"{prefix}-{tokenize([array.name for array in inputs], options)}"
    graph = HighLevelGraph.from_collections(name, {(name, *i): task for i, task in tasks.items()}, inputs)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _route(grids: tuple[Any, ...], solution: Solution | None) -> tuple[Route, Array]:
    route = Route(PointMap() if solution is None else solution.forward.inverse, *grids)
    if solution is not None and route.misses():
        warn("The transform takes the data outside the grid that they go to. Did you mean its .inverse?")
    return route, route.blur()


def _sites(planes: range, box: Array) -> Array:
    return boxed(unboxed(box)[0].sites(planes), 1)


def _source(rule: Rule, volume: Array, box: Array) -> Array:
    return boxed(Source.of(volume.reshape(-1, *volume.shape[-3:]), rule, unboxed(box)[1]))


def _slab(leading: tuple[int, ...], source: Array, sites: Array, box: Array) -> Array:
    where: Sites = unboxed(sites)
    slab: Array = unboxed(source).at(where, unboxed(box)[0])
    return slab.reshape(*leading, *slab.shape[-3:])
