"""From two images on the working grid to the step that each cell would take.

The working grid has cubic cells. Displacements and tensors on it are in its own axes, and in cells.
"""

import math
from typing import Any

import numpy as np

from dtxr.kernels.algebra import (
    Tensor,
    apply,
    dot,
    inverse,
    minus_identity,
    scaled,
    shifted,
)
from dtxr.kernels.formulas.channels import eight, total
from dtxr.kernels.jit import Array, f32, i64, inline, kernel
from dtxr.kernels.registration.cells import (
    ONE,
    Cells,
    Strides,
    differences_at,
    eight_channels,
    one_channel,
    stretched,
)
from dtxr.kernels.registration.features import DEVIATORIC, INSIDE, KNOWN

#: The curvature that turning adds, over the tensor's square. With less, steps in strong fibres overshoot.
_STIFFNESS = 0.3


@kernel
def _add_torque(
    stress: Array, moved: Array, weight: float, cells: Array, strides: Strides, out: Array
) -> None:
    along_z, along_y = strides
    for n in range(len(cells)):
        at, square = cells[n], f32(0)
        for i in range(3):
            divergence = stress[at + along_z, i] - stress[at - along_z, i]
            divergence += stress[at + along_y, 3 + i] - stress[at - along_y, 3 + i]
            divergence += stress[at + ONE, 6 + i] - stress[at - ONE, 6 + i]
            out[n, 6 + i] -= f32(0.5 * weight) * divergence
        for k in range(DEVIATORIC, DEVIATORIC + 5):
            square += moved[at, k] * moved[at, k]
        square *= f32(_STIFFNESS * weight)
        out[n, 0], out[n, 3], out[n, 5] = out[n, 0] + square, out[n, 3] + square, out[n, 5] + square


@inline
def _slope(get: Any, fixed: Array, moved: Array, own: float, at: int, step: int) -> Any:
    ours, theirs = (
        get(fixed, at + step) - get(fixed, at - step),
        get(moved, at + step) - get(moved, at - step),
    )
    return own * ours + (f32(0.5) - own) * theirs


@inline
def _add_normals(
    get: Any, fixed: Array, moved: Array, own: float, at: int, steps: Any, weight: Any, row: Array
) -> None:
    """Those of one channel, or of eight."""
    z, y = _slope(get, fixed, moved, own, at, steps[0]), _slope(get, fixed, moved, own, at, steps[1])
    x, gap = _slope(get, fixed, moved, own, at, steps[2]), get(fixed, at) - get(moved, at)
    wz, wy, wx = weight * z, weight * y, weight * x
    terms = wz * z, wz * y, wz * x, wy * y, wy * x, wx * x, wz * gap, wy * gap, wx * gap, weight * gap * gap
    for i in range(10):
        row[i] += total(terms[i])


@kernel
def _normals(
    fixed: Array, moved: Array, weights: Array, share: float, cells: Array, strides: Strides, out: Array
) -> None:
    """The images are flat, and *out* starts as 0."""
    own, channels = f32(0.5 * share), len(weights)
    steps = i64(strides[0]) * channels, i64(strides[1]) * channels, channels
    for n in range(len(cells)):
        at, row = i64(cells[n]) * channels, out[n]
        if channels == INSIDE + 8:
            _add_normals(eight_channels, fixed, moved, own, at + INSIDE, steps, eight(weights, INSIDE), row)
        else:
            for k in range(INSIDE, channels):
                _add_normals(one_channel, fixed, moved, own, at + k, steps, weights[k], row)
        row[10] = max(2.0 * one_channel(fixed, at + KNOWN) * one_channel(moved, at + KNOWN) - 1.0, 0.0)


@kernel
def _demons(
    normals: Array, reach: float, floor: float, shift: Array, cells: Array, strides: Strides, out: Array
) -> None:
    for n in range(len(cells)):
        at, row = cells[n], normals[n]
        curvature: Tensor = row[0] + 0.0, row[1] + 0.0, row[2] + 0.0, row[3] + 0.0, row[4] + 0.0, row[5] + 0.0
        damped = minus_identity(curvature, -floor - row[9] / (4.0 * reach * reach))
        step = scaled(apply(inverse(damped), (row[6] + 0.0, row[7] + 0.0, row[8] + 0.0)), row[10])
        a, b, c = stretched(differences_at(shift, at, strides))
        if math.isfinite(dot(step, step)):
            out[0, at], out[1, at], out[2, at] = shifted(shifted(scaled(a, step[0]), step[1], b), step[2], c)


def add_torque(equations: Array, stress: Array, moved: Array, weight: float, cells: Cells) -> None:
    """Add the force by which a cell's step turns its neighbours' tensors (Yeo et al. 2009)."""
    fields = cells.rows(stress, 9), cells.rows(moved, DEVIATORIC + 5)
    _add_torque(*fields, float(weight), cells.flat[: len(equations)], cells.strides, equations)


def normals(fixed: Array, moved: Array, weights: Array, share: float, cells: Cells) -> Array:
    """Each cell's normal equations (n, 11): six of curvature, three of force, its cost and its weight.

    The slope takes this *share* from the fixed image. A half converges fastest (Vercauteren et al. 2009).
    """
    weights, out = (
        np.resize(weights, fixed.shape[3]).astype(np.float32),
        np.zeros((len(cells), 11), np.float32),
    )
    fixed, moved = (cells.rows(image, len(weights)).ravel() for image in (fixed, moved))
    _normals(fixed, moved, weights, float(share), cells.flat, cells.strides, out)
    return out


def demons(equations: Array, reach: float, floor: float, shift: Array, cells: Cells) -> Array:
    """The change of *shift* by each cell's own step, which is at most *reach* (Thirion 1998)."""
    out, some = np.zeros_like(shift), cells.flat[: len(equations)]
    _demons(equations, float(reach), float(floor), cells.parts(shift), some, cells.strides, cells.parts(out))
    return out
