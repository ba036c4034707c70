"""Eddy currents as a linear function of the gradient, shared by all shells of a series."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dtxr.kernels.cleaning.shells import TERMS, Part, Shell, eddy_prior
from dtxr.kernels.cleaning.warps import Warp
from dtxr.kernels.jit import Array

#: An axis is taken for the phase encoding if it explains this many times what the other does, and chance.
_LEAD = 3.0


@dataclass(frozen=True, eq=False)
class Equations:
    """For the coefficients (3, axes × terms): one row for each component of the gradient."""

    matrix: Array
    right: Array
    prior: Array

    @classmethod
    def of(cls, shells: list[Shell], parts: list[list[Part]], axes: int) -> "Equations":
        size = 3 * axes * TERMS
        matrix, right = np.zeros((size, size)), np.zeros(size)
        for shell, own in zip(shells, parts, strict=True):
            for part in own:
                matrix += np.kron(shell.gradients.T @ part.projector @ shell.gradients, part.matrix)
                right += (shell.gradients.T @ part.right).ravel()
        return cls(matrix, right, eddy_prior(shells[0].region.radius, axes).ravel())

    def step(self, walked: Array) -> Array:
        right = self.right - self.prior * walked.ravel()
        return np.asarray(np.linalg.solve(self.matrix + np.diag(self.prior), right).reshape(3, -1))

    def _explained(self, chosen: Array) -> float:
        matrix = (self.matrix + np.diag(self.prior))[np.ix_(chosen, chosen)]
        return float(self.right[chosen] @ np.linalg.solve(matrix, self.right[chosen]))

    def clear_axis(self) -> int | None:
        """Which of two axes the eddy currents run along, if the data tell.

        A shear along one is a turn and a shear along the other, so only what one alone explains counts.
        """
        axis = np.tile(np.repeat([0, 1], TERMS), 3)
        both = self._explained(axis >= 0)
        alone = [both - self._explained(axis != own) for own in (0, 1)]
        best = int(np.argmax(alone))
        return best if alone[best] > _LEAD * max(alone[1 - best], 3 * TERMS) else None


def with_shifts_told_apart(warps: list[Warp], gradients: Array, shells: Array) -> list[Warp]:
    """Credit the eddy currents with the shifts along the phase encoding that clearly follow the gradient.

    No image tells such a shift from the head's own. Where each volume is sampled stays the same.
    """
    axis = warps[0].axis
    shifts = np.array([warp.rigid[:3, 3] @ axis for warp in warps])
    means = (shells[:, None] == shells) / np.bincount(shells)[shells]
    # A drift in time is the head's, whatever the order of the gradients.
    drift = np.vander(np.linspace(-1, 1, len(warps)), 3)[:, :2]
    design = np.column_stack([drift, gradients])
    design, shifts = design - means @ design, shifts - means @ shifts
    if (spare := len(warps) - len(set(shells.tolist())) - design.shape[1]) < 3:
        return warps
    slopes = np.linalg.lstsq(design, shifts)[0]
    left = ((shifts - design @ slopes) ** 2).sum()
    before = ((shifts - design[:, :2] @ np.linalg.lstsq(design[:, :2], shifts)[0]) ** 2).sum()
    if not (before - left) / 3 > special.fdtri(3, spare, 0.99) * left / spare:
        return warps
    told = []
    for warp, shift in zip(warps, gradients @ slopes[2:], strict=True):
        along = np.eye(4)
        along[:3, 3] = shift * axis
        eddy = along.T @ warp.eddy @ along + np.diag([0, 0, 0, shift])
        told.append(Warp(np.linalg.solve(along, warp.rigid), eddy, axis))
    return told
