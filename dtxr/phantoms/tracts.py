"""Simple tracts in isotropic tissue. Each takes points (n, 3) in mm from the centre of the grid,
the grid's extent along the world axes, and its smallest voxel size.
"""

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.phantoms.tissue import Tissue, edge, fibre


def _straight(points: Array, axis: int, radius: float, voxel: float) -> tuple[Array, Array]:
    distance = np.linalg.norm(np.delete(points, axis, axis=1), axis=1)
    return edge(radius - distance, voxel), np.eye(3)[axis]


def crossing(points: Array, extent: Array, voxel: float) -> Tissue:
    """Westin's three tracts, along x, y and z. Where all meet the tensor is a sphere."""
    tissue, radius = Tissue.uniform(len(points)), 0.12 * extent.min()
    tissue.paint_bundles(
        {f"{name}_tract": _straight(points, axis, radius, voxel) for axis, name in enumerate("xyz")}
    )
    tissue.facts = {"tube_radius": radius}
    return tissue


def gap(points: Array, extent: Array, voxel: float) -> Tissue:
    """A tract along x, broken by two voxels' length of weak and disordered anisotropy."""
    tissue, radius = Tissue.uniform(len(points)), 0.25 * extent[1:].min()
    share, direction = _straight(points, 0, radius, voxel)
    tissue.paint_bundles({"tract": (share, direction)})
    disorder = fibre(np.random.default_rng(0).normal(size=points.shape), 0.9e-3, 0.7e-3)
    tissue.paint("gap", share * (np.abs(points[:, 0] - 1e-6) < voxel), disorder)
    tissue.facts = {"tube_radius": radius}
    return tissue


def ring(points: Array, extent: Array, voxel: float) -> Tissue:
    """Circles about the z axis."""
    x, y, z = points.T
    tissue, radius = Tissue.uniform(len(points)), 0.3 * extent[:2].min()
    tube = 0.4 * radius
    tissue.paint_bundles(
        {"ring": (edge(tube - np.hypot(np.hypot(x, y) - radius, z), voxel), np.column_stack([-y, x, 0 * z]))}
    )
    tissue.facts = {"radius": radius, "tube_radius": tube}
    return tissue


def helix(points: Array, extent: Array, voxel: float) -> Tissue:
    """Two right-handed turns about the z axis. Any mirrored axis or gradient shows at once."""
    x, y, z = points.T
    tissue, radius, pitch = Tissue.uniform(len(points)), 0.3 * extent[:2].min(), extent[2] / 2
    tube, rise = min(0.4 * radius, 0.3 * pitch), pitch / (2 * np.pi)
    above = (z - rise * np.arctan2(y, x) + pitch / 2) % pitch - pitch / 2
    share = edge(tube - np.hypot(np.hypot(x, y) - radius, above), voxel)
    tissue.paint_bundles({"helix": (share, np.column_stack([-y, x, np.full_like(z, rise)]))})
    tissue.facts = {"radius": radius, "tube_radius": tube, "pitch": pitch}
    return tissue
