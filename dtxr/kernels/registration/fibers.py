"""Turn fibres and ODFs with the tissue.

As for tensors, each function takes B (3, 3, n), the Jacobian matrices of the map from the target back to the
data. A fibre along u goes to F·u, where F is B's inverse. Results are NaN where B is singular.
"""

import functools
from typing import NamedTuple

import numpy as np

from dtxr.kernels.blas import one_thread
from dtxr.kernels.fibers.harmonics import basis, degrees, order_of
from dtxr.kernels.fibers.polynomials import exponents, to_polynomial
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.pointmaps import determinants
from dtxr.kernels.rotations import orthogonal_part

#: So many voxels' powers stay in the cache.
_BATCH = 128
#: A lobe is apodised by a Gaussian that falls to exp(-_DECAY) at the highest degree. It is then about as
#: wide as the lobe that deconvolution gives one fibre, so a stretch leaves such a lobe its shape.
_DECAY = 1.5


def _regular(slopes: Array) -> Array:
    return np.asarray(np.abs(determinants(slopes)) > 0)


def blanked(values: Array, slopes: Array, method: str) -> Array:
    """What describes fibres but points nowhere, such as their weights. NaN where the directions are."""
    return np.where(_regular(slopes), values, np.nan)


def _forward(slopes: Array, method: str) -> Array:
    """F as (n, 3, 3), or for ``"finite_strain"`` the rotation in it. One matrix if it is all the same."""
    slopes = slopes[..., :1] if (slopes == slopes[..., :1]).all() else slopes
    known = _regular(slopes)
    back, forward = np.moveaxis(slopes[..., known], -1, 0), np.full((len(known), 3, 3), np.nan)
    if method == "finite_strain":
        back = orthogonal_part(back)
    forward[known] = np.linalg.inv(back)
    return forward


def turned_directions(directions: Array, slopes: Array, method: str) -> Array:
    """*directions* (3·fibres, n), with x, y and z of each together. Each keeps its length."""
    forward = np.ascontiguousarray(np.moveaxis(_forward(slopes, method), 0, -1))
    out = np.empty(directions.shape, np.float32)
    for first in range(0, len(directions), 3):
        old = directions[first : first + 3]
        new = (forward * old).sum(axis=1)
        out[first : first + 3] = new * np.sqrt((old**2).sum(axis=0) / (new**2).sum(axis=0).clip(1e-300))
    return out


class _Lobes(NamedTuple):
    """An ODF as a sum of equal lobes along fixed axes, and such a sum as an ODF."""

    axes: Array  # (3, lobes)
    weights: Array  # (coefficients, lobes): from an ODF to the weight of each
    exponents: Array  # (coefficients, 3): the monomials of the ODF's order, which span its harmonics
    harmonics: Array  # (coefficients, coefficients): from the weighted sums of those monomials to an ODF


@functools.cache
def _lobes(order: int) -> _Lobes:
    """The axes are the nodes of a quadrature that is exact for twice the order. So a rotation is exact."""
    heights, shares = (part[order // 2 + 2 :] for part in np.polynomial.legendre.leggauss(order + 4))
    sides = 2 * order + 4
    z, turn = np.repeat(heights, sides), np.tile(2 * np.pi * np.arange(sides) / sides, len(heights))
    axes = np.array([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    degree = degrees(order)
    lobe = np.exp(-_DECAY * degree * (degree + 1) / max(order * (order + 1), 1))[:, None]
    weights = basis(axes.T, order).T * np.repeat(shares, sides) * (4 * np.pi / sides) / lobe
    return _Lobes(axes, weights, np.array(exponents(order)), to_polynomial(order) * lobe.T)


def turned_odfs(odfs: Array, slopes: Array, method: str) -> Array:
    """*odfs* (coefficients, n), by the apodised point-spread functions of Raffelt et al. (2012).

    Each is taken apart into lobes, each lobe moves as a fibre does, and they are summed again. The integral
    is kept.
    """
    if (order := order_of(len(odfs))) is None:
        raise ValueError(f"No order of harmonics has {len(odfs)} coefficients.")
    with one_thread():
        lobes, forward = _lobes(order), _forward(slopes, method)
        if len(forward) == 1:
            return np.asarray(_moved(np.eye(len(odfs)), forward, lobes).T @ odfs, np.float32)
        out = np.empty(odfs.shape, np.float32)
        for first in range(0, len(forward), _BATCH):
            some = slice(first, first + _BATCH)
            out[:, some] = _moved(odfs[:, some].T, forward[some], lobes).T
    return out


def _moved(odfs: Array, forward: Array, lobes: _Lobes) -> Array:
    """*odfs* (n, coefficients), by n matrices or by one."""
    axes = np.moveaxis(forward @ lobes.axes, 1, 0)
    axes = axes / np.sqrt((axes**2).sum(axis=0))
    powers = np.ones((lobes.exponents.max() + 1, 3, len(odfs), axes.shape[-1]))
    powers[0, 0] = odfs @ lobes.weights + 0 * axes[0]  # NaN where F is, even at order 0
    for power in range(1, len(powers)):
        np.multiply(powers[power - 1], axes, out=powers[power])
    sums = [np.vecdot(powers[a, 0] * powers[b, 1], powers[c, 2]) for a, b, c in lobes.exponents]
    return np.asarray(np.transpose(sums) @ lobes.harmonics)
