"""Where a fit starts: the one, two or three of a fixed set of fibres that explain most of the signal."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import adjugate, apply, determinant, dot
from dtxr.kernels.fibers.harmonics import half_sphere
from dtxr.kernels.jit import Array, i64, inline, inner

#: About 18° apart, well within the reach of a fit.
_CANDIDATES = 64


class Dictionary(NamedTuple):
    directions: Array
    atoms: Array  # (volume, candidate): each one's signal less its mean in each shell, at length 1
    lengths: Array  # which they had before
    gram: Array


def dictionary(bvals: Array, bvecs: Array, shells: Array, along: float, across: float) -> Dictionary:
    directions = half_sphere(_CANDIDATES)
    cosines = np.einsum("vi,ci->vc", bvecs, directions)
    atoms = np.exp(-bvals[:, None] * (across + (along - across) * cosines**2))
    for shell in np.unique(shells):
        atoms[shells == shell] -= atoms[shells == shell].mean(axis=0)
    lengths = np.linalg.norm(atoms, axis=0).clip(1e-12)
    atoms /= lengths
    return Dictionary(directions, atoms, lengths, np.einsum("vc,vd->cd", atoms, atoms))


@inline
def _explained(gram: Array, p: Array, i: int, j: int, k: int) -> tuple[float, tuple[float, float, float]]:
    """The squares that three atoms explain, and their coefficients. An index of −1 stands for none."""
    ij, ik, jk = gram[i, j] if j >= 0 else 0.0, gram[i, k] if k >= 0 else 0.0, gram[j, k] if k >= 0 else 0.0
    matrix, target = (1.0, ij, ik, 1.0, jk, 1.0), (p[i], p[j] if j >= 0 else 0.0, p[k] if k >= 0 else 0.0)
    volume, c = determinant(matrix), apply(adjugate(matrix), target)
    if volume < 1e-3 or min(c[0], c[1], c[2]) < 0.0:
        return -1.0, (0.0, 0.0, 0.0)
    return dot(c, target) / volume, (c[0] / volume, c[1] / volume, c[2] / volume)


@inner
def _best_beside(gram: Array, p: Array, j: int, k: int) -> tuple[float, int]:
    most, best = -2.0, 0
    for i in range(len(p)):
        found = _explained(gram, p, i, j, k)[0]
        if found > most:
            most, best = found, i
    return most, best


@inner
def pursue(gram: Array, p: Array, count: int) -> tuple[tuple[int, int, int], tuple[float, float, float]]:
    """*count* atoms and their coefficients, from the signal's projections *p* on all of them.

    Every pair is tried, because the best single fibre lies between two that cross.
    """
    none = i64(-1)
    most, i = _best_beside(gram, p, none, none)
    j = k = none
    if count > 1:
        most = -2.0
        for other in range(len(p)):
            if p[other] > 0.0 or other == 0:
                found, beside = _best_beside(gram, p, other, none)
                if found > most:
                    most, i, j = found, beside, other
    if count > 2:
        for _ in range(4):
            i, j, k = _best_beside(gram, p, i, j)[1], i, j
    return (i, j, k), _explained(gram, p, i, j, k)[1]
