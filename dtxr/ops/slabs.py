"""Run a slow kernel on data in memory a few slices at a time, and count them."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model.progress import counting

#: The fewest voxels of the mask in a slab. With fewer, a kernel's vector lanes would often run empty.
FEWEST = 1024


def by_slab(func: Callable[..., list[Array]], arrays: Mapping[str, Array], axis: int) -> list[Array]:
    """``func(*arrays.values())``, which looks at no neighbours along the spatial *axis*."""
    shape = next(iter(arrays.values())).shape[-3:]
    inside = arrays["mask"] > 0 if "mask" in arrays else np.broadcast_to(True, shape)
    bounds = _bounds(inside.sum(axis=tuple(np.delete(range(inside.ndim), axis - 3))))
    if len(bounds) == 2:
        return func(*arrays.values())
    results: list[Array] = []
    with counting("slices", shape[axis]) as count:
        for start, stop in itertools.pairwise(bounds):
            slab: Any = (..., slice(start, stop), *[slice(None)] * (2 - axis))
            parts = func(*(array[slab] for array in arrays.values()))
            results = results or [np.empty((*part.shape[:-3], *shape), part.dtype) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[slab] = part
            count.done = stop
    return results


def _bounds(voxels: Array) -> list[int]:
    """Where slabs begin and end, from each slice's voxels. What is left over joins the last."""
    ends, held = [], 0
    for stop, count in enumerate(voxels, 1):
        held += count
        if held >= FEWEST:
            ends.append(stop)
            held = 0
    return [0, *ends[:-1], len(voxels)]
