"""A brain mask that the shading of an array coil does not mislead.

No one threshold suits a head whose middle is darker than its scalp. So each voxel is compared with the
level of the brain around it, which is followed inwards from the brightest part. All widths are shares of
the field of view, so a mouse's brain is treated like a human one.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dtxr.kernels.convolve import convolve, gaussian_taps
from dtxr.kernels.fields import bounding_box
from dtxr.kernels.jit import Array
from dtxr.kernels.morphology import filled, grown, parts, share

#: Shares of the local level: from which a voxel may be brain, and from which it helps to set that level.
#: The gap between them keeps the level from sinking, step by step, into the face and neck.
_CUT, _SURE = 0.38, 0.65
_ROUNDS = 5
#: Fluid diffuses at least this many times as fast as tissue, even where its signal sinks into the noise.
_FLUID = 1.8
#: A signal that the diffusion weighting lowers by less than this share is taken not to diffuse.
_LEAST_DECAY = 0.02


class Found(NamedTuple):
    mask: Array
    doubt: str  # why the mask may be wrong, if there is a reason


class _Box(NamedTuple):
    """The size of a grid, along z, y, x."""

    shape: Array
    spacing: Array

    @property
    def extent(self) -> Array:
        return np.asarray(self.shape * self.spacing)

    def voxels(self, divisor: float) -> Array:
        """The field of view over *divisor*, in whole voxels; less along an axis that has few."""
        width = np.round(self.extent.max() / divisor / self.spacing)
        return np.asarray(np.minimum(width, self.shape // 4), int)

    @property
    def across(self) -> int:
        """The axis that the slices lie across: z, unless the data are a slab along another."""
        return 0 if self.shape[0] <= 2 * self.shape.min() else int(self.shape.argmin())


class _Look(NamedTuple):
    """What tells brain tissue from the rest."""

    image: Array
    level: Array
    rate: Array | None  # the diffusivity over that of tissue

    def part(self, box: tuple[slice, ...]) -> "_Look":
        return _Look(self.image[box], self.level[box], None if self.rate is None else self.rate[box])

    def typical(self, where: Array) -> tuple[float, float]:
        """The median brightness and diffusivity of some voxels; both are 1 in tissue."""
        rate = 1.0 if self.rate is None else float(np.median(self.rate[where]))
        return float(np.median(self.image[where] / self.level[where])), rate


def brain_mask(b0: Array, decay: Array | None, spacing: Array) -> Found:
    """From the image without diffusion weighting and, if it is known, the *decay* ln(S0 / S) under any.

    *spacing* is along z, y, x.
    """
    b0 = np.where((b0 > 0) & (b0 < np.inf), b0, 0).astype(np.float32, copy=False)
    box = _Box(np.array(b0.shape), spacing)
    strides = box.voxels(45).clip(1)
    few = tuple(slice(None, None, stride) for stride in strides)  # enough for every statistic
    if not b0[few].any():
        return Found(b0 > 0, "hardly any voxel has a signal")
    coarse = _Box(np.array(b0[few].shape), spacing * strides)
    rate = None if decay is None else _relative(decay, b0, few, coarse)
    image = b0 if rate is None else _brain_like(b0, rate)
    level = _enlarged(_level(image[few], coarse), strides, b0.shape)
    noise = 0 if rate is None else _noise(b0[few], rate[few])
    bright, look = image > np.clip(np.float32(noise), _CUT * level, _SURE * level), _Look(image, level, rate)

    mask = _brain_in(bright, look, box)
    doubt = _doubt(mask[few], bright[few])
    if _is_all_brain(mask[few], bright[few], b0[few] > 0, look.part(few)):
        mask, doubt = mask | (b0 > 0), ""
    if decay is not None and rate is None:
        doubt = "the diffusion weighting hardly lowers the signal, as it would in a brain"
    return Found(mask, doubt)


def _relative(decay: Array, b0: Array, few: tuple[slice, ...], coarse: _Box) -> Array | None:
    """The diffusivity over that of tissue, which no shading changes; None if nothing diffuses."""
    decay = np.fmax(decay, 0, dtype=np.float32)
    weighted = b0[few] * np.exp(-0.5 * decay[few].clip(0, 5))  # so that fluid does not pass for tissue
    tissue = np.quantile(decay[few][_thick_and_bright(np.sqrt(weighted), coarse)], 0.4, method="lower")
    return np.minimum(decay / tissue, 10) if _LEAST_DECAY < tissue < np.inf else None


def _noise(b0: Array, rate: Array) -> float:
    """How bright the specks of noise are, judged by the background where nothing diffuses."""
    still = b0[(rate < 0.3) & (b0 > 0)]
    return 2 * float(np.quantile(still, 0.35)) if still.size > 0.05 * b0.size else 0


def _brain_like(b0: Array, rate: Array) -> Array:
    """An image in which tissue and fluid are about as bright, and what hardly diffuses, as fat, is dark."""
    return np.asarray(b0 * np.maximum(np.exp(-0.8 * rate), 0.25) * np.minimum(3 * rate, 1))


def _thick_and_bright(image: Array, box: _Box) -> Array:
    """Otsu's bright class, once a minimum filter has removed what is as thin as the scalp. Never empty."""
    thick = ndimage.minimum_filter(image, 2 * box.voxels(45) + 1)
    image = thick if thick.any() else image
    top = np.percentile(image, 99.5) or image.max()
    bins = (np.minimum(image / top, 1) * 255).astype(np.intp)
    counts = np.bincount(bins.ravel(), minlength=256)
    below, moment = np.cumsum(counts, dtype=float)[:-1], np.cumsum(counts * np.arange(256.0))
    above = image.size - below
    dark, light = moment[:-1] / np.maximum(below, 1), (moment[-1] - moment[:-1]) / np.maximum(above, 1)
    return np.asarray(bins > (below * above * (light - dark) ** 2).argmax())


def _level(image: Array, box: _Box) -> Array:
    """How bright the brain is near each voxel: a geometric mean over the part that is surely brain."""
    log, sure = np.log(np.maximum(image, 1e-3 * image.max())), _thick_and_bright(image, box)
    sigmas = box.extent.max() / 20 / box.spacing
    near, far = ([gaussian_taps(width * sigma) for sigma in sigmas] for width in (1, 3))

    def blurred(values: Array) -> Array:
        return np.asarray(convolve(values, near) + 0.02 * convolve(values, far))

    for turn in range(_ROUNDS):
        solid = share(sure, box.voxels(40)) > 0.7 if turn else sure
        brain = filled(parts(solid if solid.any() else sure, 1)[0], box.across) & (image > 0)
        mean = log[brain if brain.any() else sure].mean()
        level = np.exp(mean + blurred(np.where(brain, log - mean, 0)) / (blurred(brain) + 1e-6))
        sure = image > _SURE * level
    return np.asarray(level)


def _enlarged(coarse: Array, strides: Array, shape: tuple[int, ...]) -> Array:
    """Linear interpolation back onto every voxel."""
    for axis in (2, 1, 0):
        low, past = np.divmod(np.arange(shape[axis]), strides[axis])
        weight = (past / strides[axis]).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        slope = np.diff(coarse, axis=axis, append=coarse.take([-1], axis))
        coarse = coarse.take(low, axis) + weight * slope.take(low, axis)
    return coarse


def _brain_in(bright: Array, look: _Look, box: _Box) -> Array:
    """An opening cuts the bridges to the scalp and the eyes. The thick parts then get their rims back."""
    radii = box.voxels(38)
    clear = share(bright, radii.clip(0, 1)) > 0.75  # widens a gap of one voxel, and closes a pinhole
    if not clear.any():
        return bright
    spans = zip(bounding_box(clear), radii + 1, strict=True)
    part = tuple(slice(max(0, span.start - margin), span.stop + margin) for span, margin in spans)
    clear, look = clear[part], look.part(part)
    core = share(clear, radii) > 0.75
    if core.sum() < 0.2 * clear.sum():  # nothing here is thick
        core = clear
    is_slab = box.extent.min() < box.extent.max() / 3  # which can cut the brain into several pieces
    brain, *others = parts(core, 0.02 if is_slab else 0.25)
    for piece in others:
        brightness, rate = look.typical(piece)
        if brightness > _SURE and 1 / _FLUID < rate < _FLUID:
            brain |= piece
    brain = grown(brain, bright[part], radii + 1)
    vote = share(brain, box.voxels(80))
    if vote.max() > 0.6:  # smooth the outline, but keep the corners
        brain = (vote > 0.6) | (brain & (vote > 0.3))
    mask = np.zeros(bright.shape, bool)
    mask[part] = filled(brain, box.across)
    return mask


def _is_all_brain(mask: Array, bright: Array, present: Array, look: _Look) -> bool:
    """Whether this is a crop inside the brain, or a scan that is stripped already."""
    found = mask | bright if present.all() else mask
    rest = present & ~found
    if not rest.any() or rest.sum() > 0.15 * found.sum():
        return not rest.any()
    brightness, rate = look.typical(rest)
    return brightness > 0.2 and rate > 0.5


def _doubt(mask: Array, bright: Array) -> str:
    if (mask & ~bright).sum() > 0.1 * mask.sum():
        return "over a tenth of what it encloses is as dark as bone or noise"
    if (bright & ~mask).sum() > 0.7 * mask.sum():
        return "much of what is as bright as brain lies outside it"
    return ""
