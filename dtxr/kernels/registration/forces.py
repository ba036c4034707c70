"""The two passes of each iteration: pull an image onto the working grid, and find how to move it.

The working grid has cubic cells. Displacements and tensors on it are in its own axes, and in cells.
"""

import math

import numpy as np

from dtxr.kernels.algebra import (
    NULL,
    ZERO,
    Matrix,
    Tensor,
    Vector,
    apply,
    as_matrix,
    blend,
    contract,
    cross,
    dot,
    inverse,
    minus_identity,
    outer,
    scaled,
    shifted,
    transform,
    unit,
)
from dtxr.kernels.eigen import composed, eigenvalues, eigenvectors
from dtxr.kernels.jit import Array, f32, inline, kernel
from dtxr.kernels.registration.features import DEVIATORIC, INSIDE, KNOWN, Features
from dtxr.kernels.resampling import cell

_HALF, _SIXTH = 0.5**0.5, 6**-0.5
#: The curvature that turning adds, over the tensor's square. With less, steps in strong fibres overshoot.
_STIFFNESS = 0.3


@inline
def _difference(shift: Array, low: tuple[int, int, int], high: tuple[int, int, int]) -> Vector:
    return (
        0.5 * (shift[0][high] - shift[0][low]),
        0.5 * (shift[1][high] - shift[1][low]),
        0.5 * (shift[2][high] - shift[2][low]),
    )


@inline
def _stretched(shift: Array, z: int, y: int, x: int) -> Matrix:
    """What the displacement makes of the three axes, at a cell that is not on the border."""
    return (
        shifted((1.0, 0.0, 0.0), 1.0, _difference(shift, (z - 1, y, x), (z + 1, y, x))),
        shifted((0.0, 1.0, 0.0), 1.0, _difference(shift, (z, y - 1, x), (z, y + 1, x))),
        shifted((0.0, 0.0, 1.0), 1.0, _difference(shift, (z, y, x - 1), (z, y, x + 1))),
    )


@inline
def _tensor(d: Array) -> Tensor:
    """Of the five channels *d*."""
    first, second = _HALF * d[0], _SIXTH * d[1]
    return first - second, _HALF * d[2], _HALF * d[3], -first - second, _HALF * d[4], 2.0 * second


@kernel
def _reorient(moved: Array, turn: Matrix, shift: Array, cells: Array, fixed: Array, stress: Array) -> None:
    """Preserve the principal direction (Alexander et al. 2001).

    *stress* gets how much the match with *fixed* gains by each slope ∂δi/∂xj of a further step δ.
    """
    for n in range(len(cells)):
        z, y, x = cells[n, 0], cells[n, 1], cells[n, 2]
        d, rows = moved[z, y, x, DEVIATORIC:], (ZERO, ZERO, ZERO)
        if moved[z, y, x, INSIDE] > 0:
            a, b, c = _stretched(shift, z, y, x)
            a, b, c = transform(turn, a), transform(turn, b), transform(turn, c)
            back, t = (cross(b, c), cross(c, a), cross(a, b)), _tensor(d)
            values = eigenvalues(t)
            vectors = eigenvectors(t, values)
            e1 = unit(transform(back, vectors[0]))
            e3 = unit(cross(e1, transform(back, vectors[1])))
            e2 = cross(e3, e1)
            t = composed(values, (e1, e2, e3))
            d[0], d[1] = _HALF * (t[0] - t[3]), 3.0 * _SIXTH * t[5]
            d[2], d[3], d[4] = t[1] / _HALF, t[2] / _HALF, t[4] / _HALF
            goal, known = _tensor(fixed[z, y, x, DEVIATORIC:]), fixed[z, y, x, KNOWN] * moved[z, y, x, KNOWN]
            first, gain = apply(goal, e1), -2.0 * max(2.0 * known - 1.0, 0.0)
            of_e1 = scaled(e2, gain * (values[0] - values[1]) * dot(first, e2))
            of_e1 = shifted(of_e1, gain * (values[0] - values[2]) * dot(first, e3), e3)
            of_e2 = scaled(e3, gain * (values[1] - values[2]) * dot(apply(goal, e2), e3))
            rows = (
                shifted(scaled(of_e1, e1[0]), e2[0], of_e2),
                shifted(scaled(of_e1, e1[1]), e2[1], of_e2),
                shifted(scaled(of_e1, e1[2]), e2[2], of_e2),
            )
        for j in range(3):
            stress[z, y, x, j, 0], stress[z, y, x, j, 1], stress[z, y, x, j, 2] = rows[j]


@kernel
def _add_torque(
    stress: Array, moved: Array, weight: float, stiffness: float, cells: Array, out: Array
) -> None:
    for n in range(len(cells)):
        z, y, x = cells[n, 0], cells[n, 1], cells[n, 2]
        for i in range(3):
            divergence = stress[z + 1, y, x, 0, i] - stress[z - 1, y, x, 0, i]
            divergence += stress[z, y + 1, x, 1, i] - stress[z, y - 1, x, 1, i]
            divergence += stress[z, y, x + 1, 2, i] - stress[z, y, x - 1, 2, i]
            out[n, 6 + i] -= 0.5 * weight * divergence
        t = _tensor(moved[z, y, x, DEVIATORIC:])
        for i in (0, 3, 5):
            out[n, i] += stiffness * weight * contract(t, t)


@kernel
def _pull(source: Array, to_index: Matrix, origin: Vector, shift: Array, cells: Array, out: Array) -> None:
    nz, ny, nx, channels = source.shape
    for n in range(len(cells)):
        z, y, x = cells[n, 0], cells[n, 1], cells[n, 2]
        place = z + 0.0 + shift[0, z, y, x], y + 0.0 + shift[1, z, y, x], x + 0.0 + shift[2, z, y, x]
        index = shifted(origin, 1.0, transform(to_index, place))
        if not dot(index, index) < np.inf:
            index = ZERO
        z0, z1, c = cell(f32(index[0]), nz)
        y0, y1, b = cell(f32(index[1]), ny)
        x0, x1, a = cell(f32(index[2]), nx)
        one, here = f32(1), out[z, y, x]
        w00, w01, w10, w11 = (one - c) * (one - b), (one - c) * b, c * (one - b), c * b
        for k in range(channels):
            left = w00 * source[z0, y0, x0, k] + w01 * source[z0, y1, x0, k]
            left += w10 * source[z1, y0, x0, k] + w11 * source[z1, y1, x0, k]
            right = w00 * source[z0, y0, x1, k] + w01 * source[z0, y1, x1, k]
            right += w10 * source[z1, y0, x1, k] + w11 * source[z1, y1, x1, k]
            here[k] = left + a * (right - left)


@kernel
def _normals(fixed: Array, moved: Array, weights: Array, share: float, cells: Array, out: Array) -> None:
    own, other = f32(0.5 * share), f32(0.5 - 0.5 * share)
    for n in range(len(cells)):
        z, y, x = cells[n, 0], cells[n, 1], cells[n, 2]
        curvature, force, cost = NULL, ZERO, 0.0
        for k in range(INSIDE, fixed.shape[3]):
            slope = (
                own * (fixed[z + 1, y, x, k] - fixed[z - 1, y, x, k])
                + other * (moved[z + 1, y, x, k] - moved[z - 1, y, x, k])
                + 0.0,
                own * (fixed[z, y + 1, x, k] - fixed[z, y - 1, x, k])
                + other * (moved[z, y + 1, x, k] - moved[z, y - 1, x, k])
                + 0.0,
                own * (fixed[z, y, x + 1, k] - fixed[z, y, x - 1, k])
                + other * (moved[z, y, x + 1, k] - moved[z, y, x - 1, k])
                + 0.0,
            )
            gap = fixed[z, y, x, k] - moved[z, y, x, k]
            curvature = blend(curvature, weights[k], outer(slope))
            force = shifted(force, weights[k] * gap, slope)
            cost += weights[k] * gap * gap
        known = max(2.0 * fixed[z, y, x, KNOWN] * moved[z, y, x, KNOWN] - 1.0, 0.0)
        for i in range(6):
            out[n, i] = curvature[i]
        out[n, 6], out[n, 7], out[n, 8], out[n, 9], out[n, 10] = force[0], force[1], force[2], cost, known


@kernel
def _demons(normals: Array, reach: float, floor: float, shift: Array, cells: Array, out: Array) -> None:
    for n in range(len(cells)):
        z, y, x, row = cells[n, 0], cells[n, 1], cells[n, 2], normals[n]
        curvature: Tensor = row[0] + 0.0, row[1] + 0.0, row[2] + 0.0, row[3] + 0.0, row[4] + 0.0, row[5] + 0.0
        damped = minus_identity(curvature, -floor - row[9] / (4.0 * reach * reach))
        step = scaled(apply(inverse(damped), (row[6] + 0.0, row[7] + 0.0, row[8] + 0.0)), row[10])
        a, b, c = _stretched(shift, z, y, x)
        if math.isfinite(dot(step, step)):
            step = shifted(shifted(scaled(a, step[0]), step[1], b), step[2], c)
            out[0, z, y, x], out[1, z, y, x], out[2, z, y, x] = step


def _check(shape: tuple[int, ...], cells: Array, *fields: Array) -> None:
    if any(field.shape != shape for field in fields) or cells.shape[1:] != (3,):
        raise ValueError(f"The fields of a registration must all have the shape {shape}.")
    if len(cells) and (cells.min() < 1 or any(cells[:, i].max() > shape[i] - 2 for i in range(3))):
        raise ValueError("Cells on the border of the working grid have no neighbours.")


def pull(image: Features, matrix: Array, shift: Array, cells: Array, out: Array) -> None:
    """Fill the *cells* of *out* with the image at the world points ``matrix · (cell + shift)``."""
    _check(out.shape[:3], cells, *shift[:3], out[..., image.data.shape[3] - 1])
    to_index = np.linalg.inv(image.affine) @ matrix
    _pull(image.data, as_matrix(to_index), as_matrix(to_index.T[::-1])[0], shift, cells, out)


def reorient(moved: Array, matrix: Array, shift: Array, cells: Array, fixed: Array, stress: Array) -> None:
    """Turn the tensors that were pulled so, if there are any, and fill *stress* (z, y, x, 3, 3)."""
    if moved.shape[3] == DEVIATORIC + 5:
        _check(moved.shape[:3], cells, *shift[:3], fixed[..., DEVIATORIC + 4], stress[..., 2, 2])
        _reorient(moved, as_matrix(matrix), shift, cells, fixed, stress)


def add_torque(equations: Array, stress: Array, moved: Array, weight: float, cells: Array) -> None:
    """Add the force by which a cell's step turns its neighbours' tensors (Yeo et al. 2009)."""
    _check(stress.shape[:3], cells[: len(equations)], stress[..., 2, 2], moved[..., DEVIATORIC + 4])
    _add_torque(stress, moved, float(weight), _STIFFNESS, cells[: len(equations)], equations)


def normals(fixed: Array, moved: Array, weights: Array, share: float, cells: Array) -> Array:
    """Each cell's normal equations (n, 11): six of curvature, three of force, its cost and its weight.

    The slope takes this *share* from the fixed image. A half converges fastest (Vercauteren et al. 2009).
    """
    _check(fixed.shape, cells, moved)
    out = np.empty((len(cells), 11), np.float32)
    _normals(fixed, moved, np.resize(weights, fixed.shape[3]).astype(float), float(share), cells, out)
    return out


def demons(equations: Array, reach: float, floor: float, shift: Array, cells: Array) -> Array:
    """The change of *shift* by each cell's own step, which is at most *reach* (Thirion 1998)."""
    _check(shift.shape[1:], cells[: len(equations)])
    out = np.zeros_like(shift)
    _demons(equations, float(reach), float(floor), shift, cells[: len(equations)], out)
    return out
