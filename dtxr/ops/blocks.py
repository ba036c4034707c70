"""Apply a kernel to labelled arrays: at once if they are in memory, chunk by chunk if they are lazy."""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.overlap import ensure_minimum_chunksize, overlap, trim_internal
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.utils import funcname

from dtxr.kernels.jit import Array
from dtxr.model.errors import GridError
from dtxr.model.variables import LABELS, SPACE, VARIABLES, Spec, attrs_of

#: Dimensions that a kernel sees whole. Any other, such as `subject`, is looped over.
_CORE = ("volume", "eigen", "axis", "component", "channel", "row", "column")

Chunks = tuple[tuple[int, ...], ...]


def apply(
    func: Callable[..., Any],
    inputs: Sequence[xr.DataArray | xr.Variable | None],
    outputs: Sequence[str] | Mapping[str, Spec],
    *,
    depth: Sequence[int] | None = (0, 0, 0),
) -> dict[str, xr.Variable]:
    """Run ``func(*inputs)``, which takes and returns arrays of shape (…, z, y, x), one for each output.

    *depth* is how many voxels the kernel looks along z, y and x; None if it needs the whole grid.
    Outputs are named rows of the table of variables, or come with specs of their own.
    """
    specs = dict(outputs) if isinstance(outputs, Mapping) else {name: VARIABLES[name] for name in outputs}
    given: list[Any] = [getattr(array, "variable", array) for array in inputs if array is not None]
    sizes = {dim: n for variable in given for dim, n in variable.sizes.items()}
    if empty := [dim for dim, n in sizes.items() if n == 0]:
        raise GridError(
            f"The selection is empty along {empty[0]!r}. Note that sel() takes millimetres, not indices."
        )
    loop = {dim: n for dim, n in sizes.items() if dim not in _CORE and dim not in SPACE}
    space: dict[Hashable, int] = {dim: sizes.get(dim, 1) for dim in SPACE}
    full = [v.set_dims({**loop, **{d: sizes[d] for d in _CORE if d in v.dims}, **space}) for v in given]
    shapes = [
        tuple(len(LABELS[d]) if d in LABELS else sizes[d] for d in spec.dims) for spec in specs.values()
    ]
    dtypes = [spec.dtype for spec in specs.values()]
    block = _Block(func, tuple(array is not None for array in inputs), len(loop), tuple(dtypes))

    if any(isinstance(variable.data, da.Array) for variable in full):
        results = _lazily(block, full, shapes, depth)
    else:
        results = block(*(variable.values for variable in full))
    absent = {dim: 0 for dim in SPACE if dim not in sizes}
    return {
        name: xr.Variable(
            (*loop, *spec.dims, *SPACE), data, attrs_of(name) if name in VARIABLES else {}
        ).isel(absent)
        for (name, spec), data in zip(specs.items(), results, strict=True)
    }


@dataclass(frozen=True)
class _Block:
    """The kernel, looped over the leading dimensions of one block."""

    func: Callable[..., Any]
    present: tuple[bool, ...]
    loops: int
    dtypes: tuple[str, ...]

    def __call__(self, *arrays: Array) -> list[Array]:
        shape = arrays[0].shape[: self.loops]
        results = []
        for index in np.ndindex(shape):
            given = (array[index] for array in arrays)
            result = self.func(*(next(given) if present else None for present in self.present))
            results.append(result if isinstance(result, tuple | list) else [result])
        stacked = [
            (parts[0] if len(parts) == 1 else np.stack(parts)).reshape(*shape, *parts[0].shape)
            for parts in zip(*results, strict=True)
        ]
        return [array.astype(dtype, copy=False) for array, dtype in zip(stacked, self.dtypes, strict=True)]


def _lazily(
    block: _Block, inputs: list[xr.Variable], shapes: list[tuple[int, ...]], depth: Sequence[int] | None
) -> list[da.Array]:
    lead = next(variable for variable in inputs if isinstance(variable.data, da.Array))
    outer = (*lead.dims[: block.loops], *SPACE)
    original = {dim: lead.chunksizes[dim] for dim in outer}
    chunks, halo = dict(original), {}
    for dim, reach in zip(SPACE, depth or [lead.sizes[dim] for dim in SPACE], strict=True):
        if reach:  # chunks much thinner than their halo would do the same work many times over
            chunks[dim] = ensure_minimum_chunksize(min(3 * reach, lead.sizes[dim]), chunks[dim])
            halo[dim] = reach if len(chunks[dim]) > 1 else 0

    def by_axis(dims: Sequence[Hashable]) -> dict[int, int]:
        return {axis: halo.get(str(dim), 0) for axis, dim in enumerate(dims)}

    arguments: list[Any] = []
    for variable in inputs:
        array = lazy(variable.data, tuple(chunks.get(dim, (n,)) for dim, n in variable.sizes.items()))
        arguments += [
            overlap(array, by_axis(variable.dims), "none") if any(halo.values()) else array,
            variable.dims,
        ]

    # Every input dimension stays in the index: Dask fuses no task that contracts one with its inputs.
    index = tuple(dict.fromkeys(dim for dims in arguments[1::2] for dim in dims))
    name = funcname(block.func).strip("_")
    bundles = da.blockwise(block, index, *arguments, meta=_meta(len(index)), token=name, align_arrays=False)
    results = []
    for i, (shape, dtype) in enumerate(zip(shapes, block.dtypes, strict=True)):
        new = {f"new{axis}": n for axis, n in enumerate(shape)}
        dims = (*outer[:-3], *new, *SPACE)
        meta = _meta(len(dims), dtype)
        result = da.blockwise(
            _pick, dims, bundles, index, i, None, new_axes=new, meta=meta, token=f"{name}-output"
        )
        if any(halo.values()):
            result = trim_internal(result, by_axis(dims), "none")
        results.append(result.rechunk(tuple(original.get(dim, -1) for dim in dims)))
    return results


def _pick(bundle: Any, i: int) -> Array:
    while isinstance(bundle[0], list):  # one level for each contracted dimension
        bundle = bundle[0]
    return bundle[i]


def _meta(ndim: int, dtype: Any = object) -> Array:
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
    return da.Array(graph, layer, (), meta=_meta(0))


def _call_boxed(func: Callable[..., Any], *blocks: Any) -> Array:
    return boxed(func(*map(unboxed, blocks)))


def summed(parts: da.Array) -> da.Array:
    """The boxed sum of a 1-D array of objects, added up in a tree so that few are held at once."""
    while len(parts) > 1:
        parts = parts.rechunk(4).map_blocks(_added, chunks=(1,), meta=_meta(1))
    return gather(lambda total: total, parts, name="total")


def _added(items: Array) -> Array:
    return boxed(reduce(operator.add, items), 1)


def unpack(box: da.Array, key: Any, shape: tuple[int, ...], dtype: Any) -> da.Array:
    """The array ``object[key]`` of a boxed object, whose shape is known in advance."""
    axes = dict(enumerate(shape))
    meta = _meta(len(shape), dtype)
    return da.blockwise(
        _item, tuple(axes), box, (), key, None, str(meta.dtype), None, new_axes=axes, meta=meta
    )


def _item(box: Array, key: Any, dtype: str) -> Array:
    return np.asarray(unboxed(box)[key], dtype)
