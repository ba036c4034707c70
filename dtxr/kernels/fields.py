"""Whole-field helpers that need no compiled loop of their own, or only a trivial one."""

from typing import Any

import numpy as np
from scipy import ndimage

from dtxr.kernels.algebra import contract, is_finite, is_positive_definite, minus_identity
from dtxr.kernels.eigen import ROUNDING
from dtxr.kernels.formulas import PACK, formula, run, sqrt
from dtxr.kernels.jit import Array, kernel
from dtxr.kernels.tiles import for_each_voxel, pack_start, tensors_from

#: Which of the six components stands at each place of the 3×3 matrix.
SQUARE = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
UPPER = np.triu_indices(3)


def congruence(frame: Array) -> Array:
    """The 6×6 matrix that takes the components of D to those of F·D·Fᵀ."""
    basis = np.eye(6)[:, SQUARE]
    return np.asarray((frame @ basis @ frame.T)[:, UPPER[0], UPPER[1]].T)


def valid(tensor: Array) -> Array:
    """Where all components are finite."""
    return np.asarray(np.isfinite(tensor).all(axis=0))


def unit_rows(vectors: Array) -> Array:
    """Each of length 1, unless it is zero."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30))


def nearest_known(known: Array, spacing: Array | None = None) -> tuple[Array, ...]:
    """An index that gives each voxel the value of the nearest one that is *known*."""
    return tuple(ndimage.distance_transform_edt(~known, spacing, return_distances=False, return_indices=True))


def bounding_box(inside: Array) -> tuple[slice, ...]:
    """The smallest box around the true voxels; empty if there are none."""
    axes = range(inside.ndim)
    spans = [np.flatnonzero(inside.any(axis=tuple(a for a in axes if a != axis))) for axis in axes]
    return tuple(slice(span[0], span[-1] + 1) if len(span) else slice(0, 0) for span in spans)


@formula
def _mark(tensors: Array, start: int, share: float, out: Array) -> None:
    t = tensors_from(tensors, start)
    is_above: Any = is_positive_definite(minus_identity(t, share * sqrt(contract(t, t))))
    out[0, run(start)] = is_finite(t) & ~is_above


@kernel
def _below(tensors: Array, out: Array, share: float) -> None:
    for voxel in range(0, tensors.shape[1], PACK):
        _mark(tensors, pack_start(tensors, voxel), share, out)


def _has_eigenvalue_below(tensor: Array, share: float) -> Array:
    return for_each_voxel(_below, tensor, 1, bool, share)[0, ...]


def indefinite(tensor: Array) -> Array:
    """Where there is a tensor with an eigenvalue that is negative, or zero but for rounding."""
    return _has_eigenvalue_below(tensor, ROUNDING)


def negative(tensor: Array) -> Array:
    """Where there is a tensor that is zero, or has an eigenvalue more negative than rounding explains."""
    return _has_eigenvalue_below(tensor, -ROUNDING)
