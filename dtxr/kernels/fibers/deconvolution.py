"""Constrained spherical deconvolution (Tournier et al. 2007).

The cost is the squared misfit plus the squares of the ODF's negative amplitudes. Each round solves it for
the directions that are negative now, until those stay the same. Only the directions that changed are
added to the normal matrix, or taken from it. Symmetric matrices are packed: row i from its diagonal on.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.fibers.harmonics import basis, count_of, degrees, half_sphere
from dtxr.kernels.fibers.odf import Volumes, attenuation, multiply
from dtxr.kernels.jit import Array, aligned, f32, inline, inner, kernel

#: The weights of the two penalties are those of MRtrix3's dwi2fod, so that amplitudes mean the same in both.
_NEGATIVE, _NORM = 50.0, 2e-4
_MAX_ROUNDS = 50
#: The order of the first, unconstrained guess.
_FIRST_ORDER = 4


class Problem(NamedTuple):
    normal: Array  # packed, and scaled so that a negative amplitude has the weight 1
    constraints: Array  # (coefficients, directions)
    squares: Array  # (directions, packed): each constraint's part of the normal matrix


class _Scratch(NamedTuple):
    matrix: Array
    factor: Array  # upper Cholesky factor, as full rows with room to spare
    amplitudes: Array
    negative: Array
    changed: Array
    factors: Array
    counting: Array  # 0, 1, 2, …


@functools.cache
def _constraints(order: int) -> tuple[Array, Array]:
    rows = basis(half_sphere(max(304, 40 * order - 16)), order)
    i, j = np.triu_indices(count_of(order))
    return np.ascontiguousarray(rows.T, np.float32), np.ascontiguousarray(rows[:, i] * rows[:, j], np.float32)


@inline
def _add_rows(target: Array, rows: Array, first: int, which: Array, factors: Array, count: int) -> None:
    """Add multiples of some *rows*, from their column *first* on. Four at once spare most of the stores."""
    for k in range(0, count - 3, 4):
        a, b = rows[which[k], first:], rows[which[k + 1], first:]
        c, d = rows[which[k + 2], first:], rows[which[k + 3], first:]
        fa, fb, fc, fd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        for j in range(len(target)):
            target[j] += (fa * a[j] + fb * b[j]) + (fc * c[j] + fd * d[j])
    for k in range(count // 4 * 4, count):
        a, fa = rows[which[k], first:], factors[k]
        for j in range(len(target)):
            target[j] += fa * a[j]


@inner
def _minimise(side: Array, s: _Scratch, odf: Array) -> None:
    """Solve by Cholesky's method. The right-hand side rides along as one more column of the factor."""
    u, n, start = s.factor, len(odf), 0
    for i in range(n):
        own = u[i, i:n]
        for j in range(len(own)):
            own[j] = s.matrix[start + j]
        u[i, n], start = side[i], start + n - i
        for k in range(i):
            s.factors[k] = -u[k, i]
        first = i // 8 * 8  # whole vectors are quicker than a ragged start
        wide = u[i, first:]
        _add_rows(wide, u, first, s.counting, s.factors, i)
        scale = f32(1.0) / f32(math.sqrt(own[0]))
        for j in range(len(wide)):
            wide[j] = wide[j] * scale if j >= i - first else f32(0.0)
        odf[i] = u[i, n]
    for i in range(n - 1, -1, -1):
        value = odf[i] = odf[i] / u[i, i]
        for k in range(i):
            odf[k] -= u[k, i] * value


@inner
def _constrain(problem: Problem, odf: Array, s: _Scratch) -> bool:
    """Bring the normal matrix up to date with the ODF's negative directions. False if they are as before."""
    for d in range(len(s.amplitudes)):
        s.amplitudes[d] = 0.0
    _add_rows(s.amplitudes, problem.constraints, 0, s.counting, odf, len(odf))
    count = 0
    for d in range(len(s.amplitudes)):
        negative = s.amplitudes[d] < 0.0
        s.changed[count], s.factors[count] = d, 1.0 if negative else -1.0
        count += negative != s.negative[d]
        s.negative[d] = negative
    _add_rows(s.matrix, problem.squares, 0, s.changed, s.factors, count)
    return count > 0


@kernel
def _solve(problem: Problem, sides: Array, odfs: Array, s: _Scratch) -> None:
    """Each row of *odfs* holds a first guess, and gets the result."""
    for voxel in range(len(odfs)):
        odf = odfs[voxel]
        if not abs(odf[0]) < math.inf:
            continue
        for i in range(len(s.matrix)):
            s.matrix[i] = problem.normal[i]
        for d in range(len(s.negative)):
            s.negative[d] = False
        for turn in range(_MAX_ROUNDS):
            if not _constrain(problem, odf, s) and turn:
                break
            _minimise(sides[voxel], s, odf)


def deconvolve(
    signal: Array, volumes: Volumes, design: Array, response: Array, order: int, relative: bool
) -> Array:
    """*design* is the `basis` of the used directions. *response* has one zonal coefficient a degree: of the
    signal over S0 if *relative*, and otherwise of the signal itself.
    """
    degree, count = degrees(order), count_of(order)
    constraints, squares = _constraints(order)
    zonal = np.pad(response, (0, order))[degree // 2] / float(response[0])
    forward = design * zonal * np.sqrt(4 * np.pi / (2 * degree + 1))
    normal = forward.T @ forward
    normal += _NORM * normal[0, 0] * np.eye(count)
    low = count_of(min(order, _FIRST_ORDER))
    guess = np.pad(np.linalg.solve(normal[:low, :low], forward.T[:low]), ((0, count - low), (0, 0)))
    weight = (_NEGATIVE / len(squares)) ** 2 * len(squares) / 300

    samples = (attenuation(signal, volumes) if relative else signal[volumes.used]) / np.float32(response[0])
    odfs, sides = (multiply(matrix, samples).T.copy() for matrix in (guess, forward.T / weight))
    problem = Problem((normal / weight)[np.triu_indices(count)].astype(np.float32), constraints, squares)
    scratch = _Scratch(
        aligned((squares.shape[1],), np.float32),
        aligned((count, count // 8 * 8 + 8), np.float32),
        aligned((len(squares),), np.float32),
        np.zeros(len(squares), bool),
        np.zeros(len(squares), np.uint64),
        np.zeros(len(squares), np.float32),
        np.arange(count, dtype=np.uint64),
    )
    _solve(problem, sides, odfs, scratch)
    return odfs.T
