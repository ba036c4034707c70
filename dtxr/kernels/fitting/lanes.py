"""Weighted least squares for `LANES` voxels at a time, in float32.

Every inner loop runs across voxels. The normal equations are two matrix products, and they are solved
for the *correction* to the previous solution, so rounding errors scale with the correction alone.
"""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.fitting.model import Estimator, Model
from dtxr.kernels.jit import LANES, Array, inline, inner, kernel

f32, i32 = np.float32, np.int32

#: A pivot below this share of its diagonal costs too many of float32's digits.
_PIVOT = f32(1e-3)
_LOWER = np.tril_indices(7)


class _Matrices(NamedTuple):
    """The constant factors, padded with zeros to the multiples of four that `_product` takes."""

    design: Array
    transposed: Array
    start: Array
    products: Array  # XᵢXⱼ for the lower triangle, row by row
    floor: Array  # the least pivots with which a voxel that lost samples counts as well determined


class _Scratch(NamedTuple):
    log: Array  # ln(S / peak)
    usable: Array  # 1 or 0
    weight: Array
    work: Array
    normal: Array
    x: Array
    step: Array
    lane: Array  # rows: peak, usable samples, doubt, and one spare


@inline
def _log(x: float) -> float:
    """ln x for a normal positive float32, in operations that vectorise."""
    bits = i32(f32(x).view(i32) - i32(0x3F3504F3))  # split at √½, so that the mantissa is near 1
    mantissa = i32((bits & i32(0x7FFFFF)) + i32(0x3F3504F3)).view(f32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    q = s * s
    series = f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * (f32(2 / 7) + q * f32(2 / 9))))
    return f32(i32(bits >> i32(23))) * f32(0.6931471805599453) + s * series  # type: ignore[return-value]


@inline
def _exp(x: float) -> float:
    """eˣ for x ≤ 0, to 4e-6, and never so small that products become denormal."""
    power = (x if x > f32(-40) else f32(-40)) * f32(1.4426950408889634)
    whole = np.rint(power)
    r = (power - whole) * f32(0.6931471805599453)
    series = f32(1) + r * (
        f32(1) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * f32(1 / 120))))
    )
    return series * i32((i32(whole) + i32(127)) << i32(23)).view(f32)  # type: ignore[no-any-return]


@inner
def _product(matrix: Array, rows: Array, out: Array) -> None:
    """out = matrix · rows"""
    for i in range(matrix.shape[0]):
        target = out[i]
        for lane in range(LANES):
            target[lane] = 0
        for k in range(0, matrix.shape[1], 4):
            a, b, c, d = matrix[i, k], matrix[i, k + 1], matrix[i, k + 2], matrix[i, k + 3]
            p, q, r, s = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
            for lane in range(LANES):
                target[lane] = target[lane] + a * p[lane] + b * q[lane] + c * r[lane] + d * s[lane]


@inner
def _subtract_product(target: Array, a: Array, b: Array) -> None:
    for lane in range(LANES):
        target[lane] -= a[lane] * b[lane]


@inner
def _multiply(target: Array, a: Array) -> None:
    for lane in range(LANES):
        target[lane] *= a[lane]


@inner
def _solve(normal: Array, x: Array, floor: Array, absolute: bool, least: Array, doubt: Array) -> None:
    """Cholesky, in place, leaving the solution in *x*. Raises *doubt* where a pivot is small."""
    for i in range(7):
        first = i * (i + 1) // 2
        pivot = normal[first + i]
        for lane in range(LANES):
            least[lane] = floor[i] if absolute else _PIVOT * pivot[lane]
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for k in range(j):
                _subtract_product(normal[first + j], normal[first + k], normal[other + k])
            if j < i:
                _multiply(normal[first + j], normal[other + j])
        for lane in range(LANES):
            doubt[lane] = doubt[lane] if pivot[lane] > least[lane] else f32(1)
            pivot[lane] = f32(1) / np.sqrt(pivot[lane])
        for k in range(i):
            _subtract_product(x[i], normal[first + k], x[k])
        _multiply(x[i], pivot)
    for i in range(6, -1, -1):
        for k in range(i + 1, 7):
            _subtract_product(x[i], normal[k * (k + 1) // 2 + i], x[k])
        _multiply(x[i], normal[i * (i + 1) // 2 + i])


@inner
def _gather(signal: Array, voxels: Array, s: _Scratch) -> bool:
    """Load the voxels' log signal. Returns whether any of them has an unusable sample."""
    peak, count, doubt = s.lane[0], s.lane[1], s.lane[2]
    for lane in range(LANES):
        peak[lane], count[lane], doubt[lane] = 1e-30, 0, 0
    for k in range(len(signal)):
        source, log, usable = signal[k], s.log[k], s.usable[k]
        for lane in range(LANES):
            log[lane] = source[voxels[lane]]
        for lane in range(LANES):
            good = (log[lane] > f32(0)) & (log[lane] < f32(np.inf))
            usable[lane] = f32(1) if good else f32(0)
            count[lane] += usable[lane]
        for lane in range(LANES):
            peak[lane] = log[lane] if (usable[lane] > f32(0)) & (log[lane] > peak[lane]) else peak[lane]
    for k in range(len(signal)):
        log, usable = s.log[k], s.usable[k]
        for lane in range(LANES):
            ratio = log[lane] / peak[lane]
            log[lane] = _log(ratio if ratio > f32(1e-37) else f32(1e-37)) * usable[lane]
    incomplete = 0
    for lane in range(LANES):
        incomplete += count[lane] < len(signal)
    return incomplete > 0


@inner
def _correct(m: _Matrices, s: _Scratch, volumes: int, weighting: int) -> None:
    """One pass. Weighting 0 is even, over the usable samples; 1 is by measured and 2 by predicted signal²."""
    count, doubt, top = s.lane[1], s.lane[2], s.lane[3]
    _product(m.design, s.x, s.work)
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
            weight[lane] = usable[lane] * _exp(power * below if below < f32(0) else f32(0))
        for lane in range(LANES):
            work[lane] = weight[lane] * (log[lane] - work[lane])
    _product(m.products, s.weight, s.normal)
    _product(m.transposed, s.work, s.step)
    _solve(s.normal, s.step, m.floor, weighting == 0, top, doubt)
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
    signal: Array, voxels: Array, m: _Matrices, measured: int, predicted: int, s: _Scratch, out: Array
) -> None:
    for start in range(0, len(voxels), LANES):
        incomplete = _gather(signal, voxels[start:], s)
        _product(m.start, s.log, s.x)
        for turn in range(0 if incomplete else 1, 1 + measured + predicted):
            _correct(m, s, len(signal), 0 if turn == 0 else 1 if turn <= measured else 2)
        for i in range(10):
            source, target = s.x[i] if i < 7 else s.lane[i - 7], out[i, start:]
            for lane in range(LANES):
                target[lane] = source[lane]


def _padded(matrix: Array) -> Array:
    return np.ascontiguousarray(np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % 4)]), f32)


def fit(signal: Array, voxels: Array, model: Model, estimator: Estimator) -> tuple[Array, Array, Array]:
    """Fit the given columns of *signal* (volumes, all voxels).

    Returns the tensor (in units of 1 / b_max) and S0 as (7, n), the number of usable samples, and which
    voxels are too ill-conditioned for float32 and must be done again.
    """
    x = model.design
    matrices = _Matrices(
        _padded(x),
        _padded(x.T),
        _padded(model.start),
        _padded((x[:, _LOWER[0]] * x[:, _LOWER[1]]).T),
        (_PIVOT * (x**2).sum(axis=0)).astype(f32),
    )
    rows = matrices.start.shape[1]
    scratch = _Scratch(*(np.zeros((n, LANES), f32) for n in (rows, rows, rows, rows, 28, 8, 7, 4)))
    padded = np.pad(voxels, (0, -len(voxels) % LANES), mode="edge").astype(np.uint64)
    out = np.empty((10, len(padded)), f32)
    _fit(signal, padded, matrices, estimator.measured, estimator.predicted, scratch, out)
    out = out[:, : len(voxels)]
    with np.errstate(over="ignore"):
        out[6] = out[7] * np.exp(out[6])
    return out[:7], out[8], out[9] != 0
