"""Two image files on different oblique grids, for checks against other tools.

The source's voxels hold a linear function of their world position. Linear interpolation keeps that exact,
so a tool's resampled image shows where the tool looked.
"""

from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine

import dtxr
from tests.registration.known import by_field, by_matrix, pose, waves
from tests.support import world_points

CENTRE = np.array([12.0, -20, 31])
RAMP = np.array([1.0, 1.7, -2.9])
RIGID = pose((14, -9, 21), (-4, -9, -5))
AFFINE = RIGID @ [[1.1, 0.08, 0, 0], [0, 0.93, -0.05, 2], [0.04, 0, 1.05, -1], [0, 0, 0, 1]]
#: The ways that the source's and the target's stored axes point: each determinant on each side.
STORAGE = [("RAS", "LAS"), ("LAS", "RAS"), ("PIR", "ASR"), ("SLA", "ILP")]


def save_image(path, codes, shape, spacing, degrees, centre):
    axes = np.column_stack([np.eye(3)["RASLPI".index(c) % 3] * (1 if c in "RAS" else -1) for c in codes])
    affine = pose(degrees) @ nib.affines.from_matvec(axes * spacing)
    affine[:3, 3] = centre - affine[:3, :3] @ (np.array(shape) - 1) / 2
    values = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)) @ RAMP
    image = nib.Nifti1Image(values.astype(np.float32), affine)
    image.set_qform(affine, 1)
    nib.save(image, path)
    return path


class Pair(NamedTuple):
    source: Path
    target: Path

    @classmethod
    def stored(cls, folder, codes):
        """Under all the transforms here, the target lies within the source."""
        middle = apply_affine(RIGID, CENTRE)
        return cls(
            save_image(folder / "source.nii", codes[0], (23, 26, 21), (4, 3.5, 4.5), (9, -14, 11), CENTRE),
            save_image(folder / "target.nii", codes[1], (12, 9, 10), (2, 3, 2.5), (-13, 8, 17), middle),
        )

    @property
    def images(self):
        return dtxr.open_image(self.source), dtxr.open_image(self.target)

    @property
    def voxels(self):
        """The target's world points (z, y, x, 3)."""
        return world_points(dtxr.open_image(self.target))

    def known(self, model):
        """A transform, and for each of the target's voxels the point of the source that it shows."""
        source, target = self.images
        matrix, points = RIGID if model == "rigid" else AFFINE, self.voxels
        transform = by_matrix(matrix, source, target)
        if model == "nonlinear":
            transform, points = transform.then(by_field(waves, target)), points + waves(points)
        return transform, apply_affine(np.linalg.inv(matrix), points)

    def assert_shows(self, resampled, points):
        """The file is the source as sampled at these points."""
        values = dtxr.open_image(resampled, like=self.images[1]).values
        np.testing.assert_allclose(values, points @ RAMP, atol=2e-3)
