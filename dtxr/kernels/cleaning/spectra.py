"""All eigenvalues of many symmetric matrices, and only their leading eigenvectors.

Denoising keeps a few components of each patch, and LAPACK's drivers spend most of their time on the others.
The steps are the classical ones (Golub and Van Loan, chapter 8): Householder's reflections make a matrix
tridiagonal, the QL method gives its eigenvalues, and inverse iteration the vectors that are asked for.
"""

import math

import numpy as np

from dtxr.kernels.jit import Array, inline, inner, kernel, u64

#: Each matrix is scaled to a trace of 1, so this is the size of its rounding errors.
_ROUNDING = 2.0**-53
#: Of the QL method for one eigenvalue, which usually takes two.
_MOST_SWEEPS = 60
#: Of inverse iteration. With an eigenvalue that is exact but for rounding, each gains some twelve digits.
_STEPS = 2


class Spectra:
    """Of positive semidefinite *matrices* (matrix, n, n). No result depends on the other matrices."""

    def __init__(self, matrices: Array) -> None:
        count, n, _ = matrices.shape
        if matrices.shape[2] != n or not n:
            raise ValueError(f"Matrices of shape {matrices.shape[1:]} have no eigenvalues.")
        traces = np.trace(matrices, axis1=1, axis2=2)[:, None]
        self._mirrors = np.divide(matrices, np.where(traces > 0, traces, 1)[:, None], dtype=float, order="C")
        self._bands, values = np.zeros((count, 2, n)), np.empty((count, n))
        _decompose(self._mirrors, self._bands, np.empty(n), values)
        self._scaled = np.ascontiguousarray(np.sort(values)[:, ::-1])
        #: (matrix, n), descending.
        self.values: Array = self._scaled * traces

    def leading(self, counts: Array) -> Array:
        """The first *counts* eigenvectors of each matrix, as the rows of (matrix, n, n). The rest are 0."""
        (count, n), vectors = self.values.shape, np.zeros_like(self._mirrors)
        counts = np.broadcast_to(counts, count).clip(0, n).astype(np.intp)
        _vectors(self._mirrors, self._bands, self._scaled, counts, np.empty((n, 5)), vectors)
        return vectors


@kernel
def _decompose(matrices: Array, bands: Array, work: Array, values: Array) -> None:
    for m in range(len(matrices)):
        _tridiagonalise(matrices[m], bands[m, 0], bands[m, 1], work)
        for i in range(len(work)):
            values[m, i], work[i] = bands[m, 0, i], bands[m, 1, i] * bands[m, 1, i]
        _eigenvalues(values[m], work)


@inline
def _dot(a: Array, b: Array, count: int) -> float:
    """In two sums, which do not wait for each other."""
    even, odd = a[count - 1] * b[count - 1] if count % 2 else 0.0, 0.0
    for i in range(count // 2):
        even += a[u64(2 * i)] * b[u64(2 * i)]
        odd += a[u64(2 * i + 1)] * b[u64(2 * i + 1)]
    return even + odd


@inner
def _tridiagonalise(a: Array, diagonal: Array, beside: Array, p: Array) -> None:
    """From the last row up. The first k values of row k become the v of its reflection I − v·vᵀ."""
    for k in range(len(a) - 1, 0, -1):
        v = a[k]
        diagonal[k], squared = v[k], _dot(v, v, k)
        length = math.copysign(math.sqrt(squared), v[k - 1])
        scale = 1 / math.sqrt(squared + length * v[k - 1]) if squared > _ROUNDING**4 else 0.0
        beside[k - 1] = -length
        v[k - 1] += length
        for i in range(k):
            v[i] *= scale
            p[i] = 0
        for j in range(0, k, 2):  # two rows a pass
            row, other, first, second = a[j], a[j + 1], v[j], v[j + 1] if j + 1 < k else 0.0
            for i in range(k):
                p[i] += first * row[i] + second * other[i]
        half = 0.5 * _dot(p, v, k)
        for i in range(k):
            p[i] -= half * v[i]
        for j in range(k):
            row, first, second = a[j], v[j], p[j]
            for i in range(k):
                row[i] -= first * p[i] + second * v[i]
    diagonal[0] = a[0, 0]


@inner
def _eigenvalues(d: Array, squares: Array) -> None:
    """In place of the diagonal *d*: QL without roots, by Pal, Walker and Kahan (Parlett 1980, 8.15).

    *squares* are those of the values beside the diagonal, and end with a 0.
    """
    for top in range(len(d) - 1):
        for _ in range(_MOST_SWEEPS):
            end = top
            while squares[u64(end)] > _ROUNDING**2:
                end += 1
            if end == top:
                break
            root = math.sqrt(squares[top])
            gap = (d[top + 1] - d[top]) / (2 * root)
            shift = d[top] - root / (gap + math.copysign(math.sqrt(gap * gap + 1), gap))
            c, s, gamma = 1.0, 0.0, d[end] - shift
            p = gamma * gamma
            for below in range(end, top, -1):
                square, alpha = squares[u64(below - 1)], d[u64(below - 1)]
                r, old_c, old_gamma = p + square, c, gamma
                squares[u64(below)] = s * r
                c, s = p / r, square / r
                gamma = c * (alpha - shift) - s * old_gamma
                d[u64(below)] = old_gamma + (alpha - gamma)
                p = gamma * gamma * (r / p) if p > _ROUNDING**8 else old_c * square
            squares[top], d[top] = s * p, shift + gamma


@kernel
def _vectors(mirrors: Array, bands: Array, values: Array, counts: Array, lu: Array, out: Array) -> None:
    n = values.shape[1]
    for m in range(len(out)):
        seed = 1
        for j in range(counts[m]):
            x = out[m, j]
            _factorise(bands[m, 0], bands[m, 1], values[m, j], lu)
            for i in range(n):  # a start without any pattern, to which no eigenvector is orthogonal
                seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
                x[i] = seed / 2.0**30 - 1
            for _ in range(_STEPS):
                _solve(lu, x)
                for earlier in range(j):  # equal eigenvalues would give one vector twice
                    _take_out(out[m, earlier], x, n)
                scale = 1 / math.sqrt(_dot(x, x, n))
                for i in range(n):
                    x[i] *= scale
        for k in range(1, n):
            for j in range(counts[m]):
                _take_out(mirrors[m, k], out[m, j], k)


@inner
def _take_out(v: Array, x: Array, count: int) -> None:
    """x − v·vᵀ·x, in the first *count* values."""
    share = _dot(v, x, count)
    for i in range(count):
        x[i] -= share * v[i]


@inline
def _factorise(diagonal: Array, beside: Array, shift: float, lu: Array) -> None:
    """Gauss's elimination with pivoting, of the tridiagonal matrix less *shift*.

    A row of *lu* has the inverse of the pivot, the two values after it, the multiplier, and 1 for a swap.
    """
    n, a, b = len(diagonal), diagonal[0] - shift, beside[0]
    for i in range(n):
        c, d, e = beside[i], 0.0, 0.0
        if i + 1 < n:
            d, e = diagonal[i + 1] - shift, beside[i + 1]
        swap = abs(c) > abs(a)
        a, b, after, c, d, e = (c, d, e, a, b, 0.0) if swap else (a, b, 0.0, c, d, e)
        inverse = 1 / math.copysign(max(abs(a), _ROUNDING), a)
        factor = c * inverse
        lu[i, 0], lu[i, 1], lu[i, 2], lu[i, 3], lu[i, 4] = inverse, b, after, factor, swap
        a, b = d - factor * b, e - factor * after


@inline
def _solve(lu: Array, x: Array) -> None:
    carried = x[0]
    for i in range(len(x) - 1):
        own, other = (x[i + 1], carried) if lu[i, 4] else (carried, x[i + 1])
        x[i], carried = own, other - lu[i, 3] * own
    x[len(x) - 1], near, far = carried, 0.0, 0.0
    for i in range(len(x) - 1, -1, -1):
        near, far = (x[i] - lu[i, 2] * far - lu[i, 1] * near) * lu[i, 0], near
        x[i] = near
