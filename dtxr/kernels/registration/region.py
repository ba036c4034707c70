"""The part of space on which images are compared, and the points that sample it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dtxr.kernels.convolve import convolve, gaussian_taps
from dtxr.kernels.fields import bounding_box
from dtxr.kernels.images import Image, moved
from dtxr.kernels.jit import Array
from dtxr.kernels.resampling import linear

#: More points add time, but little accuracy.
_MOST_POINTS = 50_000
#: The blurs, coarse to fine, as shares of the region's radius.
_BLURS = (1 / 10, 1 / 22, 1 / 55)
#: With fewer slices than this, nothing is known of motion across them.
FEWEST_SLICES = 8


@dataclass(frozen=True, eq=False)
class Lattice:
    sigma: float  # the blur of the images that it samples, in mm
    inside: Array  # which nodes of its box are used
    points: Array  # (3, n) in the world
    independence: float  # the share of an independent sample that each point is worth

    def smoothed(self, values: Array) -> Array:
        """The mean of the *values* around each point."""
        box = np.zeros(self.inside.shape, np.float32)
        box[self.inside] = values
        return np.asarray(self._filtered(box) / self._coverage)

    @cached_property
    def _coverage(self) -> Array:
        return self._filtered(self.inside)

    def _filtered(self, box: Array) -> Array:
        return np.asarray(convolve(box, [gaussian_taps(0.8, 1)] * 3)[self.inside])


@dataclass(frozen=True, eq=False)
class Region:
    """A mask that is not empty, with a rim that takes in its edge."""

    mask: Image

    @cached_property
    def points(self) -> Array:
        """Some of the mask's own voxels, evenly spread."""
        index = np.array(np.nonzero(self.mask.data), np.float32)
        return moved(self.mask.affine, index[:, :: 1 + index.shape[1] // 20_000])

    @cached_property
    def radius(self) -> float:
        """Its longest half axis, if it were an ellipsoid."""
        centred = self.points - self.points.mean(axis=1, keepdims=True)
        largest = np.linalg.eigvalsh(centred @ centred.T / centred.shape[1])[-1]
        return max(float(np.sqrt(5 * largest)), float(self.mask.spacing.min()))

    @property
    def usual_motion(self) -> float:
        """How far a head is expected to move, in mm. That holds still what the images do not show."""
        return 0.06 * self.radius

    @cached_property
    def freedom(self) -> Array:
        """The rigid motions (6, k) that the images can show. Each moves the region's edge by about 1 mm."""
        scale = np.repeat([1, 1 / self.radius], 3)[:, None]
        thin = np.flatnonzero(np.array(self.mask.data.shape) < FEWEST_SLICES)
        if not len(thin):
            return np.asarray(np.eye(6) * scale)
        normal, first, second = np.linalg.svd(self.mask.to_index[None, thin[0], :3])[2]
        return np.asarray(np.array([[*first, 0, 0, 0], [*second, 0, 0, 0], [0, 0, 0, *normal]]).T * scale)

    @cached_property
    def lattices(self) -> list[Lattice]:
        """From coarse to fine."""
        finest = 0.5 * self.mask.spacing.min()
        sigmas = [max(share * self.radius, finest) for share in _BLURS]
        return [self._lattice(sigma, max(sigma + self.radius / 25, 3 * finest)) for sigma in sigmas]

    @cached_property
    def core(self) -> Lattice:
        """At the middle blur, and clear of the mask's edge."""
        depth = min(self.radius / 8, -float(np.median(self._distance[self.mask.data > 0])))
        return self._lattice(self.lattices[1].sigma, -depth)

    @cached_property
    def _distance(self) -> Array:
        """From the mask's edge, in mm; negative inside."""
        inside = self.mask.data > 0
        outwards, inwards = (ndimage.distance_transform_edt(m, self.mask.spacing) for m in (~inside, inside))
        return np.asarray(
            np.full(inside.shape, -self.radius) if inside.all() else outwards - inwards, np.float32
        )

    def _lattice(self, sigma: float, rim: float) -> Lattice:
        spacing, near = self.mask.spacing, self._distance <= rim + 1e-4
        step = max(1.3 * sigma, (near.sum() * spacing.prod() / _MOST_POINTS) ** (1 / 3))
        steps = np.maximum(step / spacing, 1)
        axes = []
        for part, stride in zip(bounding_box(near), steps, strict=True):
            nodes = np.arange(0, part.stop - part.start - 0.999, stride)
            axes.append(nodes + (part.start + part.stop - 1 - nodes[-1]) / 2)
        index = np.array(np.meshgrid(*axes, indexing="ij"), np.float32)
        distance = linear(self._distance, index.reshape(3, -1)).reshape(index.shape[1:])
        inside = distance <= max(rim, distance.min())
        independence = np.minimum(steps * spacing / (3 * sigma), 1).prod()
        return Lattice(sigma, inside, moved(self.mask.affine, index[:, inside]), float(independence))
