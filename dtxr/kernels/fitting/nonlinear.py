"""The iterative estimators: nonlinear least squares, RESTORE, and the positivity constraint."""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import as_tensor, is_positive_definite
from dtxr.kernels.dense import copy, normal_matrix
from dtxr.kernels.fitting.model import Estimator, Model
from dtxr.kernels.fitting.positive import Barrier, constrain, new_barrier
from dtxr.kernels.fitting.voxel import (
    Voxel,
    fit_linear,
    is_determined,
    load,
    new_voxel,
    predict,
    solve,
    unload,
)
from dtxr.kernels.jit import Array, inner, kernel


class _Work(NamedTuple):
    trust: Array  # each sample's weight in the signal's squared error
    residual: Array
    ordered: Array
    trial: Array
    barrier: Barrier


@inner
def _cost(design: Array, x: Array, v: Voxel, w: _Work) -> float:
    """The weighted squared error of the signal at *x*; leaves the residuals in *w*."""
    predict(design, x, v.predicted)
    total = 0.0
    for k in range(len(design)):
        w.residual[k] = v.signal[k] - math.exp(min(v.predicted[k], 50.0))
        total += w.trust[k] * w.residual[k] * w.residual[k]
    return total


@inner
def _minimise(design: Array, v: Voxel, w: _Work, rounds: int, positive: bool) -> float:
    """Gauss–Newton with step halving. Returns how far the solution moved."""
    cost, moved = _cost(design, v.x, v, w), 0.0
    for _ in range(rounds):
        for k in range(len(design)):
            model = max(v.signal[k] - w.residual[k], 1e-12)
            v.weight[k] = w.trust[k] * model * model
            v.work[k] = v.predicted[k] + w.residual[k] / model
        if not solve(design, v.weight, v.work, v.normal, w.trial):
            break
        if positive:
            normal_matrix(design, v.weight, w.barrier.metric)
            constrain(w.trial, w.barrier)
        trial, halvings = _cost(design, w.trial, v, w), 0
        while not trial <= cost and halvings < 10:
            for i in range(7):
                w.trial[i] = 0.5 * (w.trial[i] + v.x[i])
            trial, halvings = _cost(design, w.trial, v, w), halvings + 1
        if not trial <= cost:
            _cost(design, v.x, v, w)
            break
        change = 0.0
        for i in range(7):
            change = max(change, abs(w.trial[i] - v.x[i]))
        copy(w.trial, v.x)
        cost, moved = trial, moved + change
        if change < 3e-5:
            break
    return moved


@inner
def _median(values: Array, n: int) -> float:
    """The median of the first *n* values, which it reorders (Hoare's selection)."""
    middle, low, high = n // 2, 0, n - 1
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j
    below = values[middle] if n % 2 else values[0]
    for i in range(middle):
        below = max(below, values[i])
    return 0.5 * (below + values[middle])  # type: ignore[no-any-return]


@inner
def _noise(v: Voxel, w: _Work) -> float:
    """The noise level that the residuals' median absolute deviation implies."""
    n = 0
    for k in range(len(v.usable)):
        if v.usable[k]:
            w.ordered[n] = w.residual[k]
            n += 1
    centre = _median(w.ordered, n)
    for k in range(n):
        w.ordered[k] = abs(w.ordered[k] - centre)
    return max(1.4826 * math.sqrt(n / max(n - 7.0, 1.0)) * _median(w.ordered, n), 1e-5)


@inner
def _worst(w: _Work, limit: float) -> int:
    """The trusted sample with the largest residual above *limit*, or −1."""
    worst = -1
    for k in range(len(w.trust)):
        if w.trust[k] and abs(w.residual[k]) > limit:
            worst, limit = k, abs(w.residual[k])
    return worst


@inner
def _reject(design: Array, sigma: float, v: Voxel, w: _Work) -> int:
    """RESTORE (Chang et al. 2005) from a converged fit. A *sigma* of 0 is estimated. Returns the count."""
    level = sigma if sigma else _noise(v, w)
    if _worst(w, 3.0 * level) < 0:
        return 0
    for _ in range(10):
        level = _noise(v, w)
        for k in range(len(design)):  # Geman–McClure
            share = level * level / (level * level + w.residual[k] * w.residual[k])
            w.trust[k] = v.usable[k] * share * share
        if _minimise(design, v, w, 1, False) < 5e-3:
            break
    copy(v.usable, w.trust)
    rejected = 0
    for _ in range(len(design)):
        k = _worst(w, 3.0 * (sigma if sigma else level))
        if k < 0:
            break
        w.trust[k] = 0.0
        if is_determined(design, w.trust, v.normal):
            rejected += 1
        else:
            w.trust[k], w.residual[k] = 1.0, 0.0  # indispensable: keep it, and look no further at it
    _minimise(design, v, w, 50, False)
    return rejected


@kernel
def _fit(
    signal: Array,
    voxels: Array,
    model: Model,
    estimator: Estimator,
    sigma: float,
    positive: bool,
    v: Voxel,
    w: _Work,
    out: Array,
) -> None:
    for n in range(len(voxels)):
        peak = load(signal[:, voxels[n]], v)
        fitted = fit_linear(model, estimator, v)
        if fitted and estimator.nonlinear:
            copy(v.usable, w.trust)
            _minimise(model.design, v, w, 50, False)
            if estimator.robust:
                out[7, n] = _reject(model.design, sigma / peak, v, w)
        if fitted and positive:
            unload(v, peak, fitted, out[:, n])
            if not is_positive_definite(as_tensor(out[:, n])) or not estimator.nonlinear:
                out[8, n] = 1.0
                normal_matrix(model.design, v.weight, w.barrier.metric)
                constrain(v.x, w.barrier)
                if estimator.nonlinear:
                    _minimise(model.design, v, w, 20, True)
        unload(v, peak, fitted, out[:, n])


def fit(
    signal: Array, voxels: Array, model: Model, estimator: Estimator, sigma: float, positive: bool
) -> tuple[Array, Array, Array]:
    """The tensor and S0 (7, n), the number of outliers, and where the constraint was applied.

    With a linear estimator, pass only the voxels that need the constraint.
    """
    volumes = len(signal)
    out = np.zeros((9, len(voxels)), np.float32)
    if len(voxels):
        work = _Work(np.zeros(volumes), np.zeros(volumes), np.zeros(volumes), np.zeros(7), new_barrier())
        _fit(signal, voxels, model, estimator, float(sigma), bool(positive), new_voxel(volumes), work, out)
    return out[:7], out[7], out[8] != 0
