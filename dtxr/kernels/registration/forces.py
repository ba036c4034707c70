"""The two passes of each iteration: pull an image onto the working grid, and find how to move it.

The working grid has cubic cells. Displacements and tensors on it are in its own axes, and in cells.
"""

import math
from typing import Any

import numpy as np

from dtxr.kernels.algebra import (
    ZERO,
    Matrix,
    Tensor,
    Vector,
    apply,
    as_matrix,
    cross,
    dot,
    inverse,
    minus_identity,
    scaled,
    shifted,
    transform,
    unit,
)
from dtxr.kernels.eigen import composed, eigenvalues, eigenvectors
from dtxr.kernels.formulas.channels import eight, store, total
from dtxr.kernels.jit import LANES, Array, aligned, f32, i64, inline, kernel, u64
from dtxr.kernels.registration.cells import Cells, Strides
from dtxr.kernels.registration.features import DEVIATORIC, INSIDE, KNOWN, Features
from dtxr.kernels.resampling import cell

_HALF, _SIXTH = 0.5**0.5, 6**-0.5
#: The curvature that turning adds, over the tensor's square. With less, steps in strong fibres overshoot.
_STIFFNESS = 0.3
#: The rows of `_reorient`'s tile: the differences and then the stress, both tensors, and the gain.
_SLOPES, _OWN, _GOAL, _GAIN, _ROWS = 0, 9, 14, 19, 20
_ONE = u64(1)


@inline
def _difference(shift: Array, at: int, stride: int) -> Vector:
    high, low = at + stride, at - stride
    return shift[0, high] - shift[0, low], shift[1, high] - shift[1, low], shift[2, high] - shift[2, low]


@inline
def _differences(shift: Array, at: int, strides: Strides) -> Matrix:
    return (
        _difference(shift, at, strides[0]),
        _difference(shift, at, strides[1]),
        _difference(shift, at, _ONE),
    )


@inline
def _stretched(differences: Matrix) -> Matrix:
    """What the displacement makes of the three axes."""
    return (
        shifted((1.0, 0.0, 0.0), 0.5, differences[0]),
        shifted((0.0, 1.0, 0.0), 0.5, differences[1]),
        shifted((0.0, 0.0, 1.0), 0.5, differences[2]),
    )


@inline
def _tensor(tile: Array, at: int) -> Tensor:
    """Of the five channels in the rows from *at* on."""
    first, second = _HALF * tile[at], _SIXTH * tile[at + LANES]
    xy, xz, yz = _HALF * tile[at + 2 * LANES], _HALF * tile[at + 3 * LANES], _HALF * tile[at + 4 * LANES]
    return first - second, xy, xz, -first - second, yz, 2.0 * second


@inline
def _get(tile: Array, at: int) -> Vector:
    return tile[at], tile[at + LANES], tile[at + 2 * LANES]


@inline
def _put(tile: Array, at: int, v: Vector) -> None:
    tile[at], tile[at + LANES], tile[at + 2 * LANES] = v


@inline
def _turn(tile: Array, lane: int, turn: Matrix) -> None:
    """Preserve the principal direction (Alexander et al. 2001). It has no branch, so the lanes vectorise."""
    slopes, own = _SLOPES * LANES + lane, _OWN * LANES + lane
    a, b, c = _stretched((_get(tile, slopes), _get(tile, slopes + 3 * LANES), _get(tile, slopes + 6 * LANES)))
    a, b, c = transform(turn, a), transform(turn, b), transform(turn, c)
    back, t = (cross(b, c), cross(c, a), cross(a, b)), _tensor(tile, own)
    values = eigenvalues(t)
    vectors = eigenvectors(t, values)
    e1 = unit(transform(back, vectors[0]))
    e3 = unit(cross(e1, transform(back, vectors[1])))
    e2 = cross(e3, e1)
    t = composed(values, (e1, e2, e3))
    tile[own], tile[own + LANES] = _HALF * (t[0] - t[3]), 3.0 * _SIXTH * t[5]
    _put(tile, own + 2 * LANES, scaled((t[1], t[2], t[4]), 1 / _HALF))
    goal, gain = _tensor(tile, _GOAL * LANES + lane), tile[_GAIN * LANES + lane]
    first = apply(goal, e1)
    of_e1 = scaled(e2, gain * (values[0] - values[1]) * dot(first, e2))
    of_e1 = shifted(of_e1, gain * (values[0] - values[2]) * dot(first, e3), e3)
    of_e2 = scaled(e3, gain * (values[1] - values[2]) * dot(apply(goal, e2), e3))
    _put(tile, slopes, shifted(scaled(of_e1, e1[0]), e2[0], of_e2))
    _put(tile, slopes + 3 * LANES, shifted(scaled(of_e1, e1[1]), e2[1], of_e2))
    _put(tile, slopes + 6 * LANES, shifted(scaled(of_e1, e1[2]), e2[2], of_e2))


@kernel
def _reorient(
    moved: Array,
    turn: Matrix,
    shift: Array,
    cells: Array,
    strides: Strides,
    fixed: Array,
    tile: Array,
    taken: Array,
    stress: Array,
) -> None:
    """*stress* gets how much the match with *fixed* gains by each slope ∂δi/∂xj of a further step δ."""
    n = 0
    while n < len(cells):
        count = 0
        for _ in range(len(cells) - n):
            at, n = cells[u64(n)], n + 1
            if not moved[at, INSIDE] > 0:
                for k in range(9):
                    stress[at, k] = 0
                continue
            lane, (a, b, c) = count % LANES, _differences(shift, at, strides)
            _put(tile, _SLOPES * LANES + lane, a)
            _put(tile, (_SLOPES + 3) * LANES + lane, b)
            _put(tile, (_SLOPES + 6) * LANES + lane, c)
            for k in range(5):
                tile[(_OWN + k) * LANES + lane] = moved[at, DEVIATORIC + k]
                tile[(_GOAL + k) * LANES + lane] = fixed[at, DEVIATORIC + k]
            tile[_GAIN * LANES + lane] = -2.0 * max(2.0 * (fixed[at, KNOWN] * moved[at, KNOWN]) - 1.0, 0.0)
            taken[lane], count = at, count + 1
            if count == LANES:
                break
        for lane in range(LANES):
            _turn(tile, lane, turn)
        for lane in range(count):
            at = taken[lane]
            for k in range(5):
                moved[at, DEVIATORIC + k] = tile[(_OWN + k) * LANES + lane]
            for k in range(9):
                stress[at, k] = tile[(_SLOPES + k) * LANES + lane]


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
            divergence += stress[at + _ONE, 6 + i] - stress[at - _ONE, 6 + i]
            out[n, 6 + i] -= f32(0.5 * weight) * divergence
        for k in range(DEVIATORIC, DEVIATORIC + 5):
            square += moved[at, k] * moved[at, k]
        square *= f32(_STIFFNESS * weight)
        out[n, 0], out[n, 3], out[n, 5] = out[n, 0] + square, out[n, 3] + square, out[n, 5] + square


@inline
def _one(flat: Array, at: int) -> float:
    return flat[u64(at)]


@inline
def _eight(flat: Array, at: int) -> Any:
    return eight(flat, at)


@inline
def _trilinear(get: Any, flat: Array, rows: Any, weights: Any, left: int, right: int, share: float) -> Any:
    """Of one channel, or of eight. Four *rows* with their *weights* are read at two places along x."""
    (r0, r1, r2, r3), (w0, w1, w2, w3) = rows, weights
    a = w0 * get(flat, r0 + left) + w1 * get(flat, r1 + left)
    a = a + (w2 * get(flat, r2 + left) + w3 * get(flat, r3 + left))
    b = w0 * get(flat, r0 + right) + w1 * get(flat, r1 + right)
    b = b + (w2 * get(flat, r2 + right) + w3 * get(flat, r3 + right))
    return a + share * (b - a)


@kernel
def _pull(
    source: Array,
    shape: tuple[int, int, int, int],
    to_index: Matrix,
    origin: Vector,
    shift: Array,
    places: Array,
    cells: Array,
    out: Array,
) -> None:
    nz, ny, nx, channels = shape
    one, width, single = f32(1), nx * channels, channels - 8 if channels >= 8 else channels
    for n in range(len(cells)):
        at, z, y, x = cells[n], places[n, 0] + 0.0, places[n, 1] + 0.0, places[n, 2] + 0.0
        index = shifted(
            origin, 1.0, transform(to_index, (z + shift[0, at], y + shift[1, at], x + shift[2, at]))
        )
        if not dot(index, index) < np.inf:
            index = ZERO
        z0, z1, c = cell(f32(index[0]), nz)
        y0, y1, b = cell(f32(index[1]), ny)
        x0, x1, a = cell(f32(index[2]), nx)
        rows = (z0 * ny + y0) * width, (z0 * ny + y1) * width, (z1 * ny + y0) * width, (z1 * ny + y1) * width
        weights = (one - c) * (one - b), (one - c) * b, c * (one - b), c * b
        left, right = x0 * channels, x1 * channels
        for k in range(single):
            out[at, k] = _trilinear(_one, source, rows, weights, left + k, right + k, a)
        if single < channels:
            values = _trilinear(_eight, source, rows, weights, left + single, right + single, a)
            store(out, i64(at) * out.shape[1] + single, values)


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
            _add_normals(_eight, fixed, moved, own, at + INSIDE, steps, eight(weights, INSIDE), row)
        else:
            for k in range(INSIDE, channels):
                _add_normals(_one, fixed, moved, own, at + k, steps, weights[k], row)
        row[10] = max(2.0 * _one(fixed, at + KNOWN) * _one(moved, at + KNOWN) - 1.0, 0.0)


@kernel
def _demons(
    normals: Array, reach: float, floor: float, shift: Array, cells: Array, strides: Strides, out: Array
) -> None:
    for n in range(len(cells)):
        at, row = cells[n], normals[n]
        curvature: Tensor = row[0] + 0.0, row[1] + 0.0, row[2] + 0.0, row[3] + 0.0, row[4] + 0.0, row[5] + 0.0
        damped = minus_identity(curvature, -floor - row[9] / (4.0 * reach * reach))
        step = scaled(apply(inverse(damped), (row[6] + 0.0, row[7] + 0.0, row[8] + 0.0)), row[10])
        a, b, c = _stretched(_differences(shift, at, strides))
        if math.isfinite(dot(step, step)):
            out[0, at], out[1, at], out[2, at] = shifted(shifted(scaled(a, step[0]), step[1], b), step[2], c)


def pull(image: Features, matrix: Array, shift: Array, cells: Cells, out: Array) -> None:
    """Fill the *cells* of *out* with the image at the world points ``matrix · (cell + shift)``."""
    to_index, rows = np.linalg.inv(image.affine) @ matrix, cells.rows(out, image.data.shape[3])
    axes, origin = as_matrix(to_index), as_matrix(to_index.T[::-1])[0]
    _pull(
        image.data.ravel(), image.data.shape, axes, origin, cells.parts(shift), cells.index, cells.flat, rows
    )


def reorient(moved: Array, matrix: Array, shift: Array, cells: Cells, fixed: Array, stress: Array) -> None:
    """Turn the tensors that were pulled so, if there are any, and fill *stress* (z, y, x, 3, 3)."""
    if moved.shape[3] == DEVIATORIC + 5:
        moved, fixed = (cells.rows(image, DEVIATORIC + 5) for image in (moved, fixed))
        room = aligned((_ROWS * LANES,), np.float32), np.empty(LANES, u64), cells.rows(stress, 9)
        _reorient(moved, as_matrix(matrix), cells.parts(shift), cells.flat, cells.strides, fixed, *room)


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
