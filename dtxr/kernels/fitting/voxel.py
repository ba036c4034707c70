"""Weighted least squares for one voxel at a time, in float64."""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.dense import copy, factorise, normal_matrix, substitute
from dtxr.kernels.fitting.model import Estimator, Model
from dtxr.kernels.jit import Array, inner, kernel


class Voxel(NamedTuple):
    """One voxel's samples and scratch space."""

    signal: Array  # over its peak
    log: Array
    usable: Array  # 1 or 0
    weight: Array
    predicted: Array  # the log signal that `x` gives
    work: Array
    x: Array
    step: Array
    normal: Array


def new_voxel(volumes: int) -> Voxel:
    signal, log, usable, weight, predicted, work = np.zeros((6, volumes))
    return Voxel(signal, log, usable, weight, predicted, work, np.zeros(7), np.zeros(7), np.zeros((7, 7)))


@inner
def load(samples: Array, v: Voxel) -> float:
    """Take in a voxel's samples. Returns their peak."""
    peak = 0.0
    for k in range(len(samples)):
        v.usable[k] = 1.0 if 0.0 < samples[k] < math.inf else 0.0
        if v.usable[k] and samples[k] > peak:
            peak = samples[k]
    for k in range(len(samples)):
        v.signal[k] = samples[k] / peak if v.usable[k] else 1.0
        v.log[k] = math.log(v.signal[k])
    return peak


@inner
def is_determined(design: Array, usable: Array, normal: Array) -> bool:
    """Whether the usable samples span all six components, and b-values far enough apart to give S0."""
    normal_matrix(design, usable, normal)
    scale, count = normal[0, 0] + normal[3, 3] + normal[5, 5], normal[6, 6]
    if not factorise(normal):
        return False
    for i in range(6):
        if normal[i, i] * normal[i, i] < 1e-7 * scale:
            return False
    return bool(normal[6, 6] * normal[6, 6] > 3e-4 * count)


@inner
def predict(design: Array, x: Array, out: Array) -> None:
    for k in range(len(design)):
        total = 0.0
        for i in range(7):
            total += design[k, i] * x[i]
        out[k] = total


@inner
def solve(design: Array, weights: Array, values: Array, normal: Array, out: Array) -> bool:
    """The weighted least-squares solution of X·out = values; *normal* is left factorised."""
    normal_matrix(design, weights, normal)
    if not factorise(normal):
        return False
    for i in range(7):
        total = 0.0
        for k in range(len(design)):
            total += weights[k] * values[k] * design[k, i]
        out[i] = total
    substitute(normal, out)
    return True


@inner
def fit_linear(model: Model, estimator: Estimator, v: Voxel) -> bool:
    """Leave the solution in ``v.x``, and the weights of its last pass in ``v.weight``."""
    if not is_determined(model.design, v.usable, v.normal):
        return False
    for turn in range(1 + estimator.measured + estimator.predicted):
        level = v.log if turn <= estimator.measured else v.predicted
        for k in range(len(level)):
            weight = model.prior[k] if turn == 0 else math.exp(2.0 * min(level[k], 100.0))
            v.work[k] = v.usable[k] * weight
        if not solve(model.design, v.work, v.log, v.normal, v.step):
            return turn > 0  # the weights have collapsed onto a few samples: keep the last solution
        copy(v.step, v.x)
        copy(v.work, v.weight)
        predict(model.design, v.x, v.predicted)
    return True


@inner
def unload(v: Voxel, peak: float, fitted: bool, out: Array) -> None:
    """Write the tensor and S0, or NaN."""
    for i in range(6):
        out[i] = v.x[i] if fitted else math.nan
    out[6] = peak * math.exp(v.x[6]) if fitted else math.nan


@kernel
def _fit(signal: Array, voxels: Array, model: Model, estimator: Estimator, v: Voxel, out: Array) -> None:
    for n in range(len(voxels)):
        peak = load(signal[:, voxels[n]], v)
        unload(v, peak, fit_linear(model, estimator, v), out[:, n])


def fit(signal: Array, voxels: Array, model: Model, estimator: Estimator) -> Array:
    """The tensor and S0, (7, n), of the given columns of *signal*; NaN where they are undetermined."""
    out = np.empty((7, len(voxels)), np.float32)
    if len(voxels):
        _fit(signal, voxels, model, estimator, new_voxel(len(signal)), out)
    return out
