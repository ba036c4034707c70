"""A volume that knows where it lies, for whatever aligns one image to another."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from dtxr.kernels.convolve import convolve, gaussian_taps
from dtxr.kernels.jit import Array, kernel
from dtxr.kernels.resampling import linear

#: A blurred value is known if this share of what it averages is.
_KNOWN = 0.8
#: No axis is binned to fewer voxels than this, or blurred by more than its length over this.
_FEWEST = 8
#: The taps that change nothing.
_NONE = np.ones(1)


@kernel
def _move(matrix: Array, points: Array, out: Array) -> None:
    for axis in range(3):
        a, b, c, shift = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]
        for i in range(points.shape[1]):
            out[axis, i] = a * points[0, i] + b * points[1, i] + c * points[2, i] + shift


def moved(matrix: Array, points: Array) -> Array:
    """A 4×4 *matrix* applied to *points* (3, n), in float32."""
    if matrix.shape != (4, 4) or points.ndim != 2 or len(points) != 3:
        raise ValueError(f"A matrix of shape {matrix.shape} cannot move points of shape {points.shape}.")
    out = np.empty(points.shape, np.float32)
    _move(np.array(matrix, np.float32, order="C"), np.require(points, np.float32, ["C", "W"]), out)
    return out


def rigid(parameters: Array) -> Array:
    """The matrix of a turn about the origin (the last three: a rotation vector), and then a shift."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(parameters[3:]).as_matrix(), parameters[:3]
    return matrix


def rigid_slopes(points: Array, gradient: Array) -> Array:
    """How an image with this *gradient* at *points* changes with each parameter of `rigid`."""
    return np.concatenate([gradient, np.cross(points, gradient, axis=0)])


def binned(volume: Array, factors: tuple[int, ...]) -> Array:
    """The means of blocks of voxels. What is left over at the far ends is cut off."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            lines = np.moveaxis(volume, axis, 0)
            end = len(lines) // factor * factor
            total = reduce(np.add, (lines[first:end:factor] for first in range(factor)))
            volume = np.moveaxis(total / np.float32(factor), 0, axis)
    return volume


def binned_affine(affine: Array, factors: tuple[int, ...]) -> Array:
    scale = np.diag([*factors, 1.0])
    scale[:3, 3] = (np.array(factors) - 1) / 2
    return np.asarray(affine @ scale)


@dataclass(frozen=True, eq=False)
class Image:
    data: Array  # (z, y, x); NaN where unknown
    affine: Array  # index (z, y, x) → world
    blur: float = 0.0  # in mm: what `blurred` has done already

    @cached_property
    def to_index(self) -> Array:
        return np.asarray(np.linalg.inv(self.affine))

    @cached_property
    def spacing(self) -> Array:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    def like(self, values: Array) -> Self:
        return type(self)(values.reshape(self.data.shape), self.affine)

    def points(self) -> Array:
        """The centres (3, n) of all voxels."""
        return moved(self.affine, np.indices(self.data.shape, np.float32).reshape(3, -1))

    def at(self, points: Array, margin: float = 0.5) -> Array:
        return linear(self.data, moved(self.to_index, points), margin)

    def cropped(self, box: tuple[slice, ...]) -> Self:
        affine = self.affine.copy()
        affine[:, 3] = self.affine @ [*(part.start for part in box), 1]
        return type(self)(np.ascontiguousarray(self.data[box]), affine, self.blur)

    def blurred(self, sigma: float) -> Self:
        """With a Gaussian of *sigma* mm in all, on voxels as large as that allows."""
        shape, wanted = np.array(self.data.shape), np.sqrt(max(sigma**2 - self.blur**2, 0)) / self.spacing
        factors = np.minimum(wanted // 0.8, shape // _FEWEST).clip(1)
        rest = np.sqrt(wanted**2 - (factors**2 - 1) / 12) / factors
        taps = [gaussian_taps(s, int(3 * s + 0.5)) for s in np.minimum(rest, shape // factors / _FEWEST)]
        blocks, known = tuple(factors.astype(int).tolist()), np.isfinite(self.data)
        if known.all():
            total = convolve(binned(self.data, blocks), taps)
            lines = (
                convolve(np.ones((1, 1, n)), [_NONE, _NONE, t])
                for n, t in zip(total.shape, taps, strict=True)
            )
            share = reduce(np.multiply.outer, (line.ravel() for line in lines))
        else:
            total = convolve(binned(np.where(known, self.data, np.float32(0)), blocks), taps)
            share = convolve(binned(known.astype(np.float32), blocks), taps)
        data = total / np.where(share > _KNOWN, share, np.float32(np.nan))
        return type(self)(data, binned_affine(self.affine, blocks), max(sigma, self.blur))

    def gradient(self) -> Array:
        """(3, z, y, x), for each mm along the world's axes."""
        along = [
            np.gradient(self.data, axis=axis) if length > 1 else np.zeros_like(self.data)
            for axis, length in enumerate(self.data.shape)
        ]
        return np.asarray(np.tensordot(self.to_index[:3, :3].T.astype(np.float32), along, 1))
