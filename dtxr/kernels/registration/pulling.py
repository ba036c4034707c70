"""Pull an image onto the working grid, and turn its tensors with the tissue.

Displacements and tensors on that grid are in its own axes, and in cells.
"""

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
    scaled,
    shifted,
    transform,
    unit,
)
from dtxr.kernels.eigen import composed, eigenvalues, eigenvectors
from dtxr.kernels.formulas.channels import store
from dtxr.kernels.jit import LANES, Array, aligned, f32, i64, inline, kernel, u64
from dtxr.kernels.registration.cells import (
    Cells,
    Strides,
    differences_at,
    eight_channels,
    one_channel,
    stretched,
)
from dtxr.kernels.registration.features import DEVIATORIC, INSIDE, KNOWN, Features
from dtxr.kernels.resampling import cell

_HALF, _SIXTH = 0.5**0.5, 6**-0.5
#: The rows of `_reorient`'s tile: the differences and then the stress, both tensors, and the gain.
_SLOPES, _OWN, _GOAL, _GAIN, _ROWS = 0, 9, 14, 19, 20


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
    a, b, c = stretched((_get(tile, slopes), _get(tile, slopes + 3 * LANES), _get(tile, slopes + 6 * LANES)))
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
            lane, (a, b, c) = count % LANES, differences_at(shift, at, strides)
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
            out[at, k] = _trilinear(one_channel, source, rows, weights, left + k, right + k, a)
        if single < channels:
            values = _trilinear(eight_channels, source, rows, weights, left + single, right + single, a)
            store(out, i64(at) * out.shape[1] + single, values)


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
