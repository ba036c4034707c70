"""Metropolis chains for the ball and sticks, `WIDTH` voxels side by side in float32.

A point holds a₀ and ln d, then for each stick aₖ and its stereographic coordinates about the fitted
direction: the unit disc is the half sphere. All of them move at once, by steps that have the shape of the
fit's covariance. The noise's variance is integrated out under the prior 1/σ².

Lanes never mix, and each draws from its own key, so a voxel's chain does not depend on its company.
"""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.fibers.compartments import FASTEST, FIBER, LEAST_VARIANCE, MAX_FIBERS, SLOWEST, STEP, Model
from dtxr.kernels.fitting.lanes import exp, log
from dtxr.kernels.jit import Array, aligned, f32, i64, inline, inner, kernel
from dtxr.kernels.random import mix

u32: Any = np.uint32

WIDTH = 64
#: A further stick whose share falls below this has been caught by its prior, which has no bottom.
CAUGHT = 0.01
#: For each parameter: the steps before the first sample, and those between samples.
_BURN_IN, _THINNING = 40, 4
_ACCEPTANCE = 0.25


class Lanes(NamedTuple):
    """What the chains are given. The last axis of each array runs across voxels."""

    signal: Array
    weight: Array
    floor: Array
    samples: Array
    states: Array
    spread: Array  # (parameter, parameter): an upper triangular root of the covariance
    keys: Array


class Work(NamedTuple):
    point: Array
    trial: Array
    draws: Array
    sticks: Array  # the trial's directions (stick, 3)
    rows: Array


#: The rows of `Work.rows`.
_D, _TOTAL, _SQUARES, _SUM, _MASS, _PRIOR, _TRIAL, _ENERGY, _SCALE, _TAKE, _BALL = range(11)


def new_work() -> Work:
    shapes = [(STEP,), (STEP,), (STEP + 1,), (MAX_FIBERS, 3), (11,)]
    return Work(*(aligned((*shape, WIDTH), f32) for shape in shapes))


@inner
def _fill(target: Array, value: float) -> None:
    for lane in range(WIDTH):
        target[lane] = value


@inner
def _draw(keys: Array, counter: int, out: Array) -> None:
    """Numbers in (−1, 1), by MurmurHash3's finaliser: 64-bit products would not vectorise."""
    salt = u32(mix(0, counter))
    for lane in range(WIDTH):
        h = u32(keys[lane] ^ salt)
        h = u32(u32(h ^ u32(h >> u32(16))) * u32(0x85EBCA6B))
        h = u32(u32(h ^ u32(h >> u32(13))) * u32(0xC2B2AE35))
        out[lane] = (f32(np.int32(h >> u32(9))) + f32(0.5)) * f32(2.0**-22) - f32(1)


@inner
def _propose(lanes: Lanes, size: int, step: int, w: Work) -> None:
    for i in range(size + 1):
        _draw(lanes.keys, step * (STEP + 1) + i, w.draws[i])
    scale = w.rows[_SCALE]
    for i in range(size):
        trial, point = w.trial[i], w.point[i]
        _fill(trial, f32(0))
        for j in range(i, size):
            spread, draw = lanes.spread[i, j], w.draws[j]
            for lane in range(WIDTH):
                trial[lane] += spread[lane] * draw[lane]
        for lane in range(WIDTH):
            trial[lane] = point[lane] + scale[lane] * trial[lane]


@inner
def _directions(states: Array, point: Array, count: int, out: Array) -> None:
    for k in range(count):
        p, q = point[3 + 3 * k], point[4 + 3 * k]
        for i in range(3):
            at, target = 3 + FIBER * k + i, out[k, i]
            v, first, second = states[at], states[at + 3], states[at + 6]
            for lane in range(WIDTH):
                r = p[lane] * p[lane] + q[lane] * q[lane]
                across = p[lane] * first[lane] + q[lane] * second[lane]
                target[lane] = ((f32(1) - r) * v[lane] + f32(2) * across) / (f32(1) + r)


@inner
def _prior(count: int, w: Work) -> None:
    """−ln of the trial's prior: even in direction, ln d, a₀ and a₁, and 1/aₖ for the further sticks."""
    prior, ball, rate, d = w.rows[_PRIOR], w.trial[0], w.trial[1], w.rows[_D]
    for lane in range(WIDTH):
        inside = (ball[lane] >= f32(0)) & (rate[lane] >= f32(SLOWEST)) & (rate[lane] <= f32(FASTEST))
        prior[lane] = f32(0) if inside else f32(np.inf)
        d[lane] = exp(min(rate[lane], f32(0)))
    for k in range(count):
        a, p, q, relevance = w.trial[2 + 3 * k], w.trial[3 + 3 * k], w.trial[4 + 3 * k], f32(k > 0)
        for lane in range(WIDTH):
            r = p[lane] * p[lane] + q[lane] * q[lane]
            cost = f32(2) * log(f32(1) + r) + relevance * log(max(a[lane], f32(1e-9)))
            prior[lane] += cost if (a[lane] > f32(0)) & (r <= f32(1)) else f32(np.inf)


@inline
def _predict(model: Model, i: int, count: int, w: Work) -> None:
    b, total, d, ball = f32(-model.bvals[i]), w.rows[_TOTAL], w.rows[_D], w.rows[_BALL]
    gx, gy, gz = f32(model.bvecs[i, 0]), f32(model.bvecs[i, 1]), f32(model.bvecs[i, 2])
    if i == 0 or model.bvals[i] != model.bvals[i - 1]:
        a = w.trial[0]
        for lane in range(WIDTH):
            ball[lane] = a[lane] * exp(b * d[lane])
    for k in range(count):
        a, x, y, z = w.trial[2 + 3 * k], w.sticks[k, 0], w.sticks[k, 1], w.sticks[k, 2]
        for lane in range(WIDTH):
            cosine = gx * x[lane] + gy * y[lane] + gz * z[lane]
            total[lane] += a[lane] * exp(b * d[lane] * cosine * cosine)


@inner
def _energy(model: Model, lanes: Lanes, count: int, w: Work) -> None:
    """−ln of the trial's posterior."""
    _prior(count, w)
    _directions(lanes.states, w.trial, count, w.sticks)
    total, squares, summed, mass = w.rows[_TOTAL], w.rows[_SQUARES], w.rows[_SUM], w.rows[_MASS]
    ball, floor = w.rows[_BALL], lanes.floor
    _fill(squares, f32(0))
    for group in range(len(model.bounds) - 1):
        _fill(summed, f32(0))
        _fill(mass, f32(1e-30))
        for i in range(model.bounds[group], model.bounds[group + 1]):
            _fill(total, f32(0))
            _predict(model, i, count, w)
            signal, weight = lanes.signal[i], lanes.weight[i]
            for lane in range(WIDTH):
                s = total[lane] + ball[lane]
                total[lane] = residual = signal[lane] - np.sqrt(s * s + floor[lane])
                squares[lane] += weight[lane] * (residual * residual + f32(LEAST_VARIANCE))
            if group:
                for lane in range(WIDTH):
                    summed[lane] += weight[lane] * total[lane]
                    mass[lane] += weight[lane]
        for lane in range(WIDTH):
            squares[lane] -= summed[lane] * summed[lane] / mass[lane]
    energy, prior, samples = w.rows[_TRIAL], w.rows[_PRIOR], lanes.samples
    for lane in range(WIDTH):
        energy[lane] = prior[lane] + f32(0.5) * samples[lane] * log(max(squares[lane], f32(1e-12)))


@inner
def _accept(size: int, tuning: float, w: Work) -> None:
    take, energy, trial, scale, draw = (
        w.rows[_TAKE],
        w.rows[_ENERGY],
        w.rows[_TRIAL],
        w.rows[_SCALE],
        w.draws[size],
    )
    for lane in range(WIDTH):
        taken = log(abs(draw[lane])) < energy[lane] - trial[lane]
        take[lane], energy[lane] = f32(taken), trial[lane] if taken else energy[lane]
    for lane in range(WIDTH):
        scale[lane] *= f32(1) + tuning * (take[lane] - f32(_ACCEPTANCE))
    for i in range(size):
        point, proposed = w.point[i], w.trial[i]
        for lane in range(WIDTH):
            old, new = point[lane], proposed[lane]
            point[lane] = new if take[lane] else old


@inner
def _shares(count: int, w: Work, out: Array, least: Array) -> None:
    """Each stick's share of the signal, and the least that a further one has had."""
    total = w.rows[_TOTAL]
    _fill(total, f32(0))
    for k in range(count + 1):
        a = w.point[3 * k - 1 if k else 0]
        for lane in range(WIDTH):
            total[lane] += a[lane]
    for k in range(count):
        a, share = w.point[2 + 3 * k], out[k]
        for lane in range(WIDTH):
            share[lane] = a[lane] / total[lane]
        if k:
            for lane in range(WIDTH):
                least[lane] = min(least[lane], share[lane])


@kernel
def run(model: Model, lanes: Lanes, w: Work, directions: Array, shares: Array, least: Array) -> None:
    """Fill *directions* (sample, stick, 3, lane) and *shares*. The step size is tuned in the burn-in only."""
    count = shares.shape[1]
    size = 2 + 3 * count
    for i in range(size):
        _fill(w.point[i], f32(0))
    for lane in range(WIDTH):
        w.point[0, lane], w.point[1, lane] = lanes.states[0, lane], lanes.states[1, lane]
        for k in range(count):
            w.point[2 + 3 * k, lane] = max(lanes.states[2 + FIBER * k, lane], f32(1e-4))
    _fill(least, f32(1))
    _fill(w.rows[_ENERGY], f32(np.inf))
    _fill(w.rows[_SCALE], f32(2.38 * np.sqrt(3 / size)))  # the draws have a variance of 1/3
    step = i64(0)
    for sample in range(-1, len(shares)):
        for _ in range(size * (_BURN_IN if sample < 0 else _THINNING)):
            _propose(lanes, size, step, w)
            _energy(model, lanes, count, w)
            _accept(size, f32(0.08 if sample < 0 else 0.0), w)
            _shares(count, w, shares[max(sample, 0)], least)
            step += 1
        _directions(lanes.states, w.point, count, directions[max(sample, 0)])
