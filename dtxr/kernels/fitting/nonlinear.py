"""Least squares on the signal itself, for many voxels at once."""

from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.fitting.lanes import Matrices, exp, new_rows, predicted, product, solve
from dtxr.kernels.formulas import PACK, ROW, anywhere, filled, formula, minimum, run, where
from dtxr.kernels.jit import Array, f32, kernel

#: The rows of a search's state: the solution, the step to try, its cost, and 1 while it goes on.
_X, _STEP, _COST, _LIVE, _ROWS = 0, 7, 14, 15, 16


class _Scratch(NamedTuple):
    weight: Array
    work: Array
    error: Array
    normal: Array
    step: Array


@formula
def _trial(state: Array, start: int) -> tuple[float, ...]:
    return tuple(state[_X + i, run(start)] + state[_STEP + i, run(start)] for i in range(7))


@formula
def _evaluate(
    cost: float, signal: Array, trust: Array, k: int, start: int, trial: Any, m: Matrices, s: _Scratch
) -> float:
    """Add sample *k* to the cost at the trial point, and note its part in the Gauss–Newton step."""
    expected, trusted = exp(minimum(predicted(m, k, trial), 15.0)), trust[k, run(start)]
    s.error[k, ROW] = error = signal[k, run(start)] - expected
    s.weight[k, ROW], s.work[k, ROW] = trusted * expected * expected + 1e-20, expected * (trusted * error)
    return cost + trusted * error * error


@formula
def _advance(
    state: Array, start: int, trial: Any, cost: float, tolerance: float, s: _Scratch
) -> tuple[Any, bool]:
    """Take the trial where it is no worse; elsewhere halve the step.

    Returns where it was taken, and whether any search goes on.
    """
    here, size = run(start), 0.0
    new, doubt = solve(s.normal, s.step, lambda i, entry: 1e-6 * entry)
    best, is_live = state[_COST, here], state[_LIVE, here] > 0.0
    is_taken = is_live & (cost <= best * 1.0001 + 1e-10)
    for i in range(7):
        step = where(is_taken, where(doubt, 0.0, new[i]), 0.5 * state[_STEP + i, here])
        state[_X + i, here], state[_STEP + i, here] = where(is_taken, trial[i], state[_X + i, here]), step
        size += abs(step)
    is_live &= size > tolerance
    state[_COST, here], state[_LIVE, here] = where(is_taken, cost, best), is_live
    return is_taken, anywhere(is_live)


@formula
def _keep(residual: Array, k: int, start: int, is_taken: Any, s: _Scratch) -> None:
    residual[k, run(start)] = where(is_taken, s.error[k, ROW], residual[k, run(start)])


@kernel
def _search(
    signal: Array, trust: Array, state: Array, residual: Array, tolerance: float, m: Matrices, s: _Scratch
) -> None:
    for start in range(0, signal.shape[1], PACK):
        for _ in range(6):
            trial, cost = _trial(state, start), filled(f32(0))
            for k in range(len(signal)):
                cost = _evaluate(cost, signal, trust, k, start, trial, m, s)
            product(m.products, s.weight, s.normal)
            product(m.transposed, s.work, s.step)
            is_taken, goes_on = _advance(state, start, trial, cost, tolerance, s)
            for k in range(len(signal)):
                _keep(residual, k, start, is_taken, s)
            if not goes_on:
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
    scratch = _Scratch(*map(new_rows, [len(signal)] * 3 + [len(m.products), 8]))
    for _ in range(10):
        live = np.flatnonzero(state[_LIVE])
        if not len(live):
            break
        columns = np.pad(live, (0, -len(live) % PACK), mode="edge")
        packed = [array.take(columns, axis=1) for array in (signal, trust, state, residual)]
        _search(packed[0], packed[1], packed[2], packed[3], f32(tolerance), m, scratch)
        state[:, live], residual[:, live] = packed[2][:, : len(live)], packed[3][:, : len(live)]
    return state[:7], residual
