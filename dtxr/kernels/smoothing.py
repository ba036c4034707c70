"""The ways to smooth a tensor field. Each takes the field, a weight a voxel (0 where there is no
tensor) and its own constants, and returns NaN exactly where the field had no tensor.
"""

import math

import numpy as np

from dtxr.kernels.algebra import as_tensor, blend, contract
from dtxr.kernels.convolve import Taps, convolve, weighted_mean
from dtxr.kernels.eigen import compose, decompose
from dtxr.kernels.fields import bounding_box, valid
from dtxr.kernels.jit import Array, kernel

#: The least λ3 / λ1 whose logarithm counts. It lies well above where a positive fit holds its eigenvalues.
_HAS_LOGARITHM = 1e-3
#: No diffusivity is so small in any unit; a positive fit leaves such where nothing diffuses.
_NEXT_TO_NOTHING = 1e-18


def _or_unchanged(smoothed: Array, tensor: Array, inside: Array) -> Array:
    """Keep the tensors that had no weight in reach."""
    missing = inside & np.isnan(smoothed[0])
    smoothed[:, missing] = tensor[:, missing]
    return smoothed


def gaussian(tensor: Array, weight: Array, taps: Taps) -> Array:
    """The weighted mean of the components, Westin (47)."""
    if weight.dtype == bool:  # every tensor counts, and so has some weight in reach
        return weighted_mean(tensor, weight, taps, weight)
    inside = valid(tensor)
    return _or_unchanged(weighted_mean(tensor, weight, taps, inside), tensor, inside)


def log_euclidean(tensor: Array, weight: Array, taps: Taps) -> Array:
    """The exponential of the weighted mean logarithm. A tensor with no logarithm takes its neighbours'."""
    inside = valid(tensor)
    values, vectors = decompose(tensor)
    positive = (values[2] > _HAS_LOGARITHM * values[0]) & (values[2] > _NEXT_TO_NOTHING)
    logarithm = compose(np.log(np.where(positive, values, 1)), vectors)
    values, vectors = decompose(weighted_mean(logarithm, weight * positive, taps, inside))
    return _or_unchanged(compose(np.exp(values), vectors), tensor, inside)


def spline_taps(sigma: float, radius: int | None = None) -> Array:
    """The cubic smoothing spline as a filter, passing half at the same frequency as a Gaussian of *sigma*."""
    if sigma == 0:
        return np.ones(1)
    stiffness = (sigma / math.sqrt(2 * math.log(2))) ** 4
    radius = math.ceil(7 * sigma) if radius is None else radius
    n = 8 * radius + 64
    cosine = np.cos(2 * np.pi * np.fft.rfftfreq(n))
    basis = (4 + 2 * cosine) / 6
    response = np.fft.irfft(basis / (basis + stiffness * (2 - 2 * cosine) ** 2), n)
    taps = response[np.abs(np.arange(-radius, radius + 1))]
    return np.asarray(taps / taps.sum())


def spline(tensor: Array, weight: Array, taps: Taps) -> Array:
    """The smoothing spline at the voxel centres, axis by axis. It reaches twice as far as its taps."""
    inside = valid(tensor)
    out = np.full(tensor.shape, np.nan, np.float32)
    if inside.any():
        box = bounding_box(inside)
        field, weight = tensor[(slice(None), *box)], weight[box]
        for axis, own in enumerate(taps):
            if len(own) > 1:
                field, weight = _spline_along(field, weight, axis, own)
        out[(slice(None), *box)] = np.where(inside[box], field, np.nan)
    return out


def _spline_along(tensor: Array, weight: Array, axis: int, taps: Array) -> tuple[Array, Array]:
    """The taps have negative lobes and cannot be renormalised around a hole.

    So holes, the space past the grid, and voxels that weigh less than their surroundings are first filled
    in from those surroundings. Only the same row takes part, or the filling would blur the other axes.
    A voxel that was filled in has the weight of its surroundings from then on.
    """
    margins = [(len(taps) // 2 * (a == axis),) * 2 for a in range(3)]
    line, envelope = ([t if a == axis else np.ones(1) for a in range(3)] for t in (taps, np.abs(taps) + 1e-6))
    field, weight = np.pad(tensor, [(0, 0), *margins], constant_values=np.nan), np.pad(weight, margins)
    inside = valid(field)
    surroundings = np.nan_to_num(weighted_mean(field, weight, envelope, np.ones_like(inside)))
    usual = weighted_mean(weight[None].astype(np.float32), inside, envelope, inside)[0]
    with np.errstate(invalid="ignore"):
        confidence = np.where(usual > 0, np.minimum(weight / usual, 1), inside).astype(np.float32)
    filled = confidence * np.where(inside, field, 0) + (1 - confidence) * surroundings
    out = np.where(inside & (usual > 0), np.stack([convolve(channel, line) for channel in filled]), field)
    box = tuple(slice(m, m + n) for (m, _), n in zip(margins, tensor.shape[1:], strict=True))
    return out[(slice(None), *box)], np.fmax(weight, usual)[box]


@kernel
def _diffuse(field: Array, weight: Array, rates: Array, contrast: float, out: Array) -> None:
    """One explicit step on a (z, y, x, 6) field with a border one voxel wide and of no weight."""
    for z in range(1, field.shape[0] - 1):
        for y in range(1, field.shape[1] - 1):
            for x in range(1, field.shape[2] - 1):
                here = result = as_tensor(field[z, y, x])
                size = contract(here, here)
                if not size >= 0.0:
                    continue
                for side in range(6):
                    axis, sign = side // 2, 2 * (side % 2) - 1
                    k, j, i = z + sign * (axis == 0), y + sign * (axis == 1), x + sign * (axis == 2)
                    if weight[k, j, i] > 0:
                        there = as_tensor(field[k, j, i])
                        change = blend(there, -1.0, here)
                        edge = 2.0 * contract(change, change) / (size + contract(there, there) + 1e-300)
                        share = min(1.0, weight[k, j, i] / (weight[z, y, x] + 1e-30))
                        result = blend(result, rates[axis] * share * math.exp(-edge / contrast**2), change)
                for component in range(6):
                    out[z, y, x, component] = result[component]


def nonlinear(tensor: Array, weight: Array, rates: Array, steps: int, contrast: float) -> Array:
    """Edge-preserving diffusion (Park VII.C.2) of all six components under one conductance.

    Between neighbours that differ by the share d of their size it is exp(−d² / contrast²).
    """
    out = np.full(tensor.shape, np.nan, np.float32)
    inside = valid(tensor)
    box = bounding_box(inside)
    cropped = np.moveaxis(np.where(inside, tensor, np.nan)[(slice(None), *box)], 0, -1)
    a = np.ascontiguousarray(np.pad(cropped, [(1, 1)] * 3 + [(0, 0)], constant_values=np.nan), np.float32)
    b, weight = a.copy(), np.ascontiguousarray(np.pad(weight[box], 1), np.float32)
    for _ in range(steps):
        _diffuse(a, weight, rates, float(contrast), b)
        a, b = b, a
    out[(slice(None), *box)] = np.moveaxis(a[1:-1, 1:-1, 1:-1], -1, 0)
    return out
