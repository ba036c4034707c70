"""Where a point of the head appears in one volume.

A point p of the head at rest is moved by the field along the phase encoding, then with the head, and last
by the eddy currents along the phase encoding again. The origin is the head's centre.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dtxr.kernels.images import Image, moved
from dtxr.kernels.jit import Array
from dtxr.kernels.resampling import Cubic, linear

#: Where tissue was folded onto itself, its signal is dimmed no further than this.
LEAST_STRETCH = 0.05
#: Voxels that are moved at once, so that their coordinates stay in the cache.
SLAB = 60_000


@dataclass(frozen=True, eq=False)
class Warp:
    rigid: Array = field(default_factory=lambda: np.eye(4))
    #: At u, eddy currents displace by (u, 1)ᵀ · eddy · (u, 1) mm along `axis`. It is symmetric.
    eddy: Array = field(default_factory=lambda: np.zeros((4, 4)))
    axis: Array = field(default_factory=lambda: np.zeros(3))

    def after(self, matrix: Array) -> Self:
        """For points that *matrix* moves first."""
        return replace(self, rigid=self.rigid @ matrix)

    def eddy_at(self, points: Array) -> tuple[Array, Array]:
        """The displacement by eddy currents at points of the scanner, and how much it stretches there."""
        half = moved(self.eddy, points)
        last = self.eddy[3].astype(np.float32)
        shift = np.einsum("in,in->n", half, points) + last[:3] @ points + last[3]
        return shift, 1 + (2 * self.axis).astype(np.float32) @ half

    def indices(self, to_index: Array, points: Array) -> tuple[Array, Array | float]:
        """The voxel indices of *points*, and the factor that gives back the signal lost by stretching."""
        index = moved(to_index @ self.rigid, points)
        if not self.eddy.any():
            return index, 1.0
        shift, stretch = self.eddy_at(moved(self.rigid, points))
        index += (to_index[:3, :3] @ self.axis).astype(np.float32)[:, None] * shift
        return index, stretch

    def sample(self, image: Image, points: Array, margin: float = 0.5) -> Array:
        index, stretch = self.indices(image.to_index, points)
        return np.asarray(linear(image.data, index, margin) * stretch)


def displaced(field: Image, step: Array, part: slice = slice(None)) -> tuple[Array, Array]:
    """The centres of the field's voxels, moved by *step* for each of its units, and the stretch there.

    *part* selects along z.
    """
    start, stop, _ = part.indices(len(field.data))
    low = max(start - 1, 0)
    slab = field.cropped((slice(low, stop + 1), *(slice(0, n) for n in field.data.shape[1:])))
    area, step = slab.data[0].size, step.astype(np.float32)
    points = slab.points() + step[:, None] * slab.data.ravel()
    stretch = np.maximum(1 + step @ slab.gradient().reshape(3, -1), LEAST_STRETCH)
    own = slice((start - low) * area, (stop - low) * area)
    return points[:, own], stretch[own]


def mean_image(images: list[Image], warps: list[Warp], grid: Image) -> Image:
    """The mean of the warped *images* on the voxels of *grid*, as sharp as one that needed no warp."""
    points = grid.points()
    values = (_splined(image, warp, points) for image, warp in zip(images, warps, strict=True))
    return grid.like(_mean(values, points.shape[1]))


def _splined(image: Image, warp: Warp, points: Array) -> Array:
    spline, values = Cubic(image.data), np.empty(points.shape[1], np.float32)
    for start in range(0, len(values), SLAB):
        index, stretch = warp.indices(image.to_index, points[:, start : start + SLAB])
        values[start : start + SLAB] = spline(index) * stretch
    return values


def mean_at(images: list[Image], warps: list[Warp], points: Array) -> Array:
    return _mean(
        (warp.sample(image, points) for image, warp in zip(images, warps, strict=True)), points.shape[1]
    )


def _mean(rows: Iterable[Array], size: int) -> Array:
    total, count = np.zeros((2, size), np.float32)
    for values in rows:
        known = np.isfinite(values)
        np.add(total, values, out=total, where=known)
        count += known
    return np.asarray(total / np.where(count > 0, count, np.float32(np.nan)))


def unwarped(image: Image, field: Image, step: Array) -> Image:
    """*image* on the voxels of *field*, as it would be without it."""
    points, stretch = displaced(field, step)
    return field.like(image.at(points) * stretch)
