"""The linear model of the log signal, and the estimators as rows of a table."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.fields import UPPER
from dtxr.kernels.jit import Array

# Bits of the `flags` variable.
NOT_POSITIVE_DEFINITE, SAMPLES_DROPPED, FIT_FAILED, OUTLIERS_REJECTED, CONSTRAINED = 1, 2, 4, 8, 16


class Estimator(NamedTuple):
    """What a fitting method does after its first least-squares solution."""

    dual: bool = False  # start from the dual basis, not from ordinary least squares
    measured: int = 0  # passes weighted by the measured signal²
    predicted: int = 0  # then passes weighted by the predicted signal²
    nonlinear: bool = False  # then minimise the error of the signal itself
    robust: bool = False  # then reject outliers


ESTIMATORS = {
    "dual": Estimator(dual=True),
    "ols": Estimator(),
    "wls": Estimator(predicted=1),
    "iwls": Estimator(measured=1, predicted=2),
    "nlls": Estimator(predicted=1, nonlinear=True),
    "restore": Estimator(predicted=1, nonlinear=True, robust=True),
}


class Model(NamedTuple):
    """A gradient table prepared for one estimator."""

    design: Array  # X, (volumes, 7), with b divided by `b_max` so that all unknowns are near 1
    start: Array  # (7, volumes): takes the log signal to the first solution
    prior: Array  # the weights under which least squares gives that same solution
    b_max: float


def dual_basis(bvecs: Array) -> Array:
    """The duals (n, 3, 3) of the outer products of *bvecs*: Westin (12) and (20)."""
    outer = np.einsum("ki,kj->kij", bvecs, bvecs).reshape(-1, 9)
    return np.linalg.pinv(outer.T, rcond=1e-10).reshape(-1, 3, 3)


def design_matrix(bvals: Array, bvecs: Array) -> Array:
    """X, (volumes, 7), in the units of *bvals*."""
    weighting = bvecs[:, UPPER[0]] * bvecs[:, UPPER[1]] * [1, 2, 2, 1, 2, 1]
    return np.column_stack([-bvals[:, None] * weighting, np.ones(len(bvals))])


def prepare(bvals: Array, bvecs: Array, baseline: Array, estimator: Estimator) -> Model:
    """Do all the algebra that does not depend on the signal."""
    b_max = float(bvals.max())
    b = bvals / b_max
    design = design_matrix(b, bvecs)
    if not estimator.dual:
        return Model(design, np.linalg.pinv(design), np.ones(len(b)), b_max)

    # Westin (14)–(15): each sample less the mean baseline, over b, is a dual coordinate. What little
    # weighting the baseline has is taken off the basis, so its true b-value counts.
    weighted, mean = ~baseline, baseline / baseline.sum()
    design[baseline] = mean @ design
    basis = (design[weighted, :6] - mean @ design[:, :6]) / b[weighted, None]
    coordinates = (np.eye(len(b))[weighted] - mean) / b[weighted, None]
    tensor = np.linalg.pinv(basis) @ coordinates
    prior = np.ones(len(b))
    prior[weighted] = 1 / b[weighted] ** 2
    prior[baseline] = 1e8 * prior.max()  # pins S0
    return Model(design, np.vstack([tensor, mean - mean @ design[:, :6] @ tensor]), prior, b_max)
