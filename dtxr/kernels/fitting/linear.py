"""Weighted least squares for many voxels at once, in float32.

The normal equations are two matrix products, and they are solved for the *correction* to the previous
solution, so rounding errors scale with the correction alone.
"""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.fitting.lanes import (
    PIVOT,
    Matrices,
    exp,
    log,
    matrices,
    new_rows,
    predicted,
    product,
    solve,
)
from dtxr.kernels.fitting.model import Estimator, Model
from dtxr.kernels.formulas import (
    PACK,
    ROW,
    anywhere,
    filled,
    formula,
    joined,
    maximum,
    minimum,
    run,
    single,
    where,
)
from dtxr.kernels.jit import LANES, Array, aligned, f32, kernel


class _Scratch(NamedTuple):
    in_a_row: Array  # by a pack's first voxel
    samples: Array  # those of several packs: a scan's rows lie far apart, and are best read in long runs
    ratio: Array  # S / peak, and its logarithm; both 0 for a sample that is not usable
    log: Array
    usable: Array  # 1 or 0
    weight: Array
    work: Array
    normal: Array
    x: Array
    step: Array


class _Samples(NamedTuple):
    """What a voxel's usable samples add up to."""

    peak: float
    number: float
    sum_b: float
    sum_bb: float


@formula
def _are_neighbours(voxels: Array, start: int) -> bool:
    return ~anywhere(voxels[run(start)] != voxels[start] + joined(range(PACK)))


@formula
def _fetch(signal: Array, k: int, voxels: Array, start: int, n: int, s: _Scratch) -> None:
    s.samples[k, n] = signal[k, voxels[start + n]]


@formula
def _fetch_pack(signal: Array, k: int, voxels: Array, start: int, n: int, s: _Scratch) -> None:
    s.samples[k, run(n)] = signal[k, run(voxels[start + n])]


@formula
def _no_samples() -> _Samples:
    return _Samples(*(filled(f32(start)) for start in (1e-30, 0, 0, 0)))


@formula
def _load(so_far: _Samples, k: int, start: int, m: Matrices, s: _Scratch) -> _Samples:
    value, b = s.samples[k, run(start)], m.design[k, 0] + m.design[k, 3] + m.design[k, 5]
    is_usable = (value > 0.0) & (value < np.inf)
    s.ratio[k, ROW], s.usable[k, ROW] = value, usable = where(is_usable, value, 0.0), single(is_usable)
    peak, number, sum_b, sum_bb = so_far
    return _Samples(maximum(value, peak), number + usable, sum_b + usable * b, sum_bb + usable * b * b)


@formula
def _count(found: _Samples, volumes: int) -> tuple[float, bool]:
    """The number of usable samples, and whether a voxel that can be fitted lacks any.

    Samples on one shell, as where the background's b0 is zero, are as good as none.
    """
    is_spread = found.sum_b * found.sum_b < 0.9999 * found.number * found.sum_bb
    return where(is_spread, found.number, 0.0), anywhere(is_spread & (found.number < volumes))


@formula
def _take_log(s: _Scratch, k: int, peak: float) -> None:
    s.ratio[k, ROW] = ratio = s.ratio[k, ROW] * (1.0 / peak)
    s.log[k, ROW] = log(maximum(ratio, 1e-37)) * s.usable[k, ROW]


@formula
def _solution(s: _Scratch) -> tuple[float, ...]:
    return tuple(s.x[i, ROW] for i in range(7))


@formula
def _predict(top: float, m: Matrices, s: _Scratch, k: int, x: Any) -> float:
    """Returns the highest prediction so far."""
    s.work[k, ROW] = expected = predicted(m, k, x)
    return where(s.usable[k, ROW] > 0.0, maximum(expected, top), top)


@formula
def _weight(s: _Scratch, k: int, is_even: bool) -> float:
    ratio = where(is_even, 1.0, maximum(s.ratio[k, ROW], 2e-9))  # no square may be denormal
    return ratio * ratio


@formula
def _predicted_weight(s: _Scratch, k: int, top: float) -> float:
    return exp(2.0 * minimum(s.work[k, ROW] - top, 0.0))


@formula
def _weigh(s: _Scratch, k: int, weight: float) -> None:
    s.weight[k, ROW] = weight = s.usable[k, ROW] * weight
    s.work[k, ROW] = weight * (s.log[k, ROW] - s.work[k, ROW])


@formula
def _correct(m: Matrices, s: _Scratch, x: Any, doubt: Any, count: float, is_even: bool) -> tuple[Any, Any]:
    """The solution after this pass, and the voxels in doubt."""
    step, is_doubtful = solve(s.normal, s.step, lambda i, entry: where(is_even, m.floor[i], PIVOT * entry))
    # Complete voxels must come out the same whoever shares their pack.
    is_wanted = where(is_even, count < m.design.shape[0], True)
    doubt |= is_wanted & is_doubtful
    return tuple(where(is_wanted & ~doubt, a + b, a) for a, b in zip(x, step, strict=True)), doubt


@formula
def _put(out: Array, start: int, values: Any) -> None:
    for row, value in enumerate(values):
        out[row, run(start)] = value


@kernel
def _fit(
    signal: Array, voxels: Array, m: Matrices, by_measured: int, by_predicted: int, s: _Scratch, out: Array
) -> None:
    volumes = len(signal)
    for start in range(0, len(voxels), PACK):
        if start % LANES == 0:
            for n in range(0, LANES, PACK):
                s.in_a_row[n] = _are_neighbours(voxels, start + n)
            for k in range(volumes):
                for n in range(0, LANES, PACK):
                    if s.in_a_row[n]:
                        _fetch_pack(signal, k, voxels, start, n, s)
                    else:
                        for each in range(n, n + PACK):
                            _fetch(signal, k, voxels, start, each, s)
        found = _no_samples()
        for k in range(volumes):
            found = _load(found, k, start % LANES, m, s)
        count, is_incomplete = _count(found, volumes)
        for k in range(volumes):
            _take_log(s, k, found.peak)
        product(m.start, s.log, s.x)
        x, doubt = _solution(s), filled(False)
        for turn in range(0 if is_incomplete else 1, 1 + by_measured + by_predicted):
            # Turn 0 weighs evenly; the next go by the measured signal², and the rest by the predicted.
            top = filled(f32(-np.inf))
            for k in range(volumes):
                top = _predict(top, m, s, k, x)
            for k in range(volumes):
                _weigh(s, k, _predicted_weight(s, k, top) if turn > by_measured else _weight(s, k, turn == 0))
            product(m.products, s.weight, s.normal)
            product(m.transposed, s.work, s.step)
            x, doubt = _correct(m, s, x, doubt, count, turn == 0)
        _put(out, start, (*x, found.peak, count, doubt))


def fit(signal: Array, voxels: Array, model: Model, estimator: Estimator) -> tuple[Array, Array, Array]:
    """Fit the given columns of *signal* (volumes, all voxels).

    Returns the tensor (in units of 1 / b_max) and S0 as (7, n), the number of usable samples, and which
    voxels are too ill-conditioned for float32 and must be done again.
    """
    m = matrices(model)
    rows = map(new_rows, [len(signal)] * 5 + [len(m.products), 8, 8])
    scratch = _Scratch(np.zeros(LANES, bool), aligned((len(signal), LANES + PACK), f32), *rows)
    columns = np.pad(voxels, (0, -len(voxels) % LANES), mode="edge").astype(np.int64)
    out = np.empty((10, len(columns)), f32)
    _fit(signal, columns, m, estimator.measured, estimator.predicted, scratch, out)
    out = out[:, : len(voxels)]
    with np.errstate(over="ignore"):
        out[6] = out[7] * np.exp(out[6])
    return out[:7], out[8], out[9] != 0
