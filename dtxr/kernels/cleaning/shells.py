"""Align the volumes of one shell to each other.

Each volume is predicted from the shell: its mean, and a part that varies with the direction as a tensor's
signal does. That part alone could also mimic motion. So it is not taken out, but weighted: what lies in it
counts by the inverse of its local variance, and so does the rest. This is generalised least squares, in
which tissue that looks alike in all directions decides where fibres cannot.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dtxr.kernels.cleaning.warps import Warp, mean_at
from dtxr.kernels.fields import unit_rows
from dtxr.kernels.images import Image, rigid, rigid_slopes
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.region import Lattice, Region

#: How far eddy currents are expected to displace at b=1000, as a share of the head's radius: the three
#: linear terms, and the six quadratic ones.
_USUAL_EDDY = np.repeat([0.015, 0.004], [3, 6])
_PAIRS = np.array([(0, 3), (1, 3), (2, 3), (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]).T
TERMS = _PAIRS.shape[1]
#: Samples this far beyond the outermost voxel centres still count, in voxels.
_MARGIN = 0.2
#: As a share of the squared signal. It stands in for the noise of a scan that has none.
_LEAST_VARIANCE = 1e-6
#: Where the signal varies as a tensor's does, this share more is expected that no tensor explains.
_BEYOND_TENSOR = 0.1


def eddy_terms(radius: float) -> Array:
    """The matrices (terms, 4, 4) of displacements that reach about 1 mm at the head's edge."""
    terms = np.zeros((TERMS, 4, 4))
    terms[np.arange(TERMS), *_PAIRS] = 0.5 / radius ** np.repeat([1, 2], [3, 6])
    return np.asarray(terms + terms.transpose(0, 2, 1))


def eddy_prior(radius: float, axes: int) -> Array:
    """The inverse variance of each coefficient (3, axes × terms)."""
    return np.tile((_USUAL_EDDY * radius) ** -2.0, (3, axes))


class _Residuals(NamedTuple):
    values: Array  # (volumes, n), in units of the level
    mean: Array
    level: float
    used: Array  # the points that enough volumes show


class Part(NamedTuple):
    """The normal equations of one part of the residuals, with the volumes' own parameters eliminated."""

    projector: Array  # (volumes, volumes)
    own: Array  # (volumes, k): the step of motion and gain if the eddy currents stay
    coupling: Array  # (k, terms): what a step of the eddy currents takes from that
    matrix: Array  # (terms, terms)
    right: Array  # (volumes, terms)


@dataclass(eq=False)
class Shell:
    volumes: Array  # their places in the series
    gradients: Array  # (volumes, 3), of length 1 at b=1000; zero for b0
    region: Region
    poses: list[Array] = field(init=False)
    _walked: Array = field(init=False)  # the sum of the steps of motion and of log gain

    def __post_init__(self) -> None:
        self.poses = [np.eye(4) for _ in self.volumes]
        self._walked = np.zeros((len(self.volumes), self.region.freedom.shape[1] + 1))

    def projectors(self) -> list[Array]:
        """Onto what a tensor can explain of the differences between the volumes, and onto the rest."""
        count = len(self.volumes)
        unit = unit_rows(self.gradients)
        outer = (unit[:, :, None] * unit[:, None]).reshape(count, 9)
        basis, sizes, _ = np.linalg.svd(outer - outer.mean(axis=0), full_matrices=False)
        tensor = basis[:, sizes > 0.1] @ basis[:, sizes > 0.1].T
        return [part for part in (tensor, np.eye(count) - 1 / count - tensor) if np.trace(part) > 0.5]

    def slope(self, images: list[Image], warps: list[Warp], lattice: Lattice) -> Array:
        """The gradient (3, n) of the shell's mean. A dozen volumes show it well enough."""
        some = slice(None, None, 1 + (len(images) - 1) // 12)
        images, warps, affine = images[some], warps[some], images[0].affine
        along = []
        for step in affine[:3, :3].T.astype(np.float32)[:, :, None] * np.float32(0.49):
            ahead, behind = (mean_at(images, warps, lattice.points + sign * step) for sign in (1, -1))
            along.append(np.nan_to_num(ahead - behind) / np.float32(0.98))
        return np.asarray(images[0].to_index[:3, :3].T.astype(np.float32) @ along)

    def _residuals(self, images: list[Image], warps: list[Warp], lattice: Lattice) -> _Residuals | None:
        values = np.array([w.sample(i, lattice.points, _MARGIN) for i, w in zip(images, warps, strict=True)])
        values *= np.exp(-self._walked[:, -1:]).astype(np.float32)
        known = np.isfinite(values)
        values[~known] = 0
        counts = known.sum(axis=0, dtype=np.float32)
        mean, used = values.sum(axis=0) / counts.clip(1), counts >= max(2, len(values) / 2)
        if not (mean[used] > 0).any():
            return None
        level = np.percentile(mean[used & (mean > 0)], 90)
        return _Residuals((values - mean) * known / level, mean / level, level, used)

    def misfit(self, images: list[Image], warps: list[Warp], lattice: Lattice) -> Array:
        """At each point, the log variance between the volumes; NaN where that is unknown."""
        if (found := self._residuals(images, warps, lattice)) is None:
            return np.full(lattice.points.shape[1], np.nan)
        return np.where(
            found.used, np.log(lattice.smoothed(found.values.var(axis=0)) + _LEAST_VARIANCE), np.nan
        )

    def start_anew(self) -> None:
        self.poses, self._walked[:, :-1] = [np.eye(4) for _ in self.volumes], 0

    def equations(
        self, images: list[Image], warps: list[Warp], lattice: Lattice, slope: Array, axes: Array, even: bool
    ) -> list[Part]:
        """For eddy currents along each of *axes*. With *even* weights, large motion is found sooner."""
        if (found := self._residuals(images, warps, lattice)) is None:
            return []
        columns, used = self._columns(lattice.points, slope / found.level, found.mean, axes), found.used
        own, parts, before = self._walked.shape[1], [], np.zeros(1, np.float32)
        prior = np.array([*[self.region.usual_motion**-2] * (own - 1), 1])
        for projector in self.projectors():
            part = projector.astype(np.float32) @ found.values
            variance = lattice.smoothed(np.einsum("vn,vn->n", part, part) / np.trace(projector))
            variance = before = variance + _BEYOND_TENSOR * before
            typical = np.median(variance[used]) + _LEAST_VARIANCE
            # What exceeds the noise is alike over whole tracts and does not average out, so it counts twice.
            weights = 1 / (variance + 4 * typical) if even else 2 * typical / (variance + 0.75 * typical) ** 2
            weighted = columns * (used * lattice.independence * weights).astype(np.float32)
            matrix, right = (weighted @ columns.T).astype(float), (part @ weighted.T).astype(float)
            inverse = np.linalg.inv(matrix[:own, :own] + np.diag(prior))
            step = (right[:, :own] - projector @ self._walked * prior) @ inverse
            coupling = inverse @ matrix[:own, own:]
            reduced = matrix[own:, own:] - matrix[own:, :own] @ coupling
            parts.append(Part(projector, step, coupling, reduced, right[:, own:] - step @ matrix[:own, own:]))
        return parts

    def _columns(self, points: Array, slope: Array, mean: Array, axes: Array) -> Array:
        """How the mean changes with each motion, with the gain, and with each term of the eddy currents."""
        columns = [*self.region.freedom.T.astype(np.float32) @ rigid_slopes(points, slope), mean]
        for axis in axes.astype(np.float32):
            along = axis @ slope
            for term in eddy_terms(self.region.radius):
                shift, stretch = Warp(eddy=term, axis=axis).eddy_at(points)
                columns.append(shift * along + (stretch - 1) * mean)
        return np.array(columns)

    def advance(self, parts: list[Part], eddy: Array, reach: float) -> float:
        """Take the step that goes with the step *eddy* (3, terms). Returns its length in mm."""
        if not parts:
            return 0.0
        step = np.sum([p.own - p.projector @ self.gradients @ eddy @ p.coupling.T for p in parts], axis=0)
        lengths = np.linalg.norm(step[:, :-1], axis=1, keepdims=True)
        step[:, :-1] *= reach / np.maximum(lengths, reach)
        step[:, -1] = step[:, -1].clip(-0.5, 0.5)
        self._walked += step
        steps = step[:, :-1] @ self.region.freedom.T
        self.poses = [pose @ rigid(-own) for pose, own in zip(self.poses, steps, strict=True)]
        return float(lengths.max())
