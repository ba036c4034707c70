"""What registration compares: a few channels a voxel, free of the image's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from dtxr.kernels.convolve import gaussian_taps
from dtxr.kernels.fields import bounding_box, nearest_known
from dtxr.kernels.images import binned, binned_affine
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.filters import filtered
from dtxr.kernels.registration.pointmaps import applied
from dtxr.kernels.resampling import linear

#: The channels. Only tensors have the last six: their size, and their deviatoric in an orthonormal basis.
KNOWN, INSIDE, VALUE, SIZE, DEVIATORIC = range(5)
#: An image of any contrast has this in their place: whether a voxel is brighter than air and bone.
SOLID = SIZE
#: The brain ends in a cut, and not at its surface, if its last slice has this share of its largest.
_CUT, _CUT_BY_THE_VIEW = 0.25, 0.02
#: The background that is kept around the brain, as a share of its radius.
_MARGIN = 0.2
#: The blur that leaves only a coil's shading, likewise.
_SHADING = 0.2
#: Where FA varies by less than this, as in a phantom, that is not magnified.
_LEAST_SPREAD = 0.2


@dataclass(frozen=True, eq=False)
class Features:
    """Beyond its grid, each channel is as at the edge. Where `KNOWN` is 0, no channel counts."""

    data: Array  # (z, y, x, channel)
    affine: Array  # index (z, y, x) → world
    blur: float = 0.0  # in mm: what `blurred` has done already

    @cached_property
    def spacing(self) -> Array:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @cached_property
    def points(self) -> Array:
        """Some thousands of world points (3, n) that fill the brain."""
        share = self.data[..., INSIDE] * self.data[..., KNOWN]
        index = np.array(np.nonzero(share >= 0.5 * share.max()))
        return applied(self.affine, index[:, :: 1 + index.shape[1] // 20_011])

    @cached_property
    def volume(self) -> float:
        share = self.data[..., INSIDE] * self.data[..., KNOWN]
        return float(share.sum(dtype=float) * abs(np.linalg.det(self.affine)))

    @cached_property
    def radius(self) -> float:
        return radius_of(self.points, self.spacing)

    def blurred(self, sigma: float) -> Self:
        """With a Gaussian of *sigma* mm in all, on voxels as large as that allows."""
        wanted = np.sqrt(max(sigma**2 - self.blur**2, 0)) / self.spacing
        factors = np.minimum(wanted // 0.7, np.array(self.data.shape[:3]) // 4).clip(1).astype(int)
        rest = np.sqrt(wanted**2 - (factors**2 - 1) / 12) / factors
        blocks = tuple(factors.tolist())
        ends = [(0, -n % k) for n, k in zip(self.data.shape, (*blocks, 1), strict=True)]
        data = binned(np.pad(self.data, ends, "edge") if np.any(ends) else self.data, blocks)
        data = filtered(
            data, [gaussian_taps(s, int(2.5 * s + 0.5)) for s in np.where(rest > 0.3, rest, 0)], edge=True
        )
        affine = binned_affine(self.affine, blocks)
        return replace(self, data=data, affine=affine, blur=max(sigma, self.blur))


def radius_of(points: Array, spacing: Array) -> float:
    """The middle half axis of the points, if they filled an ellipsoid: a slab has that of its whole."""
    centred = points - points.mean(axis=1, keepdims=True)
    spread = np.linalg.eigvalsh(np.einsum("in,jn->ij", centred, centred) / centred.shape[1])[1]
    return max(float(np.sqrt(5 * max(spread, 0))), float(spacing.min()))


def anisotropy(tensor: Array) -> Array:
    """FA, without clipping the eigenvalues; NaN where there is no tensor."""
    with np.errstate(all="ignore"):
        return np.asarray(np.linalg.norm(_deviatoric(tensor), axis=0).clip(0, 1))


def _deviatoric(tensor: Array) -> Array:
    """Five components whose norm is FA."""
    xx, xy, xz, yy, yz, zz = tensor / np.abs(tensor).max(axis=0)
    parts = np.array([(xx - yy) * 0.5**0.5, (2 * zz - xx - yy) / 6**0.5, *(2**0.5 * c for c in (xy, xz, yz))])
    return np.asarray(parts * np.sqrt(1.5 / ((parts**2).sum(axis=0) + (xx + yy + zz) ** 2 / 3)))


def of_tensors(tensor: Array, inside: Array, affine: Array) -> Features:
    """FA, the logarithm of MD and the deviatoric. Their background is like grey matter."""
    values = tensor[:, inside]
    parts = _deviatoric(values)
    fa, trace = np.linalg.norm(parts, axis=0), values[0] + values[3] + values[5]
    size = np.log((trace / max(np.median(np.abs(trace)), 1e-30)).clip(0.5, 3))
    spread = max(_spread(fa.clip(0, 1)), _LEAST_SPREAD)
    channels = [_standard(fa.clip(0, 1), spread), size, *(parts / (spread * fa.clip(1)))]
    return _padded(np.array(channels), inside, affine, outline=True)


def of_anisotropy(image: Array, inside: Array, affine: Array) -> Features:
    """FA, in any scale."""
    return _padded(_standard(image[inside])[None], inside, affine, outline=True)


def of_any_contrast(image: Array, inside: Array, affine: Array) -> Features:
    """Nothing is assumed of its background, which has the nearest value."""
    values = image[inside]
    some = values[:: 1 + len(values) // 200_003]
    above = some - (floor := min(1.001 * float(values.min()), 0))
    solid = values - floor >= 0.45 * np.median(above[above >= min(0.5 * above.mean(), above.max())])
    values = (values - floor) / _shading(values - floor, solid, inside, affine)
    return _padded(np.array([_standard(values), solid], np.float32), inside, affine, outline=False)


def _shading(values: Array, solid: Array, inside: Array, affine: Array) -> Array:
    """The slow change in the brightness of tissue that a coil makes, at the voxels *inside*."""
    index, spacing = np.array(np.nonzero(inside)), np.linalg.norm(affine[:3, :3], axis=0)
    sigma = _SHADING * radius_of(applied(affine, index[:, solid][:, :: 1 + len(values) // 20_011]), spacing)
    blocks = (sigma / 2 / spacing).astype(int).clip(1)
    shape = tuple(-(-np.array(inside.shape) // blocks))
    block = np.ravel_multi_index(tuple(index // blocks[:, None]), shape)
    total, count = (
        ndimage.gaussian_filter(
            np.bincount(block, part, np.prod(shape)).reshape(shape), sigma / spacing / blocks
        )
        for part in (np.log(np.where(solid, values, 1)), solid)
    )
    mean = (total + 1e-3 * total.sum() / count.sum()) / (count + 1e-3)
    return np.asarray(np.exp(linear(mean, (index + 0.5) / blocks[:, None] - 0.5, np.inf)))


def reduced(data: Array, inside: Array, affine: Array, size: float) -> tuple[Array, Array, Array]:
    """The same three in blocks of about *size* mm, where the voxels are much smaller."""
    factors = np.minimum(1.15 * size / np.linalg.norm(affine[:3, :3], axis=0), np.array(inside.shape) / 8)
    blocks = tuple(factors.astype(int).clip(1).tolist())
    if max(blocks) == 1:
        return data, inside, affine
    share = binned(inside.astype(np.float32), blocks)
    total = binned(np.where(inside, data, np.float32(0)), (1,) * (data.ndim - 3) + blocks)
    return total / share.clip(0.5), share >= 0.5, binned_affine(affine, blocks)


def _spread(values: Array) -> float:
    low, high = np.percentile(values[:: 1 + len(values) // 200_003], [25, 95])
    return float(high - low) or float(np.ptp(values)) or 1.0


def _standard(values: Array, spread: float | None = None) -> Array:
    low = np.percentile(values[:: 1 + len(values) // 200_003], 25)
    return np.asarray(((values - low) / (spread or _spread(values))).clip(-3, 3))


def _padded(values: Array, inside: Array, affine: Array, *, outline: bool) -> Features:
    """The brain's box with a margin, which is unknown beyond a cut. So are holes in the brain."""
    box, whole = bounding_box(inside), inside.shape
    inside, spacing = inside[box], np.linalg.norm(affine[:3, :3], axis=0)
    data = np.zeros((*inside.shape, VALUE + len(values)), np.float32)
    filled = ndimage.binary_fill_holes(inside)
    data[..., KNOWN], data[..., INSIDE] = inside | ~filled, filled
    data[inside, VALUE:] = values.T
    if not outline:
        data[..., VALUE] = data[..., VALUE][nearest_known(inside)]
    index = np.array(np.nonzero(inside))
    radius = radius_of(applied(affine, index[:, :: 1 + index.shape[1] // 20_011]), spacing)
    margins = np.ceil(_MARGIN * radius / spacing).astype(int).clip(2)
    data = np.pad(data, [*((m, m) for m in margins), (0, 0)], "edge")
    for axis, (part, margin) in enumerate(zip(box, margins, strict=True)):
        areas, planes = np.bincount(index[axis]), np.moveaxis(data, axis, 0)
        ends = (
            (areas[0], part.start == 0, planes[:margin]),
            (areas[-1], part.stop == whole[axis], planes[-margin:]),
        )
        for area, at_the_edge, beyond in ends:
            if area > (_CUT_BY_THE_VIEW if at_the_edge else _CUT) * areas.max():
                beyond[..., KNOWN] = 0
            else:
                beyond[..., slice(INSIDE, None) if outline else [INSIDE, SOLID]] = 0
    affine = affine.copy()
    affine[:, 3] = affine @ [*(part.start - m for part, m in zip(box, margins, strict=True)), 1]
    return Features(data, affine)
