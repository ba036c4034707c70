"""Where to start: for each of some turns, the best of all shifts, by Fourier transforms (Padfield 2012)."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from dtxr.kernels.jit import Array
from dtxr.kernels.registration.features import INSIDE, KNOWN, VALUE, Features
from dtxr.kernels.registration.level import Box

#: The sum of a moving image times the fixed one's power 0, 1 or 2, for every shift.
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
    value = _brightness(view) if alike else view[..., VALUE] * view[..., INSIDE]
    centre = moving.points.mean(axis=1)
    reach = np.linalg.norm(moving.points - centre[:, None], axis=0).max()
    cube = Box.around(np.zeros((3, 1)), axes, size, reach + size / 2)
    shape = [fft.next_fast_len(a + b - 4, True) for a, b in zip(box.shape, cube.shape, strict=True)]
    spectra = [fft.rfftn(known * value**power, shape) for power in range(3)]

    def sums(image: Array, powers: tuple[int, ...]) -> list[Array]:
        spectrum = fft.rfftn(image, shape).conj()
        return [fft.irfftn(spectrum * spectra[power], shape) for power in powers]

    found: list[tuple[float, int, Array]] = []
    for rotation in rotations:
        placed = np.block([[rotation, centre[:, None]], [np.zeros(3), 1]])
        view = cube.view(moving, placed)
        weight = view[..., KNOWN] * ndimage.maximum_filter(view[..., INSIDE], 3 if alike else 1)
        scores = (_correlation if alike else _correlation_ratio)(view, weight, sums)
        lag = np.array(np.unravel_index(scores.argmax(), shape))
        back = np.eye(4)
        back[:3, 3] = -np.where(lag > np.array(box.shape) - 3, lag - shape, lag)
        found.append((-scores.max(), len(found), placed @ cube.affine @ back @ np.linalg.inv(box.affine)))
    return [matrix for *_, matrix in sorted(found)]


def _brightness(view: Array) -> Array:
    return np.asarray(view[..., VALUE] + 0.3 * view[..., INSIDE])


def _correlation(view: Array, weight: Array, sums: Sums) -> Array:
    value = _brightness(view)
    count, total, squares = sums(weight, (0, 1, 2))
    (own, products), (own_squares,) = sums(weight * value, (0, 1)), sums(weight * value**2, (0,))
    count = count.clip(1)
    spreads = (squares - total**2 / count).clip(1e-3 * count) * (own_squares - own**2 / count).clip(
        1e-3 * count
    )
    return np.asarray((products - own * total / count) / np.sqrt(spreads) * _trust(count))


def _correlation_ratio(view: Array, weight: Array, sums: Sums) -> Array:
    """Of the fixed values, given four overlapping classes of the moving ones."""
    value = view[..., VALUE]
    knots = np.quantile(value[weight >= 0.5 * weight.max()], [0.1, 0.4, 0.7, 0.95]) + 1e-6 * np.arange(4)
    classes = [sums(weight * np.interp(value, knots, unit).astype(np.float32), (0, 1)) for unit in np.eye(4)]
    count, total = np.sum(classes, axis=0)
    count = count.clip(1)
    between = sum((part - n * total / count) ** 2 / n.clip(1) for n, part in classes)
    spread = (sums(weight, (2,))[0] - total**2 / count).clip(1e-3 * count)
    return np.asarray(np.sqrt(between / spread) * _trust(count))


def _trust(count: Array) -> Array:
    """A few voxels agree by chance."""
    return np.asarray(np.sqrt((count / (0.8 * count.max())).clip(0, 1)) * (count > 0.3 * count.max()))
