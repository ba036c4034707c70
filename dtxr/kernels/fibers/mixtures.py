"""Fit each voxel with one fibre, with two and with three; and choose among those fits."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import row
from dtxr.kernels.fibers.compartments import (
    FASTEST,
    FIBER,
    SLOWEST,
    STATE,
    STEP,
    Model,
    Voxel,
    evaluate,
    new_voxel,
    put_fiber,
    refine,
)
from dtxr.kernels.fibers.pursuit import Dictionary, dictionary, pursue
from dtxr.kernels.jit import Array, i64, inner, kernel

#: A fibre has at least this share of the signal.
LEAST_WEIGHT = 0.05
#: Fibres that are closer than this, in degrees, describe the spread of one bundle.
LEAST_ANGLE = 30.0
#: The Rician mean is within 0.1σ of √(S² + this·σ²) for every S.
_FLOOR = 1.35
_BATCH = 4096


class Design(NamedTuple):
    model: Model
    dictionary: Dictionary
    shells: Array  # of the volumes, in the model's order


class Fits(NamedTuple):
    """By voxel, and the first three then by the number of fibres. Signals are in units of the mean b0."""

    squares: Array  # infinite where there is no fit
    states: Array
    normals: Array  # JᵀWJ, the lower triangle
    signal: Array
    weight: Array
    floor: Array
    samples: Array  # those that are usable, less one for each level


def prepare(
    bvals: Array, bvecs: Array, shells: Array, baseline: Array, high: Array, along: float, across: float
) -> Design:
    """The shells of the volumes *high* get levels of their own. Sticks have *along* and *across* of 0."""
    bvals = np.where(bvecs.any(axis=1), bvals, 0.0)
    group = np.where(high, shells, -1)
    order = np.lexsort((bvals, group))
    bounds = np.r_[np.unique(group[order], return_index=True)[1], len(order)]
    b, g = bvals[order], np.ascontiguousarray(bvecs[order], float)
    typical = min(1.5e-3, 5 / np.median(bvals[~baseline]))
    return Design(
        Model(order, b, g, baseline[order], bounds, float(along), float(across)),
        dictionary(b, g, shells[order], along or typical, across),
        shells[order],
    )


@inner
def _project(design: Design, v: Voxel, out: Array) -> None:
    """The signal on each atom. A sample that is left out counts as the mean of its shell."""
    means, mass = v.residual, v.predicted
    for i in range(len(means)):
        means[i], mass[i] = 0.0, 1e-30
    for i in range(len(means)):
        means[design.shells[i]] += v.weight[i] * v.signal[i]
        mass[design.shells[i]] += v.weight[i]
    for c in range(len(out)):
        out[c] = 0.0
    for i in range(len(means)):
        deviation = v.weight[i] * (v.signal[i] - means[design.shells[i]] / mass[design.shells[i]])
        for c in range(len(out)):
            out[c] += deviation * design.dictionary.atoms[i, c]


@inner
def _start(design: Design, projections: Array, count: int, v: Voxel, state: Array) -> None:
    model, atoms = design.model, design.dictionary
    chosen, coefficients = pursue(atoms.gram, projections, count)
    state[0] = 1.0
    for k in range(count):
        amplitude = min(max(coefficients[k] / atoms.lengths[chosen[k]], 0.02), 0.9 / count)
        put_fiber(state, k, amplitude, row(atoms.directions, chosen[k]))
        state[0] -= amplitude
    decay, b = 0.0, 1e-30
    for i in range(model.bounds[1]):
        if v.weight[i] and not model.baseline[i]:
            decay, b = decay - math.log(v.signal[i]), b + model.bvals[i]
    state[1] = min(max(math.log(max(decay / b, 1e-30) * (2.0 - state[0])), SLOWEST), FASTEST)


@inner
def _weigh(variance: float, v: Voxel) -> float:
    """Weigh the samples by their Rician variance, which falls to 0.43σ² in the floor. Returns the squares."""
    squares = 0.0
    for i in range(len(v.weight)):
        if v.weight[i]:
            t = v.predicted[i] ** 2 / variance
            v.weight[i] = 1.0 / (1.0 - 0.571 / (1.0 + t * (0.4 + 0.05 * t)))
            squares += v.weight[i] * v.residual[i] ** 2
    return squares


@inner
def _strongest_first(state: Array, count: int) -> None:
    """The first stick alone is spared the prior that switches sticks off."""
    for at in range(2 + FIBER, 2 + FIBER * count, FIBER):
        if state[at] > state[2]:
            for i in range(FIBER):
                state[2 + i], state[at + i] = state[at + i], state[2 + i]


@kernel
def _fit(design: Design, fits: Fits, v: Voxel, projections: Array) -> None:
    """Fit as if noise were Gaussian, take its variance from the best fit, and fit again with its floor."""
    for n in range(len(fits.floor)):
        most = min(fits.squares.shape[1], (fits.samples[n] - 4) // 3)  # which leaves two samples to spare
        if most < 1:
            continue
        for i in range(len(v.signal)):
            v.signal[i], v.weight[i] = fits.signal[n, i], fits.weight[n, i]
        _project(design, v, projections)
        variance, best = math.inf, i64(0)
        for k in range(most):
            _start(design, projections, k + 1, v, fits.states[n, k])
            found = refine(design.model, fits.states[n, k], k + 1, 0.0, v) / (fits.samples[n] - 5 - 3 * k)
            if found < variance:
                variance, best = found, k
        evaluate(design.model, fits.states[n, best], best + 1, 0.0, v)
        fits.floor[n] = _FLOOR * _weigh(variance, v) / (fits.samples[n] - 5 - 3 * best)
        for k in range(most):
            _strongest_first(fits.states[n, k], k + 1)
            fits.squares[n, k] = refine(design.model, fits.states[n, k], k + 1, fits.floor[n], v)
            for i in range(STEP):
                for j in range(i + 1):
                    fits.normals[n, k, i, j] = v.normal[i, j]
        for i in range(len(v.signal)):
            fits.weight[n, i] = v.weight[i]


def _mean(values: Array, usable: Array) -> Array:
    """Of each row. `cumsum` adds in one order whatever the shape, so chunks do not matter."""
    return np.asarray(np.cumsum(values, axis=1)[:, -1] / usable.sum(axis=1).clip(1))


def fit_all(signal: Array, design: Design, most: int) -> Fits:
    """Fit *signal* (voxels, volumes) with up to *most* fibres, leaving out samples that are not positive."""
    model, n = design.model, len(signal)
    usable = np.ascontiguousarray((np.isfinite(signal) & (signal > 0))[:, model.order])
    signal = np.ascontiguousarray(np.where(usable, signal[:, model.order], 0), float)
    s0 = _mean(signal[:, model.baseline], usable[:, model.baseline])
    signal /= np.where(s0 > 0, s0, 1)[:, None]
    decay = 1 - _mean(signal[:, ~model.baseline], usable[:, ~model.baseline])
    low, high = (usable[:, part].sum(axis=1) for part in (model.baseline, ~model.baseline))
    enough = (low > 0) & (high >= 6) & (decay > 0)
    samples = np.where(enough, usable.sum(axis=1) - (len(model.bounds) - 2), 0)
    room = np.full((n, most), np.inf), np.zeros((n, most, STATE)), np.zeros((n, most, STEP, STEP))
    fits = Fits(*room, signal, usable.astype(float), np.zeros(n), samples)
    _fit(design, fits, new_voxel(len(model.order)), np.zeros(len(design.dictionary.gram)))
    error = np.sqrt(fits.floor / _FLOOR * (1 / low.clip(1) + 1 / high.clip(1)))
    fits.squares[decay < 2.5 * error] = np.inf  # without a decay, as in air, any shares would fit
    return fits


def fibers_of(states: Array, count: int) -> tuple[Array, Array]:
    """The directions (voxel, fibre, 3) and the shares of the signal in these states."""
    fibers = states[:, 2 : 2 + FIBER * count].reshape(len(states), count, FIBER)
    total = sum((fibers[:, k, 0] for k in range(count)), states[:, 0])
    return fibers[..., 1:4], fibers[..., 0] / total.clip(1e-30)[:, None]


def distinct(directions: Array, weights: Array) -> Array:
    """Whether all of a voxel's fibres are strong enough, and far enough apart."""
    good = (weights >= LEAST_WEIGHT).all(axis=1)
    for j, k in zip(*np.triu_indices(weights.shape[1], 1), strict=True):
        x, y, z = (directions[:, j] * directions[:, k]).T
        good &= np.abs(x + y + z) < math.cos(math.radians(LEAST_ANGLE))
    return np.asarray(good)


def scores(fits: Fits, n: Array, penalty: Array | float) -> Array:
    """n·ln(squares) plus *penalty* for each parameter; infinite where further fibres are not distinct."""
    counts = 1 + np.arange(fits.squares.shape[1])
    found = n.clip(1)[:, None] * np.log(fits.squares) + np.reshape(penalty, (-1, 1)) * 3 * counts
    for count in counts[1:]:
        found[~distinct(*fibers_of(fits.states[:, count - 1], count)), count - 1] = np.inf
    return np.asarray(found)


def batches(dwi: Array, mask: Array | None) -> Iterator[tuple[Array, Array]]:
    """The flat indices of some voxels at a time, and their signal (voxels, volumes)."""
    signal = dwi.reshape(len(dwi), -1)
    voxels = np.flatnonzero(np.fmax.reduce(signal) > 0 if mask is None else mask)
    for start in range(0, len(voxels), _BATCH):
        yield voxels[start : start + _BATCH], signal[:, voxels[start : start + _BATCH]].T


def multi_tensor(dwi: Array, mask: Array | None, *, design: Design, most: int) -> tuple[Array, Array]:
    """Directions (fibre, 3, voxel) and weights of the fit with the least Bayesian information criterion."""
    directions, weights = (np.full((most, *inner, dwi[0].size), np.nan, np.float32) for inner in ([3], []))
    for voxels, signal in batches(dwi, mask):
        fits = fit_all(signal, design, most)
        # With all samples as its n, the criterion finds false fibres in short tables.
        spare = fits.samples - 2 - 3 * np.isfinite(fits.squares).sum(axis=1)
        criterion = scores(fits, spare, np.log(fits.samples.clip(1)))
        counts = np.where(np.isfinite(criterion).any(axis=1), 1 + criterion.argmin(axis=1), 0)
        for count in range(1, most + 1):
            v, shares = fibers_of(fits.states[:, count - 1], count)
            chosen = np.flatnonzero((counts == count) & distinct(v, shares))
            rank = chosen[:, None], np.argsort(-shares[chosen], axis=1, kind="stable")
            directions[:count, :, voxels[chosen]] = v[rank].transpose(1, 2, 0)
            weights[:count, voxels[chosen]] = shares[rank].T
    return directions, weights
