"""Small dense symmetric systems, in float64."""

import math

from dtxr.kernels.jit import Array, inner


@inner
def normal_matrix(design: Array, weights: Array, out: Array) -> None:
    """The lower triangle of XᵀWX."""
    n = design.shape[1]
    for i in range(n):
        for j in range(i + 1):
            out[i, j] = 0.0
    for k in range(len(design)):
        for i in range(n):
            factor = weights[k] * design[k, i]
            for j in range(i + 1):
                out[i, j] += factor * design[k, j]


@inner
def factorise(a: Array) -> bool:
    """Cholesky in place, in the lower triangle. Returns False if the matrix is singular."""
    for i in range(len(a)):
        for j in range(i + 1):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            if j < i:
                a[i, j] = total / a[j, j]
            elif total > 1e-14 * a[i, i]:
                a[i, i] = math.sqrt(total)
            else:
                return False
    return True


@inner
def substitute(a: Array, x: Array) -> None:
    """Solve with a factorised matrix; *x* holds the right-hand side, then the solution."""
    n = len(a)
    for i in range(n):
        for k in range(i):
            x[i] -= a[i, k] * x[k]
        x[i] /= a[i, i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            x[i] -= a[k, i] * x[k]
        x[i] /= a[i, i]


@inner
def copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]
