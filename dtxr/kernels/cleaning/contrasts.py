"""Align two images of one head that differ in contrast, such as a b0 and the mean of a shell.

Mutual information is off by up to 4 mm here. The coil's shading, which both images share, swamps their
anatomy, and the fluid around the brain makes a b0's outline larger, most of all at the top. Instead, in each
small window one image is taken to be a linear function of the other. That holds wherever two tissues meet,
under any shading. Where it fails, as at the brain's outline, the window counts for little.
"""

import numpy as np

from dtxr.kernels.images import Image, moved, rigid, rigid_slopes
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.region import Lattice, Region

_MOST_STEPS = 25
#: Each window's fit takes up a part of any shift, so the steps come out this much too short.
_STRIDE = 1.6
#: A fit from afar must explain this many times as much as the one near the start.
_BETTER = 1.02


def align(fixed: Image, moving: Image, region: Region, start: Array) -> Array:
    """The rigid matrix that takes points of *fixed* in *region* to the same tissue in *moving*."""
    coarse, _, fine = region.lattices
    finest = _Windows(fixed, moving, fine, region)
    near, score = finest.refined(start)
    # Blurred images find a large motion, but their outlines mislead; so they only offer another start.
    far = _Windows(fixed, moving, coarse, region).refined(start)[0]
    far, other = finest.refined(_Windows(fixed, moving, region.core, region).refined(far)[0])
    return far if other > _BETTER * score else near


class _Windows:
    def __init__(self, fixed: Image, moving: Image, lattice: Lattice, region: Region) -> None:
        fixed, self._moving = fixed.blurred(lattice.sigma), moving.blurred(lattice.sigma)
        values = np.array([fixed.like(data).at(lattice.points) for data in (fixed.data, *fixed.gradient())])
        self._known = np.isfinite(values).all(axis=0)
        values = np.where(self._known, values, 0)
        values /= np.abs(values[0]).mean() + np.float32(1e-30)
        self._fixed, self._lattice, self._region = values[0], lattice, region
        self._slopes = region.freedom.T.astype(np.float32) @ rigid_slopes(lattice.points, values[1:])

    def refined(self, matrix: Array) -> tuple[Array, float]:
        """A better matrix, and how much of the moving image the windows then explain."""
        prior, sigma = self._region.usual_motion**-2.0, self._lattice.sigma
        walked = np.zeros(len(self._slopes))
        for _ in range(_MOST_STEPS):
            curvature, slope, score = self._equations(matrix)
            step = np.linalg.solve(curvature + prior * np.eye(len(walked)), slope - prior * walked)
            length = float(np.linalg.norm(step))
            step *= 2 * sigma / max(length, 2 * sigma)
            matrix, walked = matrix @ rigid(-self._region.freedom @ step), walked + step
            if length < 0.008 * sigma:
                break
        return matrix, score

    def _equations(self, matrix: Array) -> tuple[Array, Array, float]:
        around, fixed = self._lattice.smoothed, self._fixed
        moving = self._moving.at(moved(matrix, self._lattice.points), 0.2)
        known = self._known & np.isfinite(moving)
        moving = np.where(known, moving, 0)
        moving /= np.abs(moving).mean() + np.float32(1e-30)
        share, fixed = around(known), fixed * known
        f, m, ff, fm, mm = (
            around(values) / share.clip(1e-3)
            for values in (fixed, moving, fixed * fixed, fixed * moving, moving * moving)
        )
        gain, variance = (fm - f * m) / (ff - f * f + 1e-4), (mm - m * m).clip(0)
        left, used = (variance - gain * (fm - f * m)).clip(0), share > 0.5
        floor = 0.1 * np.median(left[used]) + 1e-5 if used.any() else 1
        weight = used * gain * (self._lattice.independence / (left + floor))
        stiffness = around(weight * gain) * known
        residual = moving * around(weight) - around(weight * (m - gain * f)) * known - fixed * stiffness
        score = float((np.log((variance + floor) / (left + floor)) * used).mean())
        return (self._slopes * stiffness) @ self._slopes.T / _STRIDE, self._slopes @ residual, score
