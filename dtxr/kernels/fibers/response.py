"""The signal of one fibre, as zonal harmonics: from a tensor, or from a scan's most linear voxels."""

from typing import NamedTuple

import numpy as np
from scipy import special

from dtxr.kernels.eigen import decompose
from dtxr.kernels.fibers.odf import Volumes, attenuation, batches, mean_of, multiply
from dtxr.kernels.fitting.model import design_matrix
from dtxr.kernels.jit import Array

DEGREES = (0, 2, 4, 6, 8, 10)
#: The response is the mean of at most so many voxels.
VOXELS = 300
#: A voxel counts if it scores this share of what the best tenth of those reach.
_NEAR_THE_BEST = 0.8


class Candidates(NamedTuple):
    """A row a voxel."""

    score: Array
    planarity: Array  # (λ2 − λ3) / (λ1 − λ3)
    cosines: Array  # between the fibre and each gradient
    samples: Array  # over S0


class Found(NamedTuple):
    response: Array
    score: float
    planarity: float


def _zonal(cosines: Array) -> Array:
    degree = np.array(DEGREES)
    return np.asarray(
        special.eval_legendre(degree, cosines[:, None]) * np.sqrt((2 * degree + 1) / (4 * np.pi))
    )


def of_tensor(along: float, across: float, b: float) -> Array:
    cosines, weights = np.polynomial.legendre.leggauss(64)
    return np.asarray(
        2 * np.pi * weights * np.exp(-b * (across + (along - across) * cosines**2)) @ _zonal(cosines)
    )


def _best(parts: list[Candidates]) -> Candidates:
    """The order depends on the values alone, so chunks do not matter."""
    joined = Candidates(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort((*joined.samples.T[:4], -joined.score))[:VOXELS]
    return Candidates(*(array[order] for array in joined))


def _scored(samples: Array, directions: Array) -> Candidates:
    """The score is cl, lessened by the variance that the tensor leaves, as in noise, and by planarity."""
    design = design_matrix(np.ones(len(directions)), directions)[:, :6]
    logs = np.log(samples.clip(1e-3))
    tensors = multiply(np.linalg.pinv(design), logs)
    misfit, variance = (mean_of((logs - model) ** 2) for model in (multiply(design, tensors), mean_of(logs)))
    values, vectors = decompose(tensors)
    cl, planarity = 1 - values[1] / values[0], (values[1] - values[2]) / (values[0] - values[2])
    score = np.where(values[2] > 0, cl * (1 - misfit / variance).clip(0) * (1 - planarity) ** 2, 0)
    kept = np.flatnonzero(score > 0)
    kept = kept[score[kept] >= np.sort(score[kept])[-VOXELS:][:1].sum()]
    cosines = multiply(directions, vectors[0][:, kept]).T
    return Candidates(score[kept], planarity[kept], cosines, samples[:, kept].T)


def candidates(dwi: Array, mask: Array | None, volumes: Volumes, directions: Array) -> list[Candidates]:
    """The best of one block, if it has any."""
    signal = dwi.reshape(len(dwi), -1)
    with np.errstate(all="ignore"):
        parts = [
            _scored(attenuation(signal.take(voxels, axis=1).astype(np.float32), volumes), directions)
            for voxels in batches(dwi, mask)
        ]
    return [_best(parts)] if parts else []


def estimate(parts: list[Candidates]) -> Found | None:
    """Fit the samples of the best voxels, each about its own fibre."""
    if not parts or not len((best := _best(parts)).score):
        return None
    chosen = best.score >= _NEAR_THE_BEST * best.score[len(best.score) // 10]
    design = _zonal(best.cosines[chosen].ravel().astype(float))
    response = np.linalg.lstsq(design, best.samples[chosen].ravel(), rcond=1e-2)[0]
    return Found(response, float(np.median(best.score[chosen])), float(np.median(best.planarity[chosen])))
