"""Least squares on the signal itself, for many voxels at once."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.fitting.lanes import Matrices, exp, product, solve
from dtxr.kernels.jit import LANES, Array, aligned, f32, inner, kernel

#: The rows of a search's state: the solution, the step to try, its cost, and 1 while it goes on.
_X, _STEP, _COST, _LIVE, _ROWS = 0, 7, 14, 15, 16


class _Scratch(NamedTuple):
    trial: Array
    weight: Array
    work: Array
    error: Array
    normal: Array
    step: Array
    lane: Array  # rows: cost, taken, doubt, and one spare


@inner
def _evaluate(signal: Array, trust: Array, state: Array, start: int, m: Matrices, s: _Scratch) -> None:
    """The cost at the trial point, and the Gauss–Newton step from there."""
    cost, doubt = s.lane[0], s.lane[2]
    for i in range(7):
        trial, x, step = s.trial[i], state[_X + i, start:], state[_STEP + i, start:]
        for lane in range(LANES):
            trial[lane] = x[lane] + step[lane]
    product(m.design, s.trial, s.work)
    for lane in range(LANES):
        cost[lane], doubt[lane] = 0, 0
    for k in range(len(signal)):
        measured, trusted = signal[k, start:], trust[k, start:]
        work, weight, error = s.work[k], s.weight[k], s.error[k]
        for lane in range(LANES):
            work[lane] = exp(work[lane] if work[lane] < f32(15) else f32(15))
            error[lane] = measured[lane] - work[lane]
        for lane in range(LANES):
            cost[lane] += trusted[lane] * error[lane] * error[lane]
        for lane in range(LANES):
            weight[lane] = trusted[lane] * work[lane] * work[lane] + f32(1e-20)
            work[lane] *= trusted[lane] * error[lane]
    product(m.products, s.weight, s.normal)
    product(m.transposed, s.work, s.step)
    solve(s.normal, s.step, m.floor, f32(1e-6), s.lane[3], doubt)


@inner
def _advance(state: Array, residual: Array, start: int, tolerance: float, s: _Scratch) -> bool:
    """Take the trial where it is no worse; elsewhere halve the step. Returns whether any search goes on."""
    cost, taken, doubt, size = s.lane[0], s.lane[1], s.lane[2], s.lane[3]
    best, live = state[_COST, start:], state[_LIVE, start:]
    for lane in range(LANES):
        taken[lane] = live[lane] if cost[lane] <= best[lane] * f32(1.0001) + f32(1e-10) else f32(0)
        best[lane], size[lane] = cost[lane] if taken[lane] else best[lane], 0
    for k in range(len(residual)):
        kept, error = residual[k, start:], s.error[k]
        for lane in range(LANES):
            kept[lane] = error[lane] if taken[lane] else kept[lane]
    for i in range(7):
        x, step, new = state[_X + i, start:], state[_STEP + i, start:], s.step[i]
        for lane in range(LANES):
            x[lane] += step[lane] if taken[lane] else f32(0)
        for lane in range(LANES):
            step[lane] = (f32(0) if doubt[lane] else new[lane]) if taken[lane] else f32(0.5) * step[lane]
            size[lane] += abs(step[lane])
    going = 0
    for lane in range(LANES):
        live[lane] = live[lane] if size[lane] > tolerance else f32(0)
        going += live[lane] > 0
    return going > 0


@kernel
def _search(
    signal: Array, trust: Array, state: Array, residual: Array, tolerance: float, m: Matrices, s: _Scratch
) -> None:
    for start in range(0, signal.shape[1], LANES):
        for _ in range(6):
            _evaluate(signal, trust, state, start, m, s)
            if not _advance(state, residual, start, tolerance, s):
                break


def minimise(
    signal: Array, trust: Array, x: Array, m: Matrices, tolerance: float = 1e-4
) -> tuple[Array, Array]:
    """Gauss–Newton with step halving from *x* (7, n). Returns the solution and its residuals.

    *signal* (volumes, n) is over its peak, and *trust* is each sample's weight in the squared error.
    After every few steps the voxels that have not converged are packed together again.
    """
    state, residual = np.zeros((_ROWS, x.shape[1]), f32), np.zeros_like(signal)
    state[:7], state[_COST], state[_LIVE] = x, np.inf, 1
    rows = m.start.shape[1]
    scratch = _Scratch(*(aligned((n, LANES), f32) for n in (8, rows, rows, rows, 28, 8, 4)))
    for _ in range(10):
        live = np.flatnonzero(state[_LIVE])
        if not len(live):
            break
        columns = np.pad(live, (0, -len(live) % LANES), mode="edge")
        packed = [array.take(columns, axis=1) for array in (signal, trust, state, residual)]
        _search(packed[0], packed[1], packed[2], packed[3], f32(tolerance), m, scratch)
        state[:, live], residual[:, live] = packed[2][:, : len(live)], packed[3][:, : len(live)]
    return state[:7], residual
