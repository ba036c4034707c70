"""How a tensor relates to its neighbours."""

import itertools
import math

import numpy as np

from dtxr.kernels.algebra import as_tensor, contract, deviator, is_finite
from dtxr.kernels.jit import Array, kernel

_WEIGHTS = np.array([1, 2, 2, 1, 2, 1], np.float32)


def neighbours(spacing: Array, axes: list[int]) -> tuple[Array, Array]:
    """The offsets (z, y, x) of the adjacent voxels along *axes*, and weights that fall with distance."""
    steps = [(-1, 0, 1) if axis in axes else (0,) for axis in range(3)]
    offsets = np.array([offset for offset in itertools.product(*steps) if any(offset)])
    return offsets, 1 / np.linalg.norm(offsets * spacing, axis=1)


@kernel
def _compare(field: Array, offsets: Array, weights: Array, out: Array) -> None:
    for z in range(out.shape[1]):
        for y in range(out.shape[2]):
            for x in range(out.shape[3]):
                d = as_tensor(field[:, z + 1, y + 1, x + 1])
                if not is_finite(d):
                    continue
                t, size = deviator(d), contract(d, d)
                total = lattice = similarity = organization = 0.0
                for k in range(len(offsets)):
                    dk = as_tensor(
                        field[:, z + 1 + offsets[k, 0], y + 1 + offsets[k, 1], x + 1 + offsets[k, 2]]
                    )
                    norms = math.sqrt(size * contract(dk, dk))
                    if not 0.0 < norms < math.inf:
                        continue
                    dd, tt = contract(d, dk), contract(t, dk)  # Basser [5] and [6]; T:Dk is T:Tk
                    root = math.sqrt(0.375 * tt / dd) if tt > 0.0 and dd > 0.0 else 0.0
                    lattice += weights[k] * (root + 0.75 * tt / norms)  # Westin (42)
                    similarity += weights[k] * dd / norms
                    organization += weights[k] * tt / norms
                    total += weights[k]
                out[0, z, y, x], out[1, z, y, x], out[2, z, y, x] = (
                    lattice / total,
                    similarity / total,
                    organization / total,
                )


def compare(tensor: Array, offsets: Array, weights: Array) -> list[Array]:
    """The lattice, structural similarity and organisation indices; NaN for a voxel with no neighbour."""
    field = np.ascontiguousarray(np.pad(tensor, [(0, 0)] + [(1, 1)] * 3, constant_values=np.nan), np.float32)
    out = np.full((3, *tensor.shape[1:]), np.nan, np.float32)
    _compare(field, offsets, weights, out)
    return list(out)


def _inner(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("c,c...,c...->...", _WEIGHTS, a, b, dtype=np.float64))


def deviatoric(tensor: Array) -> Array:
    """Westin (43)."""
    out = np.array(tensor)
    out[[0, 3, 5]] -= (tensor[0] + tensor[3] + tensor[5]) / 3
    return out


def anisotropy_index(tensor: Array) -> Array:
    """T:T / D:D, Basser [4]."""
    t = deviatoric(tensor)
    return np.asarray(_inner(t, t) / np.maximum(_inner(tensor, tensor), 1e-300))


def similarity(a: Array, b: Array) -> Array:
    """⟨A, B⟩ over the two norms."""
    return np.asarray(_inner(a, b) / np.maximum(np.sqrt(_inner(a, a) * _inner(b, b)), 1e-300))
