"""Run a formula over a field of tensors, a pack of voxels at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dtxr.kernels.algebra import Tensor
from dtxr.kernels.formulas import PACK, anywhere, double, formula, minimum, run
from dtxr.kernels.jit import Array


def flat(tensor: Array) -> Array:
    """A field as the (6, voxels) float32 array that kernels take."""
    return np.require(tensor, np.float32, ["C", "W"]).reshape(6, -1)


def for_each_voxel(kernel: Callable[..., None], tensor: Array, inner: int, dtype: Any, *more: Any) -> Array:
    """What ``kernel(tensors, out, *more)`` leaves in *out*, as (inner, …).

    It gets at least one pack of voxels. The last pack is to overlap the one before, as `pack_start` has it.
    """
    tensors, count = flat(tensor), tensor[0].size
    if count < PACK:
        tensors = np.pad(tensors, [(0, 0), (0, PACK - count)])
    out = np.empty((inner, tensors.shape[1]), dtype)
    kernel(tensors, out, *more)
    return out[:, :count].reshape(inner, *tensor.shape[1:])


@formula
def pack_start(tensors: Array, voxel: int) -> int:
    return minimum(voxel, tensors.shape[1] - PACK)


@formula
def is_background(tensors: Array, start: int) -> bool:
    """Whether the whole pack is."""
    first = tensors[0, run(start)]
    return ~anywhere(first == first)


def tensors_from(tensors: Array, start: int) -> Tensor:
    return double(tuple(tensors[component, run(start)] for component in range(6)))


@formula
def blank(out: Array, row: int, start: int) -> None:
    out[row, run(start)] = np.nan
