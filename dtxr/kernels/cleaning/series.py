"""Motion, eddy currents and lost slices in volumes that share one phase encoding."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtxr.kernels.cleaning import dropouts
from dtxr.kernels.cleaning.contrasts import align
from dtxr.kernels.cleaning.eddy import Equations, with_shifts_told_apart
from dtxr.kernels.cleaning.shells import TERMS, Shell, eddy_terms
from dtxr.kernels.cleaning.warps import Warp, mean_image
from dtxr.kernels.images import Image, moved
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.region import Lattice, Region

_MOST_STEPS = (15, 8, 6)
#: The search at one blur ends with a step under this share of it.
_SETTLED = 0.015
#: A shell's mean image is made from at most this many of its volumes.
_ENOUGH = 16


class Aligned(NamedTuple):
    warps: list[Warp]  # from the head as it lay in the first volume of the lowest shell
    lost: Array  # (volumes, slices)
    baseline: Image  # the mean of the lowest shell


class Series:
    """*shells* numbers the volumes' shells upwards. *gradients* have length 1 at b=1000.

    *axes* has the line of the eddy currents, two to choose from, or none if they are to be left.
    """

    def __init__(
        self, images: list[Image], shells: Array, gradients: Array, region: Region, axes: Array
    ) -> None:
        self._images, self._region, self._gradients = list(images), region, gradients
        self._index = np.unique(shells, return_inverse=True)[1]
        members = [np.flatnonzero(self._index == shell) for shell in range(self._index.max() + 1)]
        self._shells = [Shell(own, gradients[own], region) for own in members]
        self._choices = axes if gradients.any() else axes[:0]
        self._axis = self._choices[0] if len(self._choices) == 1 else np.zeros(3)
        self._eddy = np.zeros((3, TERMS))

    def aligned(self, slice_axis: int | None) -> Aligned:
        """Lost slices are sought along *slice_axis*, unless that is None."""
        self._within_shells(0)
        warps, means = self._between_shells()
        lost = np.zeros((len(warps), 0), bool)
        if slice_axis is not None and (lost := self._lost(warps, means, slice_axis)).any():
            for volume in np.flatnonzero(lost.any(axis=1)):
                data = self._images[volume].data.copy()
                np.moveaxis(data, slice_axis, 0)[lost[volume]] = np.nan
                self._images[volume] = self._images[volume].like(data)
            self._within_shells(1)
            warps, means = self._between_shells()
        if self._axis.any():
            warps = with_shifts_told_apart(warps, self._gradients, self._index)
        return Aligned(warps, lost, means[0])

    def _warps(self, shell: Shell) -> list[Warp]:
        eddies = np.tensordot(shell.gradients @ self._eddy, eddy_terms(self._region.radius), 1)
        return [Warp(pose, eddy, self._axis) for pose, eddy in zip(shell.poses, eddies, strict=True)]

    def _within_shells(self, coarsest: int) -> None:
        shells, lattices = [shell for shell in self._shells if len(shell.volumes) > 1], self._region.lattices
        if not shells:
            return
        pyramid = [[[self._images[volume] for volume in shell.volumes] for shell in shells]]
        for lattice in lattices[coarsest:][::-1]:
            pyramid.append([[image.blurred(lattice.sigma) for image in own] for own in pyramid[-1]])
        for level in range(coarsest, len(lattices)):
            images = pyramid.pop()
            if level > coarsest:
                self._undo_what_misled(shells, images, lattices[level])
            self._settle(shells, images, lattices[level], level)
            if level == len(lattices) - 1 and len(self._choices) == 2 and not self._axis.any():
                slopes = self._slopes(shells, images, lattices[level])
                parts = [
                    shell.equations(own, self._warps(shell), lattices[level], slope, self._choices, False)
                    for shell, own, slope in zip(shells, images, slopes, strict=True)
                ]
                if (found := Equations.of(shells, parts, 2).clear_axis()) is not None:
                    self._axis = self._choices[found]
                    self._settle(shells, images, lattices[level], level)

    def _undo_what_misled(self, shells: list[Shell], images: list[list[Image]], lattice: Lattice) -> None:
        """Blur spreads the fibres' signal over the tissue that should decide. A sharper look may tell."""
        for shell, own in zip(shells, images, strict=True):
            warps = self._warps(shell)
            still = [replace(warp, rigid=np.eye(4)) for warp in warps]
            if np.nansum(shell.misfit(own, warps, lattice) - shell.misfit(own, still, lattice)) > 0:
                shell.start_anew()

    def _slopes(self, shells: list[Shell], images: list[list[Image]], lattice: Lattice) -> list[Array]:
        return [s.slope(own, self._warps(s), lattice) for s, own in zip(shells, images, strict=True)]

    def _settle(self, shells: list[Shell], images: list[list[Image]], lattice: Lattice, level: int) -> None:
        axes = self._axis[None][: int(level > 0 and self._axis.any())]
        for count in range(_MOST_STEPS[level]):
            if level == 0 or count % 3 == 0:
                slopes = self._slopes(shells, images, lattice)
            parts = [
                shell.equations(own, self._warps(shell), lattice, slope, axes, even=level == 0)
                for shell, own, slope in zip(shells, images, slopes, strict=True)
            ]
            step = Equations.of(shells, parts, len(axes)).step(-self._eddy[:, : len(axes) * TERMS])
            self._eddy[:, : step.shape[1]] -= step
            lengths = [s.advance(own, step, 2 * lattice.sigma) for s, own in zip(shells, parts, strict=True)]
            if max(*lengths, np.abs(step).max(initial=0)) < _SETTLED * lattice.sigma:
                break

    def _mean(self, shell: Shell, warps: list[Warp]) -> Image:
        some = slice(None, None, 1 + (len(warps) - 1) // _ENOUGH)
        return mean_image([self._images[v] for v in shell.volumes[some]], warps[some], self._region.mask)

    def _between_shells(self) -> tuple[list[Warp], list[Image]]:
        """No shell can be predicted from another, so their mean images are aligned across contrasts.

        The weighted shell with the most signal is aligned to the lowest, and the others to it.
        Returns each volume's warp and each shell's mean, both for the head at rest.
        """
        lowest, *weighted = self._shells
        rest = np.linalg.inv(lowest.poses[0])
        own = {lowest: [warp.after(rest) for warp in self._warps(lowest)]}
        means = {lowest: self._mean(lowest, own[lowest])}
        for shell in weighted:  # each starts where the head lay in the nearest volume of the lowest shell
            gaps = np.abs(shell.volumes[:, None] - lowest.volumes)
            mine, theirs = np.unravel_index(gaps.argmin(), gaps.shape)
            start = np.linalg.solve(shell.poses[mine], own[lowest][theirs].rigid)
            own[shell] = [warp.after(start) for warp in self._warps(shell)]
            means[shell] = self._mean(shell, own[shell])
        inside, target = self._region.mask.data > 0, means[lowest]
        weighted.sort(key=lambda s: -np.nansum(means[s].data[inside]) * min(len(s.volumes), _ENOUGH) ** 0.5)
        for shell in weighted:
            matrix = align(target, means[shell], self._region, np.eye(4))
            own[shell] = [warp.after(matrix) for warp in own[shell]]
            means[shell] = mean_image([means[shell]], [Warp(matrix)], self._region.mask)
            target = means[weighted[0]]
        placed = {int(v): warp for s in self._shells for v, warp in zip(s.volumes, own[s], strict=True)}
        return [placed[volume] for volume in sorted(placed)], [means[shell] for shell in self._shells]

    def _lost(self, warps: list[Warp], means: list[Image], axis: int) -> Array:
        """Each acquired slice is set against the part of the shell's mean image that then lay in it."""
        mask = self._region.mask
        inside = np.moveaxis(mask.data > 0, axis, 0).copy()
        inside[1:-1] |= inside[:-2] & inside[2:]  # a slice that the b0 volume lacks is missing from the mask
        areas, inside = inside.sum(axis=(1, 2)), np.moveaxis(inside, 0, axis)
        stride = 1 + int(np.sqrt(areas.max() / 1500))
        some = tuple(slice(None, None, 1 if other == axis else stride) for other in range(3))
        index = np.indices(inside.shape, np.float32)[:, *some]
        points, in_plane = moved(mask.affine, index.reshape(3, -1)), tuple({0, 1, 2} - {axis})
        sums = np.ones((len(areas), len(warps)))
        for shell, mean in zip(self._shells, means, strict=True):
            typical = mean.data if len(shell.volumes) > 2 else np.float32(1)
            expected = mask.like(np.where(inside, typical, np.float32(np.nan)))
            scale = np.nansum(expected.data, in_plane)
            for volume in shell.volumes:
                there = expected.at(moved(np.linalg.inv(warps[volume].rigid), points)).reshape(
                    index.shape[1:]
                )
                found = self._images[volume].data[some]
                both = np.isfinite(there + found)
                had, due = (np.where(both, part, 0).sum(in_plane, float) for part in (found, there))
                seen = (both.sum(in_plane) * stride**2 > areas / 4) & (due > 0)
                ratio = had[seen] / due[seen]
                if seen.any():  # a slice that the head has left is not lost
                    sums[:, volume] = scale * np.interp(np.arange(len(areas)), np.flatnonzero(seen), ratio)
        return np.asarray(dropouts.in_sums(sums, areas, self._index).loss.T > 0)
