"""The displacement by the field, from two images with opposite phase encoding.

The field moves each image along its lines by as much as the other, the other way, and keeps each line's
signal (Chang and Fitzpatrick 1992). Gauss–Newton finds the smooth displacement that makes the two alike,
as in Ruthotto et al. 2012, together with the head's motion between them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import lapack

from dtxr.kernels.cleaning.contrasts import align
from dtxr.kernels.fields import bounding_box
from dtxr.kernels.images import Image, binned, binned_affine, moved, rigid, rigid_slopes
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.region import Region
from dtxr.kernels.resampling import Cubic

#: Coarse to fine: the size of the voxels as a share of the head's radius, and the most steps to take.
_LEVELS = ((1 / 8, 10), (1 / 16, 8), (1 / 32, 6), (0, 4))
#: What a squared slope of the displacement costs, beside a squared difference of the images' local level.
_SMOOTHNESS = 0.12
#: Beyond this slope along a line, tissue is close to being folded, which costs this much.
_STEEPEST, _FOLDING = 0.8, 30.0


class Pair(NamedTuple):
    distortion: Image  # of the first image, in mm along its phase encoding
    matrix: Array  # takes the head as it lay in the first image to where it lay in the second


def from_pair(first: Image, second: Image, axis: Array, ratio: float, region: Region) -> Pair:
    """*axis* is the unit vector of *first*'s phase encoding. *second* is displaced *ratio* times as far."""
    margins = np.ceil(region.radius / 4 / first.spacing).astype(int)
    box = tuple(
        slice(max(part.start - margin, 0), part.stop + margin)
        for part, margin in zip(bounding_box(region.mask.data > 0), margins, strict=True)
    )
    lines = _with_lines_last(first.cropped(box), axis)
    # A shift along the lines is the same as an even field.
    free = region.freedom @ np.linalg.svd((axis @ region.freedom[:3])[None])[2][1:].T
    matrix = align(first, second, region, np.eye(4))
    matrix[:3, 3] -= axis * (axis @ matrix[:3, 3])
    distortion, spline = lines.like(np.zeros_like(lines.data)), Cubic(second.data)
    for share, steps in _LEVELS:
        level = _Level(lines, ratio, share * region.radius)
        nodes = level.nodes_of(distortion)
        for count in range(steps):
            if count == 0 or share:
                level.place(spline, second.to_index @ matrix)
            nodes, motion, gain = level.step(nodes, free if share else free[:, :0])
            matrix = matrix @ rigid(motion)
            if gain < 0.005:
                break
        distortion = level.distortion(nodes)
    return Pair(first.like(distortion.at(first.points(), np.inf)), matrix)


def _with_lines_last(image: Image, axis: Array) -> Image:
    """The same image with its last index growing along *axis*."""
    along = image.to_index[:3, :3] @ axis
    line = int(np.abs(along).argmax())
    order = [*(other for other in range(3) if other != line), line]
    data, affine = image.data.transpose(order), image.affine[:, [*order, 3]]
    if along[line] < 0:
        data = data[..., ::-1]
        affine[:, 3] += affine[:, 2] * (data.shape[2] - 1)
        affine[:, 2] *= -1
    return Image(np.ascontiguousarray(data), affine)


class _Lines:
    """Reads images at displaced positions along their last axis."""

    def __init__(self, shift: Array) -> None:
        length = shift.shape[2]
        place = (np.arange(length, dtype=np.float32) + shift).clip(0, length - 1.001)
        low = place.astype(np.intp)
        self._share = place - low.astype(np.float32)
        self._low = low + np.arange(0, shift.size, length).reshape(*shift.shape[:2], 1)

    def __call__(self, image: Array) -> Array:
        below = image.take(self._low)
        return np.asarray(below + self._share * (image.take(self._low + 1) - below))


class _Level:
    """Both images at one resolution. The displacement is in voxels, on the faces between those of a line."""

    def __init__(self, first: Image, ratio: float, size: float) -> None:
        wanted = np.minimum(np.round(size / first.spacing), np.array(first.data.shape) // 4).clip(1)
        self._factors, self._blur = tuple(wanted.astype(int).tolist()), 0.7 if size else 0.5
        self._fine, self._ratio = first, np.float32(ratio)
        self._first = Image(self._reduced(first.data), binned_affine(first.affine, self._factors))
        self._stiffness = (_SMOOTHNESS * (self._first.spacing[2] / self._first.spacing) ** 2).astype(
            np.float32
        )

    def _reduced(self, data: Array) -> Array:
        return np.asarray(ndimage.gaussian_filter(binned(np.nan_to_num(data), self._factors), self._blur))

    def place(self, source: Cubic, to_index: Array) -> None:
        """Bring the second image to the first, and match their brightness by the sums of their lines."""
        index = moved(to_index, self._fine.points())
        values = source(index).reshape(self._fine.data.shape)
        known = binned(np.isfinite(values + self._fine.data).astype(np.float32), self._factors)
        first, second = self._first.data, self._reduced(values)
        known = ndimage.gaussian_filter(known, self._blur) > 0.9
        width = 12 * self._fine.spacing.min() / self._first.spacing
        ours, theirs = (
            ndimage.gaussian_filter((i * known).sum(axis=2), width[:2] / 4) for i in (first, second)
        )
        second *= ((ours + 0.02 * ours.max() + 1e-20) / (theirs + 0.02 * theirs.max() + 1e-20))[..., None]
        level = ndimage.gaussian_filter(first + second, width / 2) / 2
        self._weight = known / np.maximum(level, max(np.percentile(level, 90) / 2, 1e-20)).astype(np.float32)
        self._second = self._first.like(second)

    def nodes_of(self, distortion: Image) -> Array:
        nz, ny, nx = self._first.data.shape
        index = np.indices((nz, ny, nx + 1), np.float32).reshape(3, -1)
        index[2] -= 0.5
        values = distortion.at(moved(self._first.affine, index), np.inf)
        return np.asarray(values.reshape(nz, ny, nx + 1) / np.float32(self._first.spacing[2]))

    def distortion(self, nodes: Array) -> Image:
        return self._first.like((nodes[..., 1:] + nodes[..., :-1]) * np.float32(self._first.spacing[2] / 2))

    def _excess(self, slope: Array) -> Array:
        """How far the slope is past the steepest, for either image."""
        return np.asarray(slope - slope.clip(-_STEEPEST, _STEEPEST / self._ratio))

    def _cost(self, nodes: Array, offset: Array | float) -> float:
        shift, slope = (nodes[..., 1:] + nodes[..., :-1]) / 2, np.diff(nodes)
        first, second = _Lines(shift)(self._first.data), _Lines(-self._ratio * shift)(self._second.data)
        residual = (first * (1 + slope) - second * (1 - self._ratio * slope)) * self._weight + offset
        rough = sum(k * np.square(np.diff(nodes, axis=a)).sum() for a, k in enumerate(self._stiffness))
        return float(np.square(residual).sum() + rough + _FOLDING * np.square(self._excess(slope)).sum())

    def step(self, nodes: Array, free: Array) -> tuple[Array, Array, float]:
        """Better nodes, a rigid motion among the *free* ones, and the share by which the cost fell."""
        shift, slope, ratio = (nodes[..., 1:] + nodes[..., :-1]) / 2, np.diff(nodes), self._ratio
        ahead, behind = _Lines(shift), _Lines(-ratio * shift)
        wide, narrow = (1 + slope) * self._weight, (1 - ratio * slope) * self._weight
        first, second = ahead(self._first.data), behind(self._second.data)
        by_shift = wide * ahead(np.gradient(self._first.data, axis=2))
        by_shift += ratio * narrow * behind(np.gradient(self._second.data, axis=2))
        by_slope = (first + ratio * second) * self._weight
        by_motion = np.zeros((0, shift.size), np.float32)
        if free.size:
            gradient = np.array([(behind(part) * narrow).ravel() for part in self._second.gradient()])
            by_motion = -free.T.astype(np.float32) @ rigid_slopes(self._first.points(), gradient)
        excess = self._excess(slope)
        system = _System(
            by_shift / 2 - by_slope, by_shift / 2 + by_slope, by_motion, excess != 0, self._stiffness
        )
        slopes = system.transposed(first * wide - second * narrow, _FOLDING * excess, nodes)
        change = system.solve(-slopes)
        change, motion = change[: nodes.size].reshape(nodes.shape), change[nodes.size :]
        before, offset = self._cost(nodes, 0), (motion @ by_motion).reshape(shift.shape)
        for length in (1, 0.5, 0.25, 0.1):
            if (after := self._cost(nodes + length * change, length * offset)) < before:
                return nodes + length * change, free @ motion * length, 1 - after / before
        return nodes, np.zeros(6), 0


@dataclass(frozen=True, eq=False)
class _System:
    """The normal equations. A vector holds the nodes, and then the motion."""

    left: Array  # how each voxel's residual changes with the node before it
    right: Array  # and with the one after it
    by_motion: Array
    steep: Array
    stiffness: Array

    def transposed(self, residual: Array, bending: Array, nodes: Array) -> Array:
        out = np.zeros_like(nodes)
        out[..., :-1] = self.left * residual - bending
        out[..., 1:] += self.right * residual + bending
        for axis, stiffness in enumerate(self.stiffness):
            pull, target = (
                np.moveaxis(stiffness * np.diff(nodes, axis=axis), axis, 0),
                np.moveaxis(out, axis, 0),
            )
            target[:-1] -= pull
            target[1:] += pull
        return np.concatenate([out.ravel(), self.by_motion @ residual.ravel()])

    def solve(self, target: Array) -> Array:
        """By conjugate gradients, with each line's own equations solved exactly."""
        shape = (*self.left.shape[:2], self.left.shape[2] + 1)
        size, folding = int(np.prod(shape)), self.steep * np.float32(_FOLDING)
        diagonal, beside = np.zeros((2, *shape), np.float32)
        diagonal[..., :-1] = self.left**2 + folding + self.stiffness[2]
        diagonal[..., 1:] += self.right**2 + folding + self.stiffness[2]
        diagonal += 2 * self.stiffness[:2].sum()
        beside[..., :-1] = self.left * self.right - folding - self.stiffness[2]
        factors = lapack.spttrf(diagonal.ravel(), beside.ravel()[:-1])[:2]
        own = self.by_motion @ self.by_motion.T
        damping = np.float32(1e-3 * np.trace(own) + 1e-6)
        inverse = np.linalg.inv(own + damping * np.eye(len(own), dtype=np.float32))

        def product(vector: Array) -> Array:
            nodes = vector[:size].reshape(shape)
            residual = self.left * nodes[..., :-1] + self.right * nodes[..., 1:]
            if len(own):
                residual += (vector[size:] @ self.by_motion).reshape(residual.shape)
            out = self.transposed(residual, folding * np.diff(nodes), nodes)
            out[size:] += damping * vector[size:]
            return out

        def eased(vector: Array) -> Array:
            return np.concatenate([lapack.spttrs(*factors, vector[:size])[0], inverse @ vector[size:]])

        found, rest = np.zeros_like(target), target.copy()
        direction = eased(rest)
        first = square = rest @ direction
        for _ in range(40):
            if not square > 5e-3 * first:
                break
            image = product(direction)
            length = square / (direction @ image)
            found += length * direction
            rest -= length * image
            turned, previous = eased(rest), square
            square = rest @ turned
            direction = turned + square / previous * direction
        return found
