"""Objects that are no arrays, such as a transform, as tasks of a Dask graph."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.utils import funcname

from dtxr.kernels.jit import Array

Chunks = tuple[tuple[int, ...], ...]


def meta_of(ndim: int, dtype: Any = object) -> Array:
    return np.empty((0,) * ndim, dtype)


def lazy(data: Any, chunks: Chunks | tuple[int, ...] | int = -1) -> da.Array:
    """*data* as a Dask array with these chunks. Data in memory is not hashed."""
    return data.rechunk(chunks) if isinstance(data, da.Array) else da.from_array(data, chunks, name=False)


def boxed(value: Any, ndim: int = 0) -> Array:
    """Any object as the one element of an array, which is how it travels through a Dask graph."""
    box = np.empty((1,) * ndim, object)
    box[(0,) * ndim] = value
    return box


def unboxed(block: Any) -> Any:
    return block.item() if isinstance(block, np.ndarray) and block.dtype == object else block


def gather(func: Callable[..., Any], *arrays: Any, name: str | None = None) -> da.Array:
    """One task that calls *func* on whole arrays (or the objects of other such tasks) and boxes its result.

    The result is a Dask array so that it is optimised in one graph with the maps that it came from. It is
    no blockwise layer, which Dask would fuse into every task that uses it, and so run many times.
    """
    wholes = [None if array is None else lazy(array) for array in arrays]
    keys = [None if whole is None else (whole.name, *[0] * whole.ndim) for whole in wholes]
    layer = f"{name or funcname(func).strip('_')}-{tokenize(func, keys)}"
    task = {(layer,): (partial(_call_boxed, func), *keys)}
    graph = HighLevelGraph.from_collections(layer, task, [whole for whole in wholes if whole is not None])
    return da.Array(graph, layer, (), meta=meta_of(0))


def _call_boxed(func: Callable[..., Any], *blocks: Any) -> Array:
    return boxed(func(*map(unboxed, blocks)))


def summed(parts: da.Array) -> da.Array:
    """The boxed sum of a 1-D array of objects, added up in a tree so that few are held at once."""
    while len(parts) > 1:
        parts = parts.rechunk(4).map_blocks(_added, chunks=(1,), meta=meta_of(1))
    return gather(lambda total: total, parts, name="total")


def _added(items: Array) -> Array:
    return boxed(reduce(operator.add, items), 1)


def unpack(box: da.Array, key: Any, shape: tuple[int, ...], dtype: Any) -> da.Array:
    """The array ``object[key]`` of a boxed object, whose shape is known in advance."""
    axes = dict(enumerate(shape))
    meta = meta_of(len(shape), dtype)
    return da.blockwise(
        _item, tuple(axes), box, (), key, None, str(meta.dtype), None, new_axes=axes, meta=meta
    )


def _item(box: Array, key: Any, dtype: str) -> Array:
    return np.asarray(unboxed(box)[key], dtype)
