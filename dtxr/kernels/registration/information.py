"""Align images of different contrast by their mutual information (Maes et al. 1997)."""

import numpy as np
import scipy  # which loads optimize on first use
from scipy import ndimage

from dtxr.kernels.fields import nearest_known
from dtxr.kernels.images import Image, moved, rigid, rigid_slopes
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.region import Lattice
from dtxr.kernels.resampling import linear

_BINS = 48
#: Fewer shared points fill no histogram.
_FEWEST_POINTS = 200


class Information:
    """The mutual information of fixed values with moving ones, and its slope by each of the latter."""

    def __init__(self, fixed: Array, moving: Array) -> None:
        self._rows = np.rint((fixed - (low := fixed.min())) * self._gain(fixed, low)).clip(0, _BINS - 1)
        self._low = moving.min()
        self._scale = self._gain(moving, self._low)

    @staticmethod
    def _gain(values: Array, low: float) -> float:
        return float((_BINS - 1) / max(np.percentile(values, 99.5) - low, 1e-20))

    def __call__(self, moving: Array) -> tuple[float, Array]:
        place = (moving - self._low) * self._scale
        bounded = place.clip(0, _BINS - 1.001)
        column = bounded.astype(np.intp)
        cell, share = self._rows.astype(np.intp) * _BINS + column, bounded - column
        counts = np.bincount(cell, 1 - share, _BINS**2) + np.bincount(cell + 1, share, _BINS**2)
        joint = ndimage.gaussian_filter(counts.reshape(_BINS, _BINS), 1) / len(moving) + 1e-9
        gain = np.log(joint / joint.sum(axis=0) / joint.sum(axis=1, keepdims=True))
        slopes = np.diff(ndimage.gaussian_filter(gain, 1).ravel())[cell] * (place == bounded)
        return float((joint * gain).sum()), slopes * (self._scale / len(moving))


def refined(fixed: Image, moving: Image, lattice: Lattice, freedom: Array, start: Array) -> Array:
    """The rigid matrix near *start* that takes points of *fixed* to the same tissue in *moving*.

    The images must be blurred as the lattice says.
    """
    target, gradient = fixed.at(lattice.points), moving.gradient()
    index = moved(moving.to_index @ start, lattice.points)
    shared = np.isfinite(target + linear(moving.data + gradient.sum(axis=0), index))
    if shared.sum() < _FEWEST_POINTS:
        return start
    points, target = lattice.points[:, shared], target[shared]
    # The points stay the same, or moving some out of view would pass for a gain.
    values, gradient = moving.data[nearest_known(~np.isnan(moving.data))], np.nan_to_num(gradient)
    information = Information(target, linear(values, index[:, shared]))

    def slopes(parameters: Array) -> tuple[float, Array]:
        matrix = start @ rigid(freedom @ parameters)
        index = moved(moving.to_index @ matrix, points)
        value, slope = information(linear(values, index, np.inf))
        along = matrix[:3, :3].T.astype(np.float32) @ [np.nan_to_num(linear(g, index)) for g in gradient]
        return value, freedom.T @ rigid_slopes(points, along * slope.astype(np.float32))

    # The scatter of the points' slopes stands in for the curvature (Berndt et al. 1974).
    each = slopes(np.zeros(freedom.shape[1]))[1]
    curvatures, axes = np.linalg.eigh(each @ each.T * points.shape[1])
    if not curvatures[-1] > 0:
        return start
    unit = 0.3 * axes / np.sqrt(curvatures + 1e-2 * curvatures[-1])
    unit *= min(1, lattice.sigma / np.linalg.norm(unit, 2))

    def cost(scaled: Array) -> tuple[float, Array]:
        value, each = slopes(unit @ scaled)
        return -value, -unit.T @ each.sum(axis=1)

    options = {"maxfun": 25, "maxls": 5, "ftol": 1e-6, "gtol": 2e-4}
    found = scipy.optimize.minimize(cost, np.zeros(len(unit)), jac=True, method="L-BFGS-B", options=options)
    return np.asarray(start @ rigid(freedom @ unit @ found.x))
