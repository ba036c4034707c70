"""Weighted least squares for many voxels at once, in float32.

The normal equations are two matrix products, and they are solved for the *correction* to the previous
solution, so rounding errors scale with the correction alone.
"""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.fitting.lanes import PIVOT, Matrices, exp, matrices, product, solve
from dtxr.kernels.fitting.lanes import log as ln
from dtxr.kernels.fitting.model import Estimator, Model
from dtxr.kernels.jit import LANES, Array, aligned, f32, inner, kernel


class _Scratch(NamedTuple):
    log: Array  # ln(S / peak)
    usable: Array  # 1 or 0
    weight: Array
    work: Array
    normal: Array
    x: Array
    step: Array
    lane: Array  # rows: peak, usable samples, doubt, and two spare


@inner
def _gather(signal: Array, voxels: Array, design: Array, s: _Scratch) -> bool:
    """Load the voxels' log signal. Returns whether any of them has an unusable sample."""
    peak, count, doubt, sum_b, sum_bb = s.lane[0], s.lane[1], s.lane[2], s.lane[3], s.lane[4]
    for lane in range(LANES):
        peak[lane], count[lane], doubt[lane], sum_b[lane], sum_bb[lane] = 1e-30, 0, 0, 0, 0
    first = 0
    for last in range(LANES):  # run by run, since a processor's gather instruction is slow
        if last == LANES - 1 or voxels[last + 1] != voxels[last] + 1:
            for k in range(len(signal)):
                source, target = signal[k, voxels[first] :], s.log[k, first : last + 1]
                for lane in range(len(target)):
                    target[lane] = source[lane]
            first = last + 1
    for k in range(len(signal)):
        log, usable = s.log[k], s.usable[k]
        for lane in range(LANES):
            good = (log[lane] > f32(0)) & (log[lane] < f32(np.inf))
            usable[lane] = f32(1) if good else f32(0)
            count[lane] += usable[lane]
        b = design[k, 0] + design[k, 3] + design[k, 5]
        for lane in range(LANES):
            sum_b[lane] += usable[lane] * b
            sum_bb[lane] += usable[lane] * b * b
        for lane in range(LANES):
            peak[lane] = log[lane] if (usable[lane] > f32(0)) & (log[lane] > peak[lane]) else peak[lane]
    incomplete, scale = 0, sum_b
    for lane in range(LANES):
        # Samples on one shell, as where the background's b0 is zero, are as good as none.
        spread = sum_b[lane] * sum_b[lane] < f32(0.9999) * count[lane] * sum_bb[lane]
        count[lane], scale[lane] = count[lane] if spread else f32(0), f32(1) / peak[lane]
        incomplete += (count[lane] < len(signal)) & spread
    for k in range(len(signal)):
        log, usable = s.log[k], s.usable[k]
        for lane in range(LANES):
            ratio = log[lane] * scale[lane]
            log[lane] = ln(ratio if ratio > f32(1e-37) else f32(1e-37)) * usable[lane]
    return incomplete > 0


@inner
def _correct(m: Matrices, s: _Scratch, volumes: int, weighting: int) -> None:
    """One pass. Weighting 0 is even, over the usable samples; 1 is by measured and 2 by predicted signal²."""
    count, doubt, top = s.lane[1], s.lane[2], s.lane[3]
    product(m.design, s.x, s.work)
    basis = s.work if weighting == 2 else s.log
    for lane in range(LANES):
        top[lane] = -np.inf
    for k in range(volumes):
        level, usable = basis[k], s.usable[k]
        for lane in range(LANES):
            top[lane] = level[lane] if (usable[lane] > f32(0)) & (level[lane] > top[lane]) else top[lane]
    power = f32(0) if weighting == 0 else f32(2)
    for k in range(volumes):
        level, usable, weight, work, log = basis[k], s.usable[k], s.weight[k], s.work[k], s.log[k]
        for lane in range(LANES):
            below = level[lane] - top[lane]
            weight[lane] = usable[lane] * exp(power * below if below < f32(0) else f32(0))
        for lane in range(LANES):
            work[lane] = weight[lane] * (log[lane] - work[lane])
    product(m.products, s.weight, s.normal)
    product(m.transposed, s.work, s.step)
    solve(s.normal, s.step, m.floor, f32(0) if weighting == 0 else PIVOT, top, doubt)
    if weighting == 0:  # complete voxels must come out the same whoever shares their tile
        for lane in range(LANES):
            doubt[lane] = doubt[lane] if count[lane] < volumes else f32(0)
    for i in range(7):
        x, step = s.x[i], s.step[i]
        for lane in range(LANES):
            wanted = (weighting != 0) | (count[lane] < volumes)
            x[lane] += step[lane] if wanted & (doubt[lane] == f32(0)) else f32(0)


@kernel
def _fit(
    signal: Array, voxels: Array, m: Matrices, measured: int, predicted: int, s: _Scratch, out: Array
) -> None:
    for start in range(0, len(voxels), LANES):
        incomplete = _gather(signal, voxels[start:], m.design, s)
        product(m.start, s.log, s.x)
        for turn in range(0 if incomplete else 1, 1 + measured + predicted):
            _correct(m, s, len(signal), 0 if turn == 0 else 1 if turn <= measured else 2)
        for i in range(10):
            source, target = s.x[i] if i < 7 else s.lane[i - 7], out[i, start:]
            for lane in range(LANES):
                target[lane] = source[lane]


def fit(signal: Array, voxels: Array, model: Model, estimator: Estimator) -> tuple[Array, Array, Array]:
    """Fit the given columns of *signal* (volumes, all voxels).

    Returns the tensor (in units of 1 / b_max) and S0 as (7, n), the number of usable samples, and which
    voxels are too ill-conditioned for float32 and must be done again.
    """
    m = matrices(model)
    rows = m.start.shape[1]
    scratch = _Scratch(*(aligned((n, LANES), f32) for n in (rows, rows, rows, rows, 28, 8, 8, 5)))
    columns = np.pad(voxels, (0, -len(voxels) % LANES), mode="edge").astype(np.int64)
    out = np.empty((10, len(columns)), f32)
    _fit(signal, columns, m, estimator.measured, estimator.predicted, scratch, out)
    out = out[:, : len(voxels)]
    with np.errstate(over="ignore"):
        out[6] = out[7] * np.exp(out[6])
    return out[:7], out[8], out[9] != 0
