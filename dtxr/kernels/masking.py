"""A brain mask that the shading of an array coil does not mislead.

No one threshold suits a head whose middle is darker than its scalp. So each voxel is compared with the
level of the brain around it, which is followed inwards from the brightest part. All widths are shares of
the field of view, so a mouse's brain is treated like a human one.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dtxr.kernels.blas import one_thread
from dtxr.kernels.convolve import gaussian_taps, weighted_mean
from dtxr.kernels.fields import bounding_box
from dtxr.kernels.jit import Array
from dtxr.kernels.morphology import filled, grown, parts, share

#: Shares of the local level: from which a voxel may be brain, and from which it helps to set that level.
#: The gap between them keeps the level from sinking, step by step, into the face and neck.
_CUT, _SURE = 0.38, 0.65
#: The cut rises with the noise, up to this share.
_NOISY_CUT = 0.5
_ROUNDS = 5
#: About how many samples across the field of view the level is found from.
_COARSE = 30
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

    @property
    def is_slab(self) -> bool:
        return bool(self.extent.min() < self.extent.max() / 3)

    def voxels(self, divisor: float) -> Array:
        """The field of view over *divisor*, in whole voxels; less along an axis that has few."""
        width = np.round(self.extent.max() / divisor / self.spacing)
        return np.asarray(np.minimum(width, self.shape // 4), int)

    @property
    def across(self) -> int:
        """The axis that the slices lie across: z, unless the data are a slab along another."""
        return 0 if self.shape[0] <= 2 * self.shape.min() else int(self.shape.argmin())


class _Survey(NamedTuple):
    """What a few of the voxels, evenly spread, say about the scan."""

    few: tuple[slice, ...]
    box: _Box
    tissue: float  # the decay of tissue; 0 if it is unknown or nothing diffuses
    image: Array
    rate: Array
    level: Array
    threshold: Array

    def typical(self, where: Array) -> tuple[float, float]:
        """The median brightness and diffusivity of some voxels; both are 1 in tissue."""
        if not where.any():
            return 0, 0
        return float(np.median(self.image[where] / self.level[where])), float(np.median(self.rate[where]))


def brain_mask(b0: Array, decay: Array | None, spacing: Array) -> Found:
    """From the image without diffusion weighting and, if it is known, the *decay* ln(S0 / S) under any.

    *spacing* is along z, y, x.
    """
    box = _Box(np.array(b0.shape), spacing)
    known = ~np.isnan(b0)
    if (
        np.count_nonzero(known[..., 1:] != known[..., :-1]) < 0.25 * np.count_nonzero(known)
        or not known.any()
    ):
        return _brain_mask(b0, decay, box)
    # Voxels are missing all over, as after a threshold on FA. They are unknown, not dark.
    taps = [np.ones(2 * radius + 1) for radius in box.voxels(50).clip(1)]
    gaps = ~known & (share(known, box.voxels(50).clip(1)) > 0.1)
    images = np.stack([b0] if decay is None else [b0, decay])
    images = np.where(gaps, weighted_mean(images, np.isfinite(images).all(axis=0), taps, gaps), images)
    mask, doubt = _brain_mask(images[0], None if decay is None else images[1], box)
    return Found(filled(mask & known, box.across), doubt)


def _brain_mask(b0: Array, decay: Array | None, box: _Box) -> Found:
    strides = box.voxels(_COARSE).clip(1)
    few = tuple(slice(None, None, stride) for stride in strides)
    if not (present := _positive(b0[few]) > 0).any():
        return Found(_positive(b0) > 0, "hardly any voxel has a signal")
    seen = _survey(b0, decay, few, _Box(np.array(present.shape), box.spacing * strides))
    bright = seen.image > seen.threshold
    solid = bright & (share(bright, seen.box.voxels(_COARSE)) > 0.5)

    # Only the box around the head is looked at in full.
    spans = bounding_box(solid if solid.any() else present)
    around = tuple(slice(max(0, span.start - 2), span.stop + 2) for span in spans)
    part = tuple(slice(span.start * n, span.stop * n) for span, n in zip(around, strides, strict=True))
    image = _brain_like(_positive(b0[part]), None if decay is None else decay[part], seen.tissue)[0]
    mask = np.zeros(b0.shape, bool)
    _fill_brain(mask, part, image > _enlarged(seen.threshold[around], strides, image.shape), seen, box)

    doubt = _doubt(mask[few], bright, solid, seen.image > 3 * seen.level)
    if _is_all_brain(mask[few], bright, present, seen):
        mask, doubt = mask | (_positive(b0) > 0), ""
    if decay is not None and not seen.tissue:
        doubt = "the diffusion weighting hardly lowers the signal, as it would in a brain"
    return Found(mask, doubt)


def _positive(image: Array) -> Array:
    return np.where((image > 0) & (image < np.inf), image, np.float32(0))


def _survey(b0: Array, decay: Array | None, few: tuple[slice, ...], box: _Box) -> _Survey:
    b0, tissue = _positive(b0[few]), 0.0
    if decay is not None:
        decay = np.fmax(decay[few], 0)
        weighted = b0 * np.exp(-0.5 * decay.clip(0, 5))  # so that fluid does not pass for tissue
        for lesions in (True, False):  # a denoised background is as even as the tissue around a lesion
            tissue = float(np.quantile(decay[_thick_and_bright(weighted, box, lesions)], 0.4, method="lower"))
            if tissue > _LEAST_DECAY:
                break
        tissue = tissue if _LEAST_DECAY < tissue < np.inf else 0
    image, rate = _brain_like(b0, decay, tissue)
    level = _level(image, box)
    still = b0[(rate < 0.3) & (b0 > 0)]  # the background, by which the specks of noise are judged
    noise = 2 * float(np.quantile(still, 0.35)) if still.size > 0.05 * b0.size else 0
    return _Survey(few, box, tissue, image, rate, level, np.clip(noise, _CUT * level, _NOISY_CUT * level))


def _brain_like(b0: Array, decay: Array | None, tissue: float) -> tuple[Array, Array]:
    """An image in which tissue and fluid are about as bright, and what hardly diffuses, as fat, is dark.

    Also the diffusivity over that of tissue, which no shading changes.
    """
    if decay is None or not tissue:
        return b0, np.ones_like(b0)
    rate = np.fmax(decay, 0).clip(0, 10 * tissue) / tissue
    return b0 * np.maximum(np.exp(-0.8 * rate), 0.25) * np.minimum(3 * rate, 1), rate


def _thick_and_bright(image: Array, box: _Box, lesions: bool = True) -> Array:
    """A piece of the brain: the brightest, once a minimum filter has removed what is as thin as the scalp."""
    image = image / image.max()
    thick = ndimage.minimum_filter(image, 2 * box.voxels(_COARSE) + 1)
    thick = thick if thick.any() else image
    piece = _brightest(thick**2 if box.is_slab else thick)  # a slab may hold far more neck than brain
    # A bright lesion is such a piece too. It lies in a much larger one of even tissue, with no bone between.
    everywhere, step = np.ones_like(piece), np.ones(3, int)
    near = grown(piece, everywhere, step)
    if not lesions or not (rest := np.where(near, 0, thick)).any():
        return piece
    around, border = _brightest(rest), grown(near, everywhere, step) & ~near
    embedded = around.sum() > 2 * piece.sum() and around[border].mean() > (0.6 if box.is_slab else 0.3)
    return around if embedded and np.median(thick[around] / image[around]) > 0.6 else piece


def _brightest(image: Array) -> Array:
    """The connected piece with the most energy, of the brighter of Otsu's two classes."""
    top = np.percentile(image, 99.5) or image.max()
    bins = (np.minimum(image / top, 1) * 255).astype(np.intp)
    counts = np.bincount(bins.ravel(), minlength=256)
    below, moment = np.cumsum(counts, dtype=float)[:-1], np.cumsum(counts * np.arange(256.0))
    above = image.size - below
    dark, light = moment[:-1] / np.maximum(below, 1), (moment[-1] - moment[:-1]) / np.maximum(above, 1)
    labels, _ = ndimage.label(bins > (below * above * (light - dark) ** 2).argmax())
    return np.asarray(labels == 1 + np.bincount(labels.ravel(), image.ravel() ** 2)[1:].argmax())


def _level(image: Array, box: _Box) -> Array:
    """How bright the brain is near each voxel: a geometric mean over the part that is surely brain."""
    log, sure = np.log(np.maximum(image, 1e-3 * image.max())), _thick_and_bright(image, box)
    sigmas = box.extent.max() / 20 / box.spacing
    near, far = (list(map(_gaussian_matrix, width * sigmas, image.shape)) for width in (1, 3))

    def blurred(values: Array) -> Array:
        return np.asarray(_filtered(values, near) + 0.02 * _filtered(values, far))

    level = np.exp(np.median(log[sure]))
    for turn in range(_ROUNDS):
        solid = share(sure, box.voxels(_COARSE)) > 0.7 if turn else sure
        brain = filled(parts(solid if solid.any() else sure, 1)[0], box.across) & (image > 0.15 * level)
        usual = np.median(log[brain if brain.any() else sure])
        shading = np.where(brain, np.minimum(log - usual, 0.7), 0)  # over twice as bright is a lesion
        level = np.exp(usual + blurred(shading) / (blurred(brain) + 1e-6))
        sure = image > _SURE * level
    return np.asarray(level)


def _gaussian_matrix(sigma: float, length: int) -> Array:
    """It blurs a line of this length, with zeros past the ends."""
    taps, index = np.pad(gaussian_taps(sigma), length), np.arange(length)
    return taps[len(taps) // 2 + index - index[:, None]].astype(np.float32)


def _filtered(volume: Array, matrices: list[Array]) -> Array:
    """On the coarse grid, a product along each of z, y and x is quicker than a compiled filter."""
    z, y, x = matrices
    with one_thread():
        planes = y @ volume.astype(np.float32) @ x
        return np.asarray(z @ planes.reshape(len(z), -1)).reshape(volume.shape)


def _enlarged(coarse: Array, strides: Array, shape: tuple[int, ...]) -> Array:
    """Linear interpolation back onto every voxel."""
    for axis in (2, 1, 0):
        weight = np.arange(strides[axis], dtype=np.float32).reshape(-1, *[1] * (2 - axis)) / int(
            strides[axis]
        )
        fine = weight * np.expand_dims(np.diff(coarse, axis=axis, append=coarse.take([-1], axis)), axis + 1)
        fine += np.expand_dims(coarse, axis + 1)
        coarse = fine.reshape(*coarse.shape[:axis], -1, *coarse.shape[axis + 1 :])
    return coarse[: shape[0], : shape[1], : shape[2]]


def _fill_brain(mask: Array, part: tuple[slice, ...], bright: Array, seen: _Survey, box: _Box) -> None:
    """Put the brain into that *part* of the mask which *bright* covers.

    An opening cuts the bridges to the scalp and the eyes. The thick pieces then get their rims back.
    """
    radii = box.voxels(38)
    clear = share(bright, radii.clip(0, 1)) > 0.8  # widens a gap of one voxel, and closes a pinhole
    core = share(clear, radii) > 0.75
    pieces = parts(core, 0.02 if box.is_slab else 0.25)  # a slab can cut the brain into several
    if not pieces or (len(pieces) > 3 and not box.is_slab):  # nothing is thick, as in a phantom's tube
        mask[part] = filled(np.any([np.zeros_like(bright), *parts(bright, 0.25)], axis=0), box.across)
        return
    brain, *others = pieces
    for piece in others:
        mask[part] = piece
        brightness, rate = seen.typical(mask[seen.few])
        if brightness > _SURE and 1 / _FLUID < rate < _FLUID:
            brain |= piece
    brain = grown(grown(brain, clear, radii), bright, np.ones(3, int))
    vote = share(brain, box.voxels(80))
    if vote.max() > 0.6:  # smooth the outline, but keep the corners
        brain = (vote > 0.6) | (brain & (vote > 0.3))
    inside = bounding_box(brain)
    brain[inside] = filled(brain[inside], box.across)
    mask[part] = brain


def _is_all_brain(mask: Array, bright: Array, present: Array, seen: _Survey) -> bool:
    """Whether this is a crop inside the brain, or a scan that is stripped already."""
    found = mask | bright if present.all() else mask
    rest = present & ~found
    if not rest.any() or rest.sum() > 0.15 * found.sum():
        return not rest.any()
    brightness, rate = seen.typical(rest)
    return brightness > 0.2 and rate > 0.5


def _doubt(mask: Array, bright: Array, solid: Array, glaring: Array) -> str:
    if (mask & ~bright).sum() > 0.1 * mask.sum():
        return "over a tenth of what it encloses is as dark as bone or noise"
    if (solid & ~mask).sum() > 0.6 * mask.sum():
        return "much of what is as bright as brain lies outside it"
    if (mask & glaring).sum() > 0.015 * mask.sum():
        return "a part of it is over three times as bright as the rest, which may be face or neck"
    return ""
