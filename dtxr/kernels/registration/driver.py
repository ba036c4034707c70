"""Register one image to another: find the pose, then refine it from coarse to fine."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.kernels.registration import deformation, features, linear, poses
from dtxr.kernels.registration.doubts import doubts, thin
from dtxr.kernels.registration.features import Features
from dtxr.kernels.registration.level import Box, Level, Metric
from dtxr.kernels.registration.pointmaps import Displacement, PointMap, applied
from dtxr.kernels.rotations import nearest_orthogonal

#: The coarsest cells, as a share of the brain's radius; and the finest, as a share of the voxels.
_COARSEST, _FINEST = 1 / 7, 0.85
#: More cells in the brain than this add time, but little accuracy.
_MOST_CELLS = 200_000
#: The demons' steps at each resolution, coarse to fine. Unlike images do not show the finest shifts.
_STEPS, _STEPS_UNLIKE = (10, 20, 20, 20), (10, 20, 20, 0)
#: Each resolution's blur, in cells.
_BLUR = 0.35
#: The brain's outer layer that does not count for the quality, as a share of its radius.
_RIM = 1 / 12
#: The best poses of a search that are followed up.
_TRIED = 5
#: If no pose near the header's scores this, all poses are searched.
_CONVINCING = 0.62


class Brain(NamedTuple):
    data: Array  # tensors (6, z, y, x), or one image
    inside: Array  # where it has values that count; not empty
    affine: Array  # index (z, y, x) → world

    @property
    def volume(self) -> float:
        return float(np.count_nonzero(self.inside) * abs(np.linalg.det(self.affine)))


class Alignment(NamedTuple):
    back: PointMap  # from the fixed image to the moving one
    quality: float  # `Level.agreement`
    doubts: list[str]


def register(fixed: Brain, moving: Brain, model: str, metric: Metric) -> Alignment:
    alike = metric.alike
    if not alike and moving.volume > 1.3 * fixed.volume:  # a whole head: compare within the other's brain
        found = register(moving, fixed, model, metric)
        return found._replace(back=found.back.inverse)
    least = (min(fixed.volume, moving.volume) / _MOST_CELLS) ** (1 / 3)
    voxels = abs(np.linalg.det(fixed.affine @ moving.affine)) ** (1 / 6)
    images = (metric.features(*features.reduced(*brain, least)) for brain in (fixed, moving))
    pyramid = _Pyramid(*images, finest=max(_FINEST * voxels, least), metric=metric)

    matrix = _pose(pyramid, rigid=model == "rigid")
    levels = pyramid.levels_near(matrix)
    for level in levels[1 : 3 if model == "nonlinear" else None]:
        level.move(matrix)
        level.match_contrast()
        matrix = linear.refined(level, matrix, rigid=model == "rigid", steps=20)
    level = levels[2]
    level.move(matrix)
    overlap = level.overlap() / min(fixed.volume, moving.volume / np.linalg.det(matrix))
    doubted = doubts(
        matrix, level.agreement(pyramid.rim), overlap, level.directions(pyramid.rim), alike=alike
    )
    doubted += thin(fixed.inside, moving.inside)

    back, last, shift = PointMap((matrix,)), levels[-1], None
    if model == "nonlinear":
        shift = _shift(levels, matrix, _STEPS if alike else _STEPS_UNLIKE)
        vectors = np.einsum("ij,jzyx->zyxi", last.box.affine[:3, :3].astype(np.float32), shift, order="C")
        back = PointMap((Displacement(vectors, last.box.affine), matrix))
    last.move(matrix, shift)
    return Alignment(back, last.agreement(pyramid.rim), doubted)


class _Pyramid:
    """Both images at each resolution, coarse to fine."""

    def __init__(self, fixed: Features, moving: Features, *, finest: float, metric: Metric) -> None:
        self.fixed, self.moving, self.metric = fixed, moving, metric
        self.axes = nearest_orthogonal(fixed.affine[:3, :3])
        self.radius = min(fixed.radius, moving.radius)
        self.rim = _RIM * self.radius
        scale = max(self.radius, fixed.radius / 2, moving.radius / 2)  # a small part must not make cells tiny
        finest = max(finest, scale / 60)
        self.sizes = np.geomspace(max(_COARSEST * scale, finest), finest, len(_STEPS))
        self.pairs: list[tuple[Features, Features]] = []
        for size in self.sizes[::-1]:
            fixed, moving = fixed.blurred(_BLUR * size), moving.blurred(_BLUR * size)
            self.pairs.insert(0, (fixed, moving))

    def level(self, n: int, points: Array) -> Level:
        box = Box.around(points, self.axes, self.sizes[n], 2 * self.sizes[n] + self.rim)
        return Level(*self.pairs[n], box, self.metric)

    def levels_near(self, matrix: Array) -> list[Level]:
        """On the part of the fixed image that the moving brain meets: no neck, nor what a slab leaves out."""
        points, slack = self.fixed.points, self.radius / 4
        own, other = points.T @ self.axes, applied(np.linalg.inv(matrix), self.moving.points).T @ self.axes
        near = ((own > other.min(axis=0) - slack) & (own < other.max(axis=0) + slack)).all(axis=1)
        return [self.level(n, points[:, near] if near.any() else points) for n in range(len(self.sizes))]


def _pose(pyramid: _Pyramid, *, rigid: bool) -> Array:
    """The best of the header's pose and of those that a search finds."""
    coarse, middle = (pyramid.level(n, pyramid.fixed.points) for n in (0, 1))
    enough = 0.6 * min(pyramid.fixed.volume, pyramid.moving.volume)

    def scored(start: Array) -> tuple[float, Array]:
        matrix = linear.refined(coarse, start, rigid=True, steps=12, within=0.03)
        matrix = linear.refined(middle, matrix, rigid=rigid, steps=6, within=0.05)
        middle.move(matrix)
        agreement = np.fmax(middle.agreement(pyramid.rim), middle.directions(pyramid.rim))
        return agreement * min(middle.overlap() / enough, 1) ** 0.5, matrix

    score, matrix = scored(np.eye(4))
    score += 0.02  # of equals, the header's
    for turns in (poses.turns(30, 52), poses.turns(45, 185)):
        starts = poses.best_poses(
            *pyramid.pairs[0], pyramid.axes, pyramid.sizes[0], turns, alike=pyramid.metric.alike
        )
        score, matrix = max([(score, matrix), *map(scored, starts[:_TRIED])], key=lambda pose: pose[0])
        if score > _CONVINCING:
            break
    return matrix


def _shift(levels: list[Level], matrix: Array, steps: tuple[int, ...]) -> Array:
    shift, box = levels[0].still, levels[0].box
    for level, count in zip(levels, steps, strict=True):
        shift, box = deformation.carried(shift, box, level.box), level.box
        level.move(matrix, shift)
        level.match_contrast()
        shift = deformation.deformed(level, matrix, shift, count)
    return deformation.unfolded(shift)
