"""RESTORE (Chang et al. 2005): find the outliers with a robust fit, and fit again without them."""

import numpy as np

from dtxr.kernels.fitting.lanes import Matrices
from dtxr.kernels.fitting.nonlinear import minimise
from dtxr.kernels.fitting.voxel import is_determined
from dtxr.kernels.jit import Array, f32, kernel


def _median(rows: Array, count: Array) -> Array:
    """Of the *count* values in each row that are not NaN."""
    ordered, index = np.sort(rows, axis=1), np.arange(len(rows))
    return np.asarray((ordered[index, (count - 1) // 2] + ordered[index, count // 2]) / 2)


def _noise(residual: Array, usable: Array) -> Array:
    """The noise level that the residuals' median absolute deviation implies."""
    rows, count = np.where(usable, residual, f32(np.nan)).T.copy(), usable.sum(axis=0)
    deviation = _median(np.abs(rows - _median(rows, count)[:, None]), count)
    return np.maximum(1.4826 * np.sqrt(count / np.maximum(count - 7, 1)) * deviation, 1e-5).astype(f32)


@kernel
def _reject(design: Array, excess: Array, trust: Array, normal: Array) -> None:
    """Distrust the samples with an *excess* over 1, but for those that the fit cannot do without."""
    for n in range(len(trust)):
        for k in range(len(design)):
            trust[n, k] *= excess[n, k] <= 1.0
        if is_determined(design, trust[n], normal):
            continue
        for k in range(len(design)):
            trust[n, k] += excess[n, k] > 1.0
        while True:  # one at a time, the worst first
            worst = 0
            for k in range(len(design)):
                worst = k if excess[n, k] > excess[n, worst] else worst
            if not excess[n, worst] > 1.0:
                break
            excess[n, worst] = trust[n, worst] = 0.0
            if not is_determined(design, trust[n], normal):
                trust[n, worst] = 1.0


def restore(
    signal: Array, usable: Array, x: Array, residual: Array, sigma: Array | None, design: Array, m: Matrices
) -> tuple[Array, Array]:
    """From the converged fit *x* and its residuals: the fit without outliers, and which samples it used.

    Without *sigma*, the noise is estimated once, from these residuals. Those of the robust fit shrink
    with every reweighting, until good samples would count as outliers. Every voxel gets the robust fit:
    outliers can pull the plain one so far that none of them stands out. The second rejection
    readmits the samples that fit well once the true outliers are gone.
    """
    level = _noise(residual, usable)
    weights = usable / (1 + (residual / level) ** 2) ** 2  # Geman–McClure
    x, residual = minimise(signal, weights, x, m, 1e-3)
    for _ in range(2):
        excess = np.abs(residual) * usable / (3 * (level if sigma is None else sigma))
        trust = usable.T.astype(float, order="C")
        _reject(design, excess.T.copy(), trust, np.zeros((7, 7)))
        x, residual = minimise(signal, trust.T.astype(f32, order="C"), x, m)
    return x, trust.T > 0
