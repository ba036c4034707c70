"""Apply a kernel to labelled arrays: at once if they are in memory, chunk by chunk if they are lazy."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.overlap import ensure_minimum_chunksize
from dask.utils import funcname

from dtxr.kernels.jit import Array
from dtxr.model.conform import conformed
from dtxr.model.errors import DatasetError
from dtxr.model.progress import doing
from dtxr.model.variables import SPACE, VARIABLES, attrs_of, fixed_labels, inner_dims, spec_of
from dtxr.ops.boxes import lazy, meta_of, unboxed
from dtxr.ops.slabs import by_slab

#: This is in the name of each task that makes a new ``dwi`` of an old one.
CLEANS = "-cleaning"


def apply(
    func: Callable[..., Any] | da.Array,
    inputs: Mapping[str, xr.DataArray | xr.Variable | None],
    outputs: Sequence[str],
    *,
    depth: Sequence[int] | None = (0, 0, 0),
    sizes: Mapping[str, int] | None = None,
    slow: bool = False,
) -> dict[str, xr.Variable]:
    """Run ``func(*inputs.values())``, which takes and returns arrays of shape (…, z, y, x).

    Inputs and outputs are named by their rows in the table of variables, and *func* gets the dimensions
    and types that those rows give. *depth* is how many voxels it looks along z, y and x; None if it needs
    the whole grid. *sizes* has the length of any free dimension that is new in the outputs.
    A *func* that looks at no neighbours may itself be the boxed result of a task.
    A *slow* one gets data in memory in slabs along an axis of depth 0, so that its progress is known.
    """
    given = {name: conformed(array, name) for name, array in inputs.items() if array is not None}  # type: ignore[type-var]
    found: dict[Any, int] = _common_sizes(given)
    loop: dict[Any, int] = {dim: n for dim, n in found.items() if dim not in (*inner_dims(found), *SPACE)}
    space: dict[Any, int] = {dim: found.get(dim, 1) for dim in SPACE}
    full = [
        getattr(array, "variable", array).set_dims(
            {**loop, **{d: found[d] for d in spec_of(name).dims}, **space}
        )
        for name, array in given.items()
    ]
    lengths = {**found, **(sizes or {})}
    block = _Block(
        func,
        tuple(spec_of(name).dtype if name in given else None for name in inputs),
        len(loop),
        tuple(tuple(len(fixed_labels(d)) or lengths[d] for d in spec_of(name).dims) for name in outputs),
        tuple(spec_of(name).dtype for name in outputs),
        "dwi" in given and "dwi" in outputs,
    )
    if isinstance(func, da.Array) and full[0].chunks is None:
        full[0] = full[0].chunk()
    if any(isinstance(variable.data, da.Array) for variable in full):
        results = _lazily(block, full, depth)
    else:
        arrays = {name: variable.values for name, variable in zip(given, full, strict=True)}
        with doing(f"computing {outputs[0]}"):
            results = by_slab(block, arrays, list(depth or ()).index(0)) if slow else block(*arrays.values())
    absent = {dim: 0 for dim in SPACE if dim not in found}
    return {
        name: xr.Variable(
            (*loop, *spec_of(name).dims, *SPACE), data, attrs_of(name) if name in VARIABLES else {}
        ).isel(absent)
        for name, data in zip(outputs, results, strict=True)
    }


def _common_sizes(given: Mapping[str, Any]) -> dict[Hashable, int]:
    sizes: dict[Hashable, int] = {}
    for name, array in given.items():
        for dim, n in array.sizes.items():
            if sizes.setdefault(dim, n) != n:
                raise DatasetError(f"{name!r} has {n} values along {dim!r}, but the data have {sizes[dim]}.")
    return sizes


@dataclass(frozen=True)
class _Block:
    """The kernel, looped over the leading dimensions of one block."""

    func: Any
    takes: tuple[str | None, ...]  # the type of each input; None for one that is absent
    loops: int
    shapes: tuple[tuple[int, ...], ...]  # of each output's inner dimensions
    dtypes: tuple[str, ...]
    cleans: bool

    @property
    def name(self) -> str:
        own = self.func.name.split("-")[0] if isinstance(self.func, da.Array) else str(funcname(self.func))
        return own.strip("_") + CLEANS * self.cleans

    def __call__(self, *arrays: Array) -> list[Array]:
        shape = arrays[0].shape[: self.loops]
        results = []
        for index in np.ndindex(shape):
            given = (array[index] for array in arrays)
            result = self.func(*(dtype and _cast(next(given), dtype) for dtype in self.takes))
            results.append(result if isinstance(result, tuple | list) else [result])
        return [
            (parts[0] if len(parts) == 1 else np.stack(parts))
            .reshape(*shape, *inner, *arrays[0].shape[-3:])
            .astype(dtype, copy=False)
            for parts, inner, dtype in zip(zip(*results, strict=True), self.shapes, self.dtypes, strict=True)
        ]


def _cast(array: Array, dtype: str) -> Array:
    """``where()`` turns flags into floats with NaN, and values too large for the type become infinite."""
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore", invalid="ignore"):
        return (array if np.dtype(dtype).kind == "f" else np.nan_to_num(array)).astype(dtype)


def _lazily(block: _Block, inputs: list[xr.Variable], depth: Sequence[int] | None) -> list[da.Array]:
    lead = next(variable for variable in inputs if isinstance(variable.data, da.Array))
    loops = lead.dims[: block.loops]
    original = {dim: lead.chunksizes[dim] for dim in (*loops, *SPACE)}
    chunks, halo = dict(original), [0, 0, 0]
    for axis, (dim, reach) in enumerate(zip(SPACE, depth or lead.shape[-3:], strict=True)):
        if reach:  # chunks much thinner than their halo would do the same work many times over
            chunks[dim] = ensure_minimum_chunksize(min(3 * reach, lead.sizes[dim]), chunks[dim])
            halo[axis] = reach if len(chunks[dim]) > 1 else 0
    arrays = [lazy(v.data, tuple(chunks.get(dim, (n,)) for dim, n in v.sizes.items())) for v in inputs]
    results = _overlapping(block, arrays, halo) if any(halo) else _blockwise(block, arrays, inputs)
    return [
        result.rechunk(tuple(original.get(dim, -1) for dim in (*loops, *[None] * len(shape), *SPACE)))
        for result, shape in zip(results, block.shapes, strict=True)
    ]


def _overlapping(block: _Block, arrays: list[da.Array], halo: list[int]) -> list[da.Array]:
    """``map_overlap`` takes arrays of one rank and gives one, so inner dimensions travel as a single axis."""
    n = block.loops
    inner = tuple(array.shape[n:-3] for array in arrays)
    flat = [_with_inner(array, n, (math.prod(shape),)) for array, shape in zip(arrays, inner, strict=True)]
    ends = np.cumsum([0, *map(math.prod, block.shapes)]).tolist()
    padded = [
        tuple(size + reach * ((i > 0) + (i < len(sizes) - 1)) for i, size in enumerate(sizes))
        for sizes, reach in zip(flat[0].chunks[-3:], halo, strict=True)
    ]
    joined = da.map_overlap(
        partial(_joined, block, inner),
        *flat,
        depth=(*[0] * (n + 1), *halo),
        boundary="none",
        align_arrays=False,
        chunks=(*flat[0].chunks[:n], (ends[-1],), *padded),
        meta=meta_of(n + 4, np.result_type(*block.dtypes)),
        token=block.name,
    )
    return [
        _with_inner(joined[..., start:stop, :, :, :], n, shape).astype(dtype)
        for start, stop, shape, dtype in zip(ends, ends[1:], block.shapes, block.dtypes, strict=False)
    ]


def _with_inner(array: Any, loops: int, shape: tuple[int, ...]) -> Any:
    """The same values with other inner dimensions. Dask's ``reshape`` would change the chunks in space."""
    if array.shape[loops:-3] == shape:
        return array
    if not isinstance(array, da.Array):
        return array.reshape(*array.shape[:loops], *shape, *array.shape[-3:])
    old, new = tuple(range(array.ndim)), {array.ndim + axis: n for axis, n in enumerate(shape)}
    index = (*old[:loops], *new, *old[-3:])
    reshape = partial(_with_inner, loops=loops, shape=shape)
    meta = meta_of(len(index), array.dtype)
    return da.blockwise(reshape, index, array, old, new_axes=new, concatenate=True, meta=meta)


def _joined(block: _Block, inner: tuple[tuple[int, ...], ...], *flat: Array) -> Array:
    arrays = (_with_inner(array, block.loops, shape) for array, shape in zip(flat, inner, strict=True))
    results = [_with_inner(result, block.loops, (-1,)) for result in block(*arrays)]
    return results[0] if len(results) == 1 else np.concatenate(results, block.loops)


def _blockwise(block: _Block, arrays: list[da.Array], inputs: list[xr.Variable]) -> list[da.Array]:
    # Every input dimension stays in the index: Dask fuses no task that contracts one with its inputs.
    index = tuple(dict.fromkeys(dim for variable in inputs for dim in variable.dims))
    arguments = [item for array, v in zip(arrays, inputs, strict=True) for item in (array, v.dims)]
    meta = meta_of(len(index))
    call: Callable[..., Any] = block
    if isinstance(block.func, da.Array):
        call, arguments = partial(_with_func, replace(block, func=None)), [block.func, (), *arguments]
    bundles = da.blockwise(call, index, *arguments, meta=meta, token=block.name, align_arrays=False)
    results = []
    for i, (shape, dtype) in enumerate(zip(block.shapes, block.dtypes, strict=True)):
        new = {f"new{axis}": n for axis, n in enumerate(shape)}
        dims = (*index[: block.loops], *new, *SPACE)
        options = {"new_axes": new, "meta": meta_of(len(dims), dtype), "token": f"{block.name}-output"}
        results.append(da.blockwise(_pick, dims, bundles, index, i, None, **options))
    return results


def _with_func(block: _Block, box: Array, *arrays: Array) -> list[Array]:
    return replace(block, func=unboxed(box))(*arrays)


def _pick(bundle: Any, i: int) -> Array:
    while isinstance(bundle[0], list):  # one level for each contracted dimension
        bundle = bundle[0]
    return bundle[i]
