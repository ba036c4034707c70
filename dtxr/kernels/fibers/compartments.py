"""A voxel as an isotropic compartment and a few fibres, and its least-squares fit.

    S(b, g) = a₀·exp(−b·d) + Σₖ aₖ·exp(−b·(λ⊥ + (λ∥ − λ⊥)·(g·vₖ)²))

Tensors have fixed λ∥ and λ⊥ (Tuch et al. 2002). Sticks have λ∥ = d and λ⊥ = 0 (Behrens et al. 2003).
A magnitude image shows √(S² + floor). At high b tissue decays more slowly than one exponential, and further
fibres would be fitted to that. So each high shell also has a level of its own, which is projected out.

A *state* holds a₀ and ln d, then for each fibre aₖ, vₖ and two unit vectors across vₖ. A *step* holds the
changes of a₀ and ln d, then for each fibre that of aₖ and its turns towards those two vectors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.algebra import Vector, cross, dot, row, shifted, unit
from dtxr.kernels.dense import copy, factorise, normal_matrix, substitute
from dtxr.kernels.jit import Array, inline, inner

MAX_FIBERS = 3
#: The room for one fibre in a state, and the lengths of the longest state and step.
FIBER, STATE, STEP = 10, 2 + 10 * MAX_FIBERS, 2 + 3 * MAX_FIBERS
#: The bounds of ln d, with d in mm²/s. Flow makes fluid seem somewhat faster than free water.
SLOWEST, FASTEST = math.log(2e-5), math.log(4e-3)
#: The least variance of a sample, with S0 as the unit. No model is truer than that.
LEAST_VARIANCE = 1e-6


class Model(NamedTuple):
    """The volumes come in groups: the first has no level of its own, and each other is a high shell."""

    order: Array  # each volume's place in the scan
    bvals: Array
    bvecs: Array
    baseline: Array
    bounds: Array  # of the groups
    along: float  # λ∥, or 0 for sticks
    across: float


class Voxel(NamedTuple):
    signal: Array
    weight: Array  # 0 for a sample that is left out
    predicted: Array  # S
    residual: Array
    jacobian: Array
    normal: Array
    factor: Array
    gradient: Array
    step: Array
    trial: Array


def new_voxel(volumes: int) -> Voxel:
    shapes: list[Any] = [*[volumes] * 4, (volumes, STEP), (STEP, STEP), (STEP, STEP), STEP, STEP, STATE]
    return Voxel(*map(np.zeros, shapes))


@inline
def vector_at(state: Array, i: int) -> Vector:
    return state[i], state[i + 1], state[i + 2]


@inner
def put_fiber(state: Array, k: int, amplitude: float, v: Vector) -> None:
    first = unit(cross(v, (1.0, 0.0, 0.0) if abs(v[0]) < 0.7 else (0.0, 1.0, 0.0)))
    second, at = cross(v, first), 2 + FIBER * k
    state[at] = amplitude
    for i in range(3):
        state[at + 1 + i], state[at + 4 + i], state[at + 7 + i] = v[i], first[i], second[i]


@inner
def _level(values: Array, weight: Array, bounds: Array) -> None:
    """Take its mean from each high shell."""
    for group in range(1, len(bounds) - 1):
        total, mass = 0.0, 1e-30
        for i in range(bounds[group], bounds[group + 1]):
            total, mass = total + weight[i] * values[i], mass + weight[i]
        for i in range(bounds[group], bounds[group + 1]):
            values[i] -= total / mass


@inner
def evaluate(model: Model, state: Array, count: int, floor: float, v: Voxel) -> float:
    """The weighted sum of squares with *count* fibres. Fills the prediction, residuals and Jacobian."""
    d, sticks = math.exp(state[1]), model.along == 0.0
    spread, last, ball = d if sticks else model.along - model.across, -1.0, 0.0
    for i in range(len(v.signal)):
        b, g, slopes = model.bvals[i], row(model.bvecs, i), v.jacobian[i]
        if b != last:
            last, ball = b, math.exp(-b * d)
        total, slopes[0], slopes[1] = state[0] * ball, ball, -b * d * state[0] * ball
        for k in range(count):
            at = 2 + FIBER * k
            cosine = dot(g, vector_at(state, at + 1))
            decay = math.exp(-b * (model.across + spread * cosine * cosine))
            turning = -2.0 * b * spread * cosine * state[at] * decay
            total += state[at] * decay
            slopes[1] += 0.5 * cosine * turning if sticks else 0.0
            slopes[2 + 3 * k] = decay
            slopes[3 + 3 * k] = turning * dot(g, vector_at(state, at + 4))
            slopes[4 + 3 * k] = turning * dot(g, vector_at(state, at + 7))
        seen = math.sqrt(total * total + floor + 1e-30)
        v.predicted[i], v.residual[i] = total, v.signal[i] - seen
        for j in range(2 + 3 * count):
            slopes[j] *= total / seen
    _level(v.residual, v.weight, model.bounds)
    squares = 0.0
    for i in range(len(v.signal)):
        squares += v.weight[i] * (v.residual[i] ** 2 + LEAST_VARIANCE)
    return squares


@inner
def _linearise(model: Model, size: int, v: Voxel) -> None:
    for j in range(size):
        _level(v.jacobian[:, j], v.weight, model.bounds)
        total = 0.0
        for i in range(len(v.signal)):
            total += v.weight[i] * v.jacobian[i, j] * v.residual[i]
        v.gradient[j] = total
    normal_matrix(v.jacobian[:, :size], v.weight, v.normal)


@inner
def _propose(state: Array, count: int, damping: float, v: Voxel) -> bool:
    """A damped step into the trial state. A parameter that presses against its bound is held."""
    size = 2 + 3 * count
    for i in range(size):
        falling = v.gradient[i] < 0.0
        if i == 1:
            held = state[1] <= SLOWEST if falling else state[1] >= FASTEST
        else:
            held = falling and (i == 0 or i % 3 == 2) and state[2 + FIBER * (i // 3) if i else 0] <= 0.0
        for j in range(i):
            v.factor[i, j] = v.normal[i, j]
        v.factor[i, i] = 1e30 if held else v.normal[i, i] + damping * (v.normal[i, i] + 1e-3)
        v.step[i] = v.gradient[i]
    if not factorise(v.factor[:size, :size]):
        return False
    substitute(v.factor[:size, :size], v.step)
    v.trial[0] = max(state[0] + v.step[0], 0.0)
    v.trial[1] = min(max(state[1] + v.step[1], SLOWEST), FASTEST)
    for k in range(count):
        at = 2 + FIBER * k
        turned = shifted(vector_at(state, at + 1), v.step[3 + 3 * k], vector_at(state, at + 4))
        turned = shifted(turned, v.step[4 + 3 * k], vector_at(state, at + 7))
        put_fiber(v.trial, k, max(state[at] + v.step[2 + 3 * k], 0.0), unit(turned))
    return True


@inner
def refine(model: Model, state: Array, count: int, floor: float, v: Voxel) -> float:
    """Levenberg–Marquardt, in place. Returns the sum of squares, and leaves JᵀWJ in the voxel."""
    squares, damping = evaluate(model, state, count, floor, v), 1e-2
    _linearise(model, 2 + 3 * count, v)
    for _ in range(30):
        found = evaluate(model, v.trial, count, floor, v) if _propose(state, count, damping, v) else math.inf
        if not found < squares:
            damping *= 10.0
            if damping > 1e3:
                break
            continue
        copy(v.trial[: 2 + FIBER * count], state)
        _linearise(model, 2 + 3 * count, v)
        gain, squares, damping = len(v.signal) * (1.0 - found / squares), found, 0.2 * damping
        if gain < 0.05:  # in units of χ²
            break
    return squares
