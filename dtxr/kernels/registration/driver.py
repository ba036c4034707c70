"""Register one image to another: find the pose, then refine it from coarse to fine."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.kernels.registration import deformation, linear, poses
from dtxr.kernels.registration.features import DEVIATORIC, Features
from dtxr.kernels.registration.level import FEWEST_CELLS, Box, Level
from dtxr.kernels.registration.pointmaps import Displacement, PointMap, applied

#: More cells in the brain than this add time, but little accuracy.
_MOST_CELLS = 220_000
#: The cells of the search for a pose, as a share of the brain's radius.
_COARSEST = 1 / 7
#: The best poses of a search that are followed up.
_TRIED = 5
#: If the best pose near the header's scores under this, all poses are searched.
_CONVINCING = 0.5
#: The demons' steps at each resolution, coarse to fine.
_STEPS = (10, 20, 20, 20)
#: Each resolution's blur, in cells.
_BLUR = 0.35


class Alignment(NamedTuple):
    back: PointMap  # from the fixed image to the moving one
    quality: float  # the correlation of the scalar channel in the brain that both have
    before: float  # the same before the nonlinear step, at a coarser resolution
    overlap: float  # that brain's share of the smaller one
    directions: float  # the correlation of the deviatorics; NaN without tensors


def register(fixed: Features, moving: Features, model: str, *, alike: bool) -> Alignment:
    """Images that are not *alike* in contrast are aligned by mutual information, within the moving brain."""
    left, _, right = np.linalg.svd(fixed.affine[:3, :3] / fixed.spacing)
    axes, radius = left @ right, min(fixed.radius, moving.radius)
    voxels = [float(image.spacing.prod() ** (1 / 3)) for image in (fixed, moving)]
    finest = max(np.sqrt(np.prod(voxels)), (min(fixed.volume, moving.volume) / _MOST_CELLS) ** (1 / 3))
    sizes = np.geomspace(max(_COARSEST * radius, finest), finest, len(_STEPS))
    pairs = [(fixed, moving)]
    for size in sizes[::-1]:
        pairs.insert(0, (pairs[0][0].blurred(_BLUR * size), pairs[0][1].blurred(_BLUR * size)))

    def level(n: int, points: Array) -> Level:
        return Level(*pairs[n], Box.around(points, axes, sizes[n], 2 * sizes[n] + radius / 12), alike=alike)

    coarse, middle = level(0, fixed.points), level(1, fixed.points)
    smaller = min(fixed.volume, moving.volume)

    def scored(start: Array) -> tuple[float, Array]:
        matrix = linear.refined(coarse, start, rigid=True, steps=12, within=0.03)
        middle.move(linear.refined(middle, matrix, rigid=model == "rigid", steps=6, within=0.05))
        return middle.agreement() * min(middle.overlap() / (0.6 * smaller), 1) ** 0.5, matrix

    score, matrix = scored(np.eye(4))
    score += 0.01  # of equals, the header's pose
    for rotations in (poses.turns(30, 52), poses.turns(36, 185)):
        starts = poses.best_poses(*pairs[0], axes, sizes[0], rotations, alike=alike)[:_TRIED]
        tried = list(map(scored, starts))
        score, matrix = max([(score, matrix), *tried], key=lambda pose: pose[0])
        if score > _CONVINCING:
            break

    points = _shared(fixed, moving, matrix, axes, radius / 3, alike=alike)
    levels = [level(n, points) for n in range(len(sizes))]
    for each in levels[1 : 3 if model == "nonlinear" else None]:
        each.move(matrix)
        each.match_contrast()
        matrix = linear.refined(each, matrix, rigid=model == "rigid", steps=20)
    levels[2].move(matrix)
    before, last, shift = levels[2].agreement(), levels[-1], None
    back = PointMap((matrix,))
    if model == "nonlinear":
        shift = levels[0].still
        for earlier, each, steps in zip([levels[0], *levels], levels, _STEPS, strict=False):
            shift = deformation.carried(shift, earlier.box, each.box)
            each.move(matrix, shift)
            each.match_contrast()
            shift = deformation.deformed(each, matrix, shift, steps)
        vectors = np.einsum("ij,jzyx->zyxi", last.box.affine[:3, :3].astype(np.float32), shift, order="C")
        back = PointMap((Displacement(vectors, last.box.affine), matrix))
    last.move(matrix, shift)
    smaller = min(fixed.volume, moving.volume / np.linalg.det(matrix))
    return Alignment(back, last.agreement(), before, last.overlap() / smaller, _directions(last))


def _shared(
    fixed: Features, moving: Features, matrix: Array, axes: Array, slack: float, *, alike: bool
) -> Array:
    """The fixed brain's points that lie about the moving one: not the neck, nor what a slab leaves out."""
    other = np.einsum("ji,jn->in", axes, applied(np.linalg.inv(matrix), moving.points))
    own = np.einsum("ji,jn->in", axes, fixed.points).T
    near = ((own > other.min(axis=1) - slack) & (own < other.max(axis=1) + slack)).all(axis=1)
    return fixed.points[:, near] if near.any() else fixed.points


def _directions(level: Level) -> float:
    fixed, moved = (channels[:, DEVIATORIC:].astype(float) for channels in level.shared())
    norm = np.sqrt((fixed**2).sum() * (moved**2).sum())
    return float((fixed * moved).sum() / norm) if len(fixed) >= FEWEST_CELLS and norm > 0 else np.nan
