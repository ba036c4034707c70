"""Transforms whose truth is known, made without registering."""

import numpy as np
from scipy.spatial.transform import Rotation

import dtxr
from dtxr.kernels.registration.pointmaps import Displacement, PointMap
from dtxr.model.grid import Grid
from dtxr.ops.registration.lazy import LazyTransform, Solution
from tests.support import world_points


def pose(degrees=(0, 0, 0), shift=(0, 0, 0)):
    """A turn about the origin, given as a rotation vector, and then a shift."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix(), shift
    return matrix


def waves(points, height=3.0, length=90.0):
    """A smooth displacement in mm at world points (…, 3)."""
    return height * np.sin(2 * np.pi * (points[..., [1, 2, 0]] + 0.5 * points) / length + [0.3, 1.1, 2.0])


def by_matrix(matrix, source, target=None, model=None):
    """*matrix* takes world points of *source* to *target*."""
    is_rigid = np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3)) and np.linalg.det(matrix) > 0
    return _transform(PointMap((matrix,)), model or ("rigid" if is_rigid else "affine"), source, target)


def by_field(func, source, target=None):
    """The voxel of *target* at p shows the point p + func(p) of *source*."""
    target = source if target is None else target
    field = Displacement(func(world_points(target)).astype(np.float32), Grid.of(target).zyx_affine)
    return _transform(PointMap((field,)).inverse, "nonlinear", source, target)


def _transform(forward, model, source, target):
    grids = Grid.of(source), Grid.of(source if target is None else target)
    return dtxr.Transform(LazyTransform.of(Solution(forward), model, *grids, {}))
