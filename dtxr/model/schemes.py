"""Helpers for planning and checking an acquisition."""

import functools
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dtxr.kernels.fibers.harmonics import half_sphere
from dtxr.kernels.fitting import model
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import GradientError, ParameterError
from dtxr.model.gradients import GradientTable

_GAMMA = scipy.constants.value("proton gyromag. ratio")  # rad/(s·T)

_NAMED = {
    "westin": [(1, 1, 0), (0, 1, 1), (1, 0, 1), (0, 1, -1), (1, -1, 0), (-1, 0, 1)],  # Westin (17)
    "basser": [(1, 0, 1), (-1, 0, 1), (0, 1, 1), (0, 1, -1), (1, 1, 0), (-1, 1, 0)],  # (A.1), with g1 mended
}


def b_value(strength: ArrayLike, duration: ArrayLike, separation: ArrayLike) -> Array:
    """The b-value of a pair of rectangular pulses, in s/mm²: Westin (2).

    Parameters
    ----------
    strength
        The gradient |G| in mT/m.
    duration
        δ, the length of one pulse, in ms.
    separation
        Δ, from the start of one pulse to the start of the other, in ms.
    """
    g, small, big = (1e-3 * np.asarray(value, float) for value in (strength, duration, separation))
    if not ((small >= 0) & (big >= small)).all():
        raise ParameterError("The pulses' duration must be from 0 to their separation. Both are in ms.")
    return (_GAMMA * g * small) ** 2 * (big - small / 3) * 1e-6


def directions(scheme: int | Literal["westin", "basser"]) -> Array:
    """Gradient directions, as unit vectors of shape (n, 3).

    Parameters
    ----------
    scheme
        A number of directions, which are spread by electrostatic repulsion (the same ones every time);
        or the six of ``"westin"`` (17), or of ``"basser"`` and Pierpaoli as in Westin (A.1).
    """
    if isinstance(scheme, str):
        return np.array(_NAMED[checks.choice("scheme", scheme, _NAMED)]) / np.sqrt(2)
    return _repelled(checks.integer("scheme", scheme, 1, 2000)).copy()


@functools.cache
def _repelled(n: int) -> Array:
    """Minimise the Coulomb energy of n antipodal pairs, from a spiral over the upper half sphere."""
    start = half_sphere(n)

    def energy(flat: Array) -> tuple[float, Array]:
        lengths = np.linalg.norm(flat.reshape(n, 3), axis=1, keepdims=True)
        g = flat.reshape(n, 3) / lengths
        cosine = g @ g.T * (1 - np.eye(n))
        near, far = (np.maximum(2 + 2 * sign * cosine, 1e-12) ** -0.5 for sign in (-1, 1))
        force = 2 * (near**3 - far**3) @ g
        return (near + far).sum(), ((force - g * (force * g).sum(axis=1, keepdims=True)) / lengths).ravel()

    options = {"maxiter": 500, "ftol": 1e-14}
    best = scipy.optimize.minimize(
        energy, start.ravel(), jac=True, method="L-BFGS-B", options=options
    ).x.reshape(n, 3)
    return np.asarray(best / np.linalg.norm(best, axis=1, keepdims=True))


def dual_basis(bvecs: ArrayLike) -> Array:
    """The dual tensor basis of a set of directions: Westin (20)–(21).

    Parameters
    ----------
    bvecs
        (n, 3), of any length. A zero vector gets a zero dual.

    Returns
    -------
    numpy.ndarray
        (n, 3, 3). The tensor is the sum of these, each times the ADC along its direction.
    """
    g = np.asarray(bvecs, float)
    if g.ndim != 2 or g.shape[1] != 3 or not np.isfinite(g).all():
        raise GradientError(f"bvecs must be finite and of shape (n, 3), not {g.shape}.")
    g = g / np.linalg.norm(g, axis=1, keepdims=True).clip(1e-30)
    GradientTable(np.r_[0, np.ones(len(g))], np.vstack([np.zeros(3), g]), 0).check_determines_tensor()
    return model.dual_basis(g)
