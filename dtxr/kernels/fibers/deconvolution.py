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


@functools.cache
def _constraints(order: int) -> tuple[Array, Array]:
    rows = basis(half_sphere(max(304, 40 * order - 16)), order)
    i, j = np.triu_indices(count_of(order))
    return np.ascontiguousarray(rows.T, np.float32), np.ascontiguousarray(rows[:, i] * rows[:, j], np.float32)


@inline
def _add(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inner
def _factorise(packed: Array, u: Array) -> None:
    n, start = len(u), 0
    for i in range(n):
        own = u[i, i:n]
        for j in range(len(own)):
            own[j] = packed[start + j]
        start += n - i
        # Whole vectors are quicker than a ragged end, and what lands outside the triangle is never read.
        first = i // 8 * 8
        wide = u[i, first:]
        for k in range(0, i - 3, 4):
            a, b, c, d = u[k, first:], u[k + 1, first:], u[k + 2, first:], u[k + 3, first:]
            fa, fb, fc, fd = u[k, i], u[k + 1, i], u[k + 2, i], u[k + 3, i]
            for j in range(len(wide)):
                wide[j] -= (fa * a[j] + fb * b[j]) + (fc * c[j] + fd * d[j])
        for k in range(i // 4 * 4, i):
            _add(wide, -u[k, i], u[k, first:])
        scale = f32(1.0) / f32(math.sqrt(own[0]))
        for j in range(len(wide)):
            wide[j] *= scale
        for j in range(i - first):
            wide[j] = 0.0


@inner
def _substitute(u: Array, x: Array) -> None:
    for i in range(len(x)):
        x[i] /= u[i, i]
        _add(x[i + 1 :], -x[i], u[i, i + 1 :])
    for i in range(len(x) - 1, -1, -1):
        total = x[i]
        for j in range(i + 1, len(x)):
            total -= u[i, j] * x[j]
        x[i] = total / u[i, i]


@inner
def _constrain(problem: Problem, odf: Array, s: _Scratch) -> bool:
    """Bring the normal matrix up to date with the ODF's negative directions. False if they are as before."""
    for d in range(len(s.amplitudes)):
        s.amplitudes[d] = 0.0
    for k in range(len(odf)):
        _add(s.amplitudes, odf[k], problem.constraints[k])
    changed = False
    for d in range(len(s.amplitudes)):
        if (s.amplitudes[d] < 0.0) != s.negative[d]:
            s.negative[d], changed = not s.negative[d], True
            _add(s.matrix, f32(1.0 if s.negative[d] else -1.0), problem.squares[d])
    return changed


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
            _factorise(s.matrix, s.factor)
            for i in range(len(odf)):
                odf[i] = sides[voxel, i]
            _substitute(s.factor, odf)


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
        aligned((count, -(-count // 8) * 8), np.float32),
        aligned((len(squares),), np.float32),
        np.zeros(len(squares), bool),
    )
    _solve(problem, sides, odfs, scratch)
    return odfs.T
