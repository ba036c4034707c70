"""Carry a volume to another grid, a slab at a time. Every affine takes the index (z, y, x) to the world."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dtxr.kernels.convolve import convolve, gaussian_taps
from dtxr.kernels.jit import Array
from dtxr.kernels.registration import fibers
from dtxr.kernels.registration.pointmaps import Link, PointMap, applied
from dtxr.kernels.registration.turning import reoriented
from dtxr.kernels.resampling import linear, nearest_voxels

Shape = tuple[int, ...]

#: In voxels. A narrower Gaussian changes no value by a thousandth.
_LEAST_BLUR = 0.25
#: By what a volume's channels hold: how they follow the slopes of a warp.
_TURNS = {
    "tensor": reoriented,
    "odf": fibers.turned_odfs,
    "directions": fibers.turned_directions,
    "peaks": fibers.blanked,
}


class Sites(NamedTuple):
    """The voxels of a slab of the target that show a place in the source's box."""

    planes: range
    voxels: Array  # flat indices into the slab
    points: Array  # (3, n): where they lie among the source's voxels
    nearest: Array  # flat indices into the source


@dataclass(frozen=True, eq=False)
class Route:
    back: PointMap  # from the target's world to the source's
    source_shape: Shape
    source_affine: Array
    shape: Shape
    affine: Array

    def sites(self, planes: range) -> Sites:
        index = np.indices((len(planes), *self.shape[1:]), np.float32).reshape(3, -1)
        index[0] += planes.start
        points = self._in_voxels(index).astype(np.float32)
        voxels, nearest = nearest_voxels(self.source_shape, points)
        return Sites(planes, voxels.astype(np.int32), points.take(voxels, axis=1), nearest)

    def slopes(self, planes: range, voxels: Array) -> Array:
        """Of the way back, at some of a slab's voxels."""
        index = np.array(np.unravel_index(voxels, (len(planes), *self.shape[1:])))
        index[0] += planes.start
        return _shortened(self.back.links).slopes(applied(self.affine, index))

    @property
    def _in_voxels(self) -> PointMap:
        return _shortened((self.affine, *self.back.links, np.linalg.inv(self.source_affine)))

    def blur(self) -> Array:
        """The σ, in voxels along z, y and x, that spreads a source voxel as widely as a target voxel."""
        steps = self.back.slopes(applied(self.affine, _lattice(self.shape)))
        steps = steps[..., np.isfinite(steps).all(axis=(0, 1))]
        if not steps.size:
            return np.zeros(3)
        inward = np.linalg.inv(self.source_affine)[:3, :3]
        widths = np.linalg.norm(inward @ np.median(steps, axis=-1) @ self.affine[:3, :3], axis=1)
        sigmas = np.sqrt((widths**2 - 1).clip(0) / 12)  # a box of width w has the variance w²/12
        return np.where((sigmas < _LEAST_BLUR) | (np.array(self.source_shape) == 1), 0, sigmas)

    def misses(self) -> bool:
        """Whether neither box has a sampled point in the other."""
        there = self._in_voxels(_lattice(self.shape)), self.source_shape
        here = self._in_voxels.inverse(_lattice(self.source_shape)), self.shape
        return not any(len(nearest_voxels(shape, points)[0]) for points, shape in (there, here))


def _shortened(links: tuple[Link, ...]) -> PointMap:
    """With each run of matrices as one."""
    merged: list[Link] = []
    for link in links:
        if merged and isinstance(link, np.ndarray) and isinstance(last := merged[-1], np.ndarray):
            merged[-1] = link @ last
        else:
            merged.append(link)
    return PointMap(tuple(merged))


def _lattice(shape: Shape, side: int = 9) -> Array:
    return np.asarray((np.indices((side,) * 3).reshape(3, -1) + 0.5) / side * np.c_[list(shape)] - 0.5)


class Rule(NamedTuple):
    """How one variable is carried."""

    interpolation: str  # "linear", "nearest", or "safe": nearest if all values are whole numbers
    dtype: np.dtype  # of the result
    is_signal: bool = False  # 0 then marks a missing sample, as NaN does
    reorient: str | None = None
    holds: str = "tensor"  # in its channels, if it has several or is reoriented


@dataclass(frozen=True, eq=False)
class Source:
    """A volume that is ready to be sampled, with its channels first."""

    rule: Rule
    values: Array  # (channels, voxels)
    known: Array  # (voxels,): whether all channels are; of peaks, whether any is
    outside: float
    sums: Array | None = None  # (1 + channels, z, y, x): the weight and the weighted values; for "linear"

    @classmethod
    def of(cls, volume: Array, rule: Rule, blur: Array) -> Self:
        """*volume* is (channels, z, y, x)."""
        values = np.ascontiguousarray(volume).reshape(len(volume), -1)
        if rule.holds in ("directions", "peaks"):
            return cls(rule, values, np.asarray(np.isfinite(values).any(axis=0)), np.nan)
        known = np.asarray(np.isfinite(values).all(axis=0))
        if rule.is_signal:
            known &= values[0] != 0
        if rule.interpolation == "nearest" or (rule.interpolation == "safe" and _whole(values[:, known])):
            has_holes = (
                len(values) > 1
                or rule.holds == "odf"
                or (values.dtype.kind == "f" and np.isnan(values).any())
            )
            return cls(rule, values, known, np.nan if has_holes and not rule.is_signal else 0)
        sums = np.zeros((1 + len(values), len(known)), np.float32)
        sums[0] = known
        with np.errstate(over="ignore"):
            np.copyto(sums[1:], values, "unsafe", known)
        sums = sums.reshape(-1, *volume.shape[1:])
        if blur.any():
            for channel in sums:
                channel[...] = convolve(channel, [gaussian_taps(sigma) for sigma in blur])
        return cls(rule, values, known, 0 if rule.is_signal else np.nan, sums)

    def at(self, sites: Sites, route: Route) -> Array:
        """The slab, as (channels, z, y, x). A voxel has a value exactly if the nearest source voxel has."""
        shape = len(sites.planes), *route.shape[1:]
        out = np.full((len(self.values), np.prod(shape)), self.outside, self.rule.dtype)
        if len(self.values) == 1:
            out[0, sites.voxels] = self.values[0].take(sites.nearest)
            if self.sums is None and not self.rule.reorient:
                return out.reshape(-1, *shape)
        chosen = np.flatnonzero(self.known.take(sites.nearest))
        if self.sums is None:
            found = self.values.take(sites.nearest[chosen], axis=1)
        else:
            points = sites.points.take(chosen, axis=1)
            weight, *totals = (linear(channel, points, margin=1) for channel in self.sums)
            found = np.array(totals) / weight
        voxels = sites.voxels[chosen]
        if self.rule.reorient:
            found = _TURNS[self.rule.holds](found, route.slopes(sites.planes, voxels), self.rule.reorient)
        out[:, voxels] = found
        return out.reshape(-1, *shape)


def _whole(values: Array) -> bool:
    """But for the rounding of a scaled file. A value near 0 may be a diffusivity, so it must be exact."""
    nearest = np.rint(values)
    return bool((np.abs(values - nearest) <= 1e-3 * (nearest != 0)).all())
