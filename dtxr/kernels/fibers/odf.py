"""From a block of signal to ODFs, whatever the method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dtxr.kernels.fibers.harmonics import generalized_anisotropy
from dtxr.kernels.jit import LANES, Array, kernel

#: Voxels that are handled at once.
BATCH = 8192


class Volumes(NamedTuple):
    baseline: Array  # indices of the b0 volumes
    used: Array  # and of the weighted ones that the method takes


@kernel
def _multiply(matrix: Array, columns: Array, out: Array) -> None:
    for start in range(0, columns.shape[1], LANES):
        for i in range(len(matrix)):
            total = out[i, start : start + LANES]
            for k in range(len(columns)):
                factor, part = matrix[i, k], columns[k, start : start + LANES]
                for lane in range(len(total)):
                    total[lane] += factor * part[lane]


def multiply(matrix: Array, columns: Array) -> Array:
    """The matrix product in float32. BLAS would round a column differently by its place among the others."""
    out = np.zeros((len(matrix), columns.shape[1]), np.float32)
    matrix, columns = (np.require(array, np.float32, ["C", "W"]) for array in (matrix, columns))
    _multiply(matrix, columns, out)
    return out


def mean_of(rows: Array) -> Array:
    return np.asarray(multiply(np.full((1, len(rows)), 1 / len(rows)), rows)[0])


def attenuation(signal: Array, volumes: Volumes) -> Array:
    """The used volumes of (volumes, voxels) over S0, which is at least their mean. NaN without signal."""
    weighted = signal[volumes.used]
    s0, mean = mean_of(signal[volumes.baseline]), mean_of(weighted)
    return np.asarray(weighted / np.where((s0 > 0) & (mean > 0), np.maximum(s0, mean), np.nan))


def batches(dwi: Array, mask: Array | None) -> list[Array]:
    """The flat indices of the voxels to model."""
    voxels = np.flatnonzero(dwi.any(axis=0) if mask is None else mask)
    return [voxels[start : start + BATCH] for start in range(0, len(voxels), BATCH)]


def reconstruct(
    dwi: Array, mask: Array | None, method: Callable[[Array], Array], count: int
) -> tuple[Array, Array]:
    """The *count* coefficients that *method* finds from (volumes, voxels), and their GFA."""
    signal = dwi.reshape(len(dwi), -1)
    odf = np.full((count, signal.shape[1]), np.nan, np.float32)
    gfa = odf[0].copy()
    with np.errstate(all="ignore"):
        for voxels in batches(dwi, mask):
            found = method(signal.take(voxels, axis=1))
            anisotropy = generalized_anisotropy(found)
            sound = np.isfinite(anisotropy) & np.isfinite(found[0]) & (found[0] > 0)
            odf[:, voxels] = np.where(sound, found, np.nan)
            gfa[voxels] = np.where(sound, anisotropy, np.nan)
    return odf, gfa
