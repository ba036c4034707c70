"""People for a synthetic study: the phantom's head in another shape and pose, scanned while it moves.

Only NumPy and SciPy move anything here, so the scans share no convention with the code that corrects them.
"""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dtxr.kernels.fields import SQUARE, UPPER
from dtxr.kernels.jit import Array
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE, attrs_of
from dtxr.phantoms.head import head
from dtxr.phantoms.scan import centred, points_of
from dtxr.phantoms.tissue import Tissue

#: The tract whose FA is lower in patients.
AFFECTED = "corticospinal_left"

_EXTENT = np.array([162.0, 189.0, 135.0])  # mm along x, y and z
#: How far the FA of each structure varies between healthy people, as a standard deviation of its own value.
_VARIATION = 0.02


class Shape(NamedTuple):
    """Takes a person's world points to the common head: an affine map plus smooth waves."""

    matrix: Array
    origin: Array
    waves: Array  # (n, 3) in radians per mm
    phases: Array
    heights: Array  # (n, 3) in mm

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> Self:
        """Up to 7% wider, longer or taller; turned by up to 8° and shifted by up to 5 mm on each axis."""
        turn = Rotation.from_rotvec(rng.uniform(-8, 8, 3), degrees=True).as_matrix()
        matrix = turn / rng.uniform(0.93, 1.07, (3, 1))
        waves = rng.normal(0, 2 * np.pi / 170, (6, 3))
        return cls(
            matrix, rng.uniform(-5, 5, 3), waves, rng.uniform(0, 2 * np.pi, 6), rng.normal(0, 1, (6, 3))
        )

    def points(self, points: Array) -> Array:
        bend = np.sin(points @ self.waves.T + self.phases) @ self.heights
        return np.asarray((points - self.origin) @ self.matrix.T + bend)

    def slopes(self, points: Array) -> Array:
        """The map's Jacobian matrices, (n, 3, 3)."""
        steepness = np.cos(points @ self.waves.T + self.phases)
        return np.asarray(self.matrix + np.einsum("nw,wi,wj->nij", steepness, self.heights, self.waves))


def grid_of(spacing: float) -> Grid:
    """The scanner's field of view, about the world's origin."""
    size = np.round(_EXTENT / spacing).astype(int)
    return Grid.from_source(size, centred(size, spacing))


def common_head(grid: Grid) -> Tissue:
    """The head of which each person is a deformed copy."""
    return head(points_of(grid), _EXTENT, float(grid.spacing.min()))


def anisotropy(tensors: Array) -> Array:
    """The FA of tensors given as their six components."""
    return _fa(np.linalg.eigvalsh(tensors[:, SQUARE]))


def person(grid: Grid, effect: float, rng: np.random.Generator) -> Tissue:
    """The tissue at each voxel. In the `AFFECTED` tract, FA is lower by the share *effect*."""
    shape, points = Shape.drawn(rng), points_of(grid)
    tissue = head(shape.points(points), _EXTENT, float(grid.spacing.min()))
    factors = rng.normal(1, _VARIATION, len(tissue.names) + 1)
    factors[next(label for label, name in tissue.names.items() if name == AFFECTED)] *= 1 - effect
    brain = tissue.s0 > 0
    values, vectors = np.linalg.eigh(tissue.tensor[brain][:, SQUARE])
    values = _with_fa_times(values, factors[tissue.labels[brain]])
    # The fibres go where the map takes them, and the other axes follow (Alexander et al. 2001).
    axes = np.linalg.qr(np.linalg.solve(shape.slopes(points[brain]), vectors[..., ::-1]))[0]
    tissue.tensor[brain] = np.einsum("nik,nk,njk->nij", axes, values[:, ::-1], axes)[:, *UPPER]
    return tissue


def head_motion(volumes: int, rng: np.random.Generator) -> Array:
    """For each volume, the matrix that takes the head's points from where they were in the first.

    The head drifts by about 1.5 mm and 1.5° on each axis in the course of the scan.
    """
    steps = rng.normal(0, 1.5 / np.sqrt(volumes), (volumes, 6))
    drift = steps.cumsum(axis=0) - steps[0]
    matrices = np.tile(np.eye(4), (volumes, 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(drift[:, 3:], degrees=True).as_matrix()
    matrices[:, :3, 3] = drift[:, :3]
    return matrices


def scanned(
    tissue: Tissue, grid: Grid, table: GradientTable, motion: Array, noise: float, rng: np.random.Generator
) -> xr.Dataset:
    """The scan, with Rician noise. A head that has turned meets each gradient at another angle."""
    tensors, to_world = tissue.tensor[:, SQUARE], grid.zyx_affine
    dwi = np.empty((len(motion), *grid.shape), np.float32)
    for volume, (b, gradient, matrix) in enumerate(zip(table.bvals, table.bvecs, motion, strict=True)):
        in_head = gradient @ matrix[:3, :3]
        still = tissue.s0 * np.exp(-b * np.einsum("nij,i,j->n", tensors, in_head, in_head))
        moved = ndimage.affine_transform(
            still.reshape(grid.shape), np.linalg.solve(matrix @ to_world, to_world)
        )
        real, imaginary = noise * rng.standard_normal((2, *grid.shape), np.float32)
        dwi[volume] = np.hypot(moved + real, imaginary).round()
    return xr.Dataset({"dwi": (("volume", *SPACE), dwi, attrs_of("dwi"))}, grid.coords() | table.coords())


def _fa(values: Array) -> Array:
    return np.asarray(np.sqrt(1.5 * values.var(axis=1) / np.mean(values**2, axis=1)))


def _with_fa_times(values: Array, factors: Array) -> Array:
    """Eigenvalues with the same mean. Their spread is the mean times FA / √(3/2 − FA²)."""
    mean, fa = values.mean(axis=1, keepdims=True), _fa(values)
    gain = factors * np.sqrt((1.5 - fa**2) / (1.5 - (factors * fa) ** 2))
    return np.asarray(mean + gain[:, None] * (values - mean))
