"""The nearest positive semi-definite solution, in the metric of the fit itself.

Around its minimum x̂ a weighted least-squares cost is (x − x̂)ᵀA(x − x̂), with A the normal matrix.
Minimising that over the cone of positive tensors is a convex problem. It is solved by following the
path of the barrier −μ·ln det D towards μ = 0 with damped Newton steps, which never leave the cone.
"""

import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import Tensor, as_tensor, inverse, minus_identity
from dtxr.kernels.dense import copy, factorise, normal_matrix, substitute
from dtxr.kernels.eigen import ROUNDING, eigenvalues
from dtxr.kernels.fields import SQUARE
from dtxr.kernels.fitting.model import Estimator, Model
from dtxr.kernels.fitting.voxel import Voxel, fit_linear, load, new_voxel, predict, solve, unload
from dtxr.kernels.jit import Array, inline, inner, kernel

#: The share of λ1 at which an eigenvalue is held: small, but never taken for a rounded zero.
FLOOR = 4 * ROUNDING

_ROW, _COLUMN = (0, 0, 0, 1, 1, 2), (0, 1, 2, 1, 2, 2)
_SQUARE = tuple(SQUARE.ravel().tolist())


class _Barrier(NamedTuple):
    metric: Array  # A, lower triangle
    hessian: Array
    goal: Array
    gradient: Array
    step: Array
    trial: Array


@inline
def _at(t: Tensor, i: int, j: int) -> float:
    return t[_SQUARE[3 * i + j]]


@inner
def _newton(x: Array, floor: float, mu: float, b: _Barrier) -> float:
    """Take one damped step. Returns the Newton decrement, which is small near the path."""
    w = inverse(minus_identity(as_tensor(x), floor))
    for i in range(7):
        total = 0.0
        for j in range(7):
            total += b.metric[max(i, j), min(i, j)] * (x[j] - b.goal[j])
            b.hessian[i, j] = b.metric[i, j] / mu
        b.gradient[i] = total / mu
    for i in range(6):
        p, q = _ROW[i], _COLUMN[i]
        twice = 1.0 if p == q else 2.0
        b.gradient[i] -= twice * w[i]
        for j in range(i + 1):
            r, s = _ROW[j], _COLUMN[j]
            share = 0.5 if r == s else 1.0
            b.hessian[i, j] += twice * share * (_at(w, p, r) * _at(w, q, s) + _at(w, p, s) * _at(w, q, r))
    if not factorise(b.hessian):
        return math.nan
    copy(b.gradient, b.step)
    substitute(b.hessian, b.step)
    squared = 0.0
    for i in range(7):
        squared += b.step[i] * b.gradient[i]
    decrement = math.sqrt(max(squared, 0.0))
    for i in range(7):
        x[i] -= b.step[i] / (1.0 + decrement)
    return decrement


@inner
def _constrain(x: Array, b: _Barrier) -> None:
    """Move *x* to the nearest positive solution in the metric ``b.metric``."""
    values = eigenvalues(as_tensor(x))
    floor = FLOOR * max(values[0], -values[2], 1e-3)
    if values[2] > floor:
        return
    copy(x, b.goal)
    lift = 2.0 * (floor - values[2]) + 1e2 * floor
    for i in (0, 3, 5):
        x[i] += lift
    mu = lift * lift * (b.metric[0, 0] + b.metric[3, 3] + b.metric[5, 5])
    for _ in range(9):
        for _ in range(60):
            decrement = _newton(x, floor, mu, b)
            if math.isnan(decrement):
                return
            if decrement < 0.1:
                break
        mu *= 0.1


@inner
def _linearise(design: Array, x: Array, v: Voxel) -> float:
    """The squared error of the signal at *x*. Leaves the weights and values of a Gauss–Newton step in *v*."""
    predict(design, x, v.predicted)
    total = 0.0
    for k in range(len(design)):
        model = math.exp(max(min(v.predicted[k], 50.0), -27.0))
        residual = v.signal[k] - model
        v.weight[k], v.work[k] = v.usable[k] * model * model, v.predicted[k] + residual / model
        total += v.usable[k] * residual * residual
    return total


@inner
def _minimise(design: Array, v: Voxel, b: _Barrier) -> None:
    """From a positive ``v.x``: Gauss–Newton with step halving, each step constrained."""
    cost = _linearise(design, v.x, v)
    for _ in range(20):
        if not solve(design, v.weight, v.work, v.normal, b.trial):
            return
        normal_matrix(design, v.weight, b.metric)
        _constrain(b.trial, b)
        trial, halvings = _linearise(design, b.trial, v), 0
        while not trial <= cost and halvings < 10:
            for i in range(7):
                b.trial[i] = 0.5 * (b.trial[i] + v.x[i])
            trial, halvings = _linearise(design, b.trial, v), halvings + 1
        if not trial < cost * (1.0 - 1e-9):
            return
        copy(b.trial, v.x)
        cost = trial


@kernel
def _fit(signal: Array, model: Model, estimator: Estimator, v: Voxel, b: _Barrier, out: Array) -> None:
    for n in range(signal.shape[1]):
        peak = load(signal[:, n], v)
        fitted = fit_linear(model, estimator, v)
        if fitted:
            normal_matrix(model.design, v.weight, b.metric)
            _constrain(v.x, b)
            if estimator.nonlinear:
                _minimise(model.design, v, b)
        unload(v, peak, fitted, out[:, n])


def fit(signal: Array, model: Model, estimator: Estimator) -> Array:
    """The positive tensor and S0, (7, n), for *signal* (volumes, n)."""
    out = np.empty((7, signal.shape[1]), np.float32)
    if out.size:
        barrier = _Barrier(np.zeros((7, 7)), np.zeros((7, 7)), *np.zeros((4, 7)))
        _fit(np.ascontiguousarray(signal), model, estimator, new_voxel(len(signal)), barrier, out)
    return out
