"""Two images on a working grid of one resolution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dtxr.kernels.jit import Array
from dtxr.kernels.registration.cells import Cells
from dtxr.kernels.registration.features import DEVIATORIC, INSIDE, KNOWN, SIZE, SOLID, VALUE, Features
from dtxr.kernels.registration.pulling import pull, reorient

#: Fewer shared cells say nothing.
FEWEST_CELLS = 30


@dataclass(frozen=True, eq=False)
class Box:
    """A grid of cubic cells."""

    shape: tuple[int, ...]
    affine: Array  # index → world

    @classmethod
    def around(cls, points: Array, axes: Array, size: float, margin: float) -> "Box":
        """With cells of *size* mm along the orthogonal *axes*, to *margin* mm beyond the *points*."""
        along = np.einsum("ji,jn->in", axes, points)
        low, high = along.min(axis=1) - margin, along.max(axis=1) + margin
        shape = np.ceil((high - low) / size).astype(int) + 3
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = axes * size, axes @ ((low + high - (shape - 1) * size) / 2)
        return cls(tuple(shape.tolist()), affine)

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.affine[:3, 0]))

    def still(self) -> Array:
        return np.zeros((3, *self.shape), np.float32)

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(np.ones(self.shape, bool))

    def view(self, image: Features, matrix: Array) -> Array:
        """The image at the points that *matrix* takes the cells to."""
        out = np.zeros((*self.shape, image.data.shape[3]), np.float32)
        still, stress = self.still(), np.empty((*self.shape, 3, 3), np.float32)
        pull(image, matrix @ self.affine, still, self.cells, out)
        reorient(out, matrix @ self.affine, still, self.cells, out, stress)
        return out


class Metric(NamedTuple):
    """How two images are compared."""

    features: Callable[[Array, Array, Array], Features]  # from an image, where it counts, and its affine
    equations: "Callable[[Level, bool], Array]"  # for `Level.equations`
    #: Whether the same tissue has the same value in both. That decides how the first pose is searched for and
    #: how the result is judged. Unlike images are compared in the moving brain, and need the channel `SOLID`.
    alike: bool


class Level:
    """A matrix and a shift take points of the fixed image to the moving one: the shift comes first."""

    def __init__(self, fixed: Features, moving: Features, box: Box, metric: Metric) -> None:
        self.box, self.alike, self._equations, self._moving = box, metric.alike, metric.equations, moving
        self.fixed = box.view(fixed, np.eye(4))
        self.moved, self.still = np.zeros_like(self.fixed), box.still()
        self.stress = np.zeros((*box.shape, 3, 3), np.float32)
        near = ndimage.maximum_filter(self.fixed[..., INSIDE] > 0.5, 3) & (self.fixed[..., KNOWN] > 0.5)
        near[[0, 1, -2, -1]] = near[:, [0, 1, -2, -1]] = near[:, :, [0, 1, -2, -1]] = False
        self.cells, self._needed = Cells.of(near), Cells.of(ndimage.binary_dilation(near))

    def move(self, matrix: Array, shift: Array | None = None) -> None:
        shift = self.still if shift is None else shift
        pull(self._moving, matrix @ self.box.affine, shift, self._needed, self.moved)
        reorient(self.moved, matrix @ self.box.affine, shift, self._needed, self.fixed, self.stress)

    def shared(self, rim: float = 0) -> tuple[Array, Array]:
        """The channels (n, channel) of both images as last moved, in their common brain less a *rim*."""
        known = np.minimum(self.fixed[..., KNOWN], self.moved[..., KNOWN]) > 0.6
        both = np.minimum(self.fixed[..., INSIDE], self.moved[..., INSIDE]) > 0.6
        if depth := round(rim / self.box.size):
            core = ndimage.binary_erosion(both | (self.fixed[..., KNOWN] <= 0.6), iterations=depth)
            both = core if (core & known).sum() > 0.3 * (both & known).sum() else both
        chosen, channels = np.flatnonzero(both & known), self.fixed.shape[3]
        fixed, moved = (
            image.reshape(-1, channels).take(chosen, axis=0) for image in (self.fixed, self.moved)
        )
        return fixed, moved

    def match_contrast(self) -> None:
        """Give the fixed image the mean and spread of the moved one, in what they share."""
        fixed, moved = self.shared()
        if not self.alike or len(fixed) < FEWEST_CELLS:
            return
        for part in (slice(VALUE, SIZE), slice(SIZE, DEVIATORIC), slice(DEVIATORIC, None)):
            if fixed[:, part].size:
                gain = np.clip((moved[:, part].std() + 1e-6) / (fixed[:, part].std() + 1e-6), 0.5, 2)
                self.fixed[..., part] *= gain

    def equations(self, *, torque: bool = False) -> Array:
        """The `normals` of the images as last moved. Only a local step may heed the *torque*."""
        return self._equations(self, torque)

    def agreement(self, rim: float) -> float:
        """The correlation of the images as last moved, less the *rim* in mm that motion makes bright in FA.

        For unlike images it is the correlation ratio, lowered for any brain that lies in air or bone.
        """
        fixed, moved = (channels.astype(float).T for channels in self.shared(rim * self.alike))
        if fixed.shape[1] < FEWEST_CELLS or not min(fixed[VALUE].std(), moved[VALUE].std()) > 1e-6:
            return 0.0
        if self.alike:
            return float(np.corrcoef(fixed[VALUE], moved[VALUE])[0, 1])
        ratio = max(_ratio(fixed[VALUE], moved[VALUE]), _ratio(moved[VALUE], fixed[VALUE]))
        return ratio * min(float(fixed[SOLID].mean()) / 0.85, 1) ** 3

    def directions(self, rim: float) -> float:
        """The same of the deviatorics; NaN if there are none."""
        fixed, moved = (channels[:, DEVIATORIC:].astype(float) for channels in self.shared(rim))
        norm = np.sqrt((fixed**2).sum() * (moved**2).sum())
        return float((fixed * moved).sum() / norm) if norm > 0 else np.nan

    def overlap(self) -> float:
        """The volume of brain that both have, in mm³ of the fixed image."""
        return len(self.shared()[0]) * self.box.size**3


def _ratio(given: Array, values: Array) -> float:
    """The root of the share of the *values*' variance that classes of the *given* explain (Roche 1998)."""
    classes = np.digitize(given, np.quantile(given, np.linspace(0, 1, min(32, len(given) // 15))[1:-1]))
    means = np.bincount(classes, values) / np.bincount(classes).clip(1)
    return float(means[classes].std() / values.std())
