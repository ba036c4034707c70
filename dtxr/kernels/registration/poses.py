"""Where to start: for each of some turns, the best of all shifts, by Fourier transforms (Padfield 2012)."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from dtxr.kernels.jit import Array
from dtxr.kernels.registration.features import INSIDE, KNOWN, VALUE, Features
from dtxr.kernels.registration.level import Box

#: For every shift, the sums of a moving image times some of the fixed ones: 1, its value, the square of that,
#: and its last channel.
Sums = Callable[[Array, tuple[int, ...]], list[Array]]


def turns(step: float, most: float) -> Array:
    """Rotations on a lattice of rotation vectors, in degrees."""
    axis = np.arange(-(most // step), most // step + 1) * step
    vectors = np.array(list(itertools.product(axis, repeat=3)))
    return np.asarray(
        Rotation.from_rotvec(vectors[np.linalg.norm(vectors, axis=1) <= most], True).as_matrix()
    )


def best_poses(
    fixed: Features, moving: Features, axes: Array, size: float, rotations: Array, *, alike: bool
) -> list[Array]:
    """For each rotation, a matrix from the fixed image to the moving one; the most promising first."""
    box = Box.around(fixed.points, axes, size, size)
    view = box.view(fixed, np.eye(4))
    known = view[..., KNOWN].copy()
    known[[0, -1]], known[:, [0, -1]], known[:, :, [0, -1]] = 0, 0, 0
    value = _brightness(view) if alike else view[..., VALUE]
    centre = moving.points.mean(axis=1)
    reach = np.linalg.norm(moving.points - centre[:, None], axis=0).max()
    cube = Box.around(np.zeros((3, 1)), axes, size, reach + size / 2)
    shape = [fft.next_fast_len(a + b - 4, True) for a, b in zip(box.shape, cube.shape, strict=True)]
    spectra = [fft.rfftn(known * image, shape) for image in (1, value, value**2, view[..., -1])]

    def sums(image: Array, which: tuple[int, ...]) -> list[Array]:
        spectrum = fft.rfftn(image, shape).conj()
        return [fft.irfftn(spectrum * spectra[n], shape) for n in which]

    found: list[tuple[float, int, Array]] = []
    for rotation in rotations:
        placed = np.block([[rotation, centre[:, None]], [np.zeros(3), 1]])
        view = cube.view(moving, placed)
        scores = (_correlation if alike else _fit_in_a_head)(view, sums)
        lag = np.array(np.unravel_index(scores.argmax(), shape))
        back = np.eye(4)
        back[:3, 3] = -np.where(lag > np.array(box.shape) - 3, lag - shape, lag)
        found.append((-scores.max(), len(found), placed @ cube.affine @ back @ np.linalg.inv(box.affine)))
    return [matrix for *_, matrix in sorted(found)]


def _brightness(view: Array) -> Array:
    return np.asarray(view[..., VALUE] + 0.3 * view[..., INSIDE])


def _correlation(view: Array, sums: Sums) -> Array:
    value, weight = _brightness(view), view[..., KNOWN] * ndimage.maximum_filter(view[..., INSIDE], 3)
    count, total, squares = sums(weight, (0, 1, 2))
    (own, products), (own_squares,) = sums(weight * value, (0, 1)), sums(weight * value**2, (0,))
    count = count.clip(1)
    spreads = (squares - total**2 / count).clip(1e-3 * count) * (own_squares - own**2 / count).clip(
        1e-3 * count
    )
    return np.asarray((products - own * total / count) / np.sqrt(spreads) * _trust(count))


def _fit_in_a_head(view: Array, sums: Sums) -> Array:
    """A brain is solid, has a dark rim, and its classes of brightness explain the other image's values."""
    value, brain = view[..., VALUE], view[..., KNOWN] * view[..., INSIDE]
    knots = np.quantile(value[brain >= 0.5 * brain.max()], [0.15, 0.6, 0.95]) + 1e-6 * np.arange(3)
    classes = [sums(brain * np.interp(value, knots, unit).astype(np.float32), (0, 1)) for unit in np.eye(3)]
    count, total = np.sum(classes, axis=0)
    (squares, solid), (rim, solid_rim) = (
        sums(brain, (2, 3)),
        sums(4 * brain * (1 - view[..., INSIDE]), (0, 3)),
    )
    count = count.clip(1)
    between = sum((part - n * total / count) ** 2 / n.clip(1) for n, part in classes)
    ratio, solid = np.sqrt(between / (squares - total**2 / count).clip(1e-2 * count)), solid / count
    return np.asarray(solid**3 * (ratio + 2 * (solid - solid_rim / rim.clip(1))) * _trust(count))


def _trust(count: Array) -> Array:
    """A few voxels agree by chance."""
    return np.asarray(np.sqrt((count / (0.8 * count.max())).clip(0, 1)) * (count > 0.3 * count.max()))
