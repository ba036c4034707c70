"""All that moved a scan's signal, found from small copies of its volumes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dtxr.kernels.cleaning import doubts
from dtxr.kernels.cleaning.contrasts import align
from dtxr.kernels.cleaning.measured import from_map
from dtxr.kernels.cleaning.opposed import from_pair
from dtxr.kernels.cleaning.series import Aligned, Series
from dtxr.kernels.cleaning.warps import Warp, unwarped
from dtxr.kernels.images import Image, moved
from dtxr.kernels.jit import Array
from dtxr.kernels.masking import brain_mask
from dtxr.kernels.registration.region import Region


class Encoding(NamedTuple):
    """Volumes that share one phase encoding."""

    volumes: Array
    axes: Array  # the unit vector of the phase encoding; or if that is unknown, the two that it may be
    scale: float  # how many mm along it one unit of the field displaces


@dataclass(frozen=True, eq=False)
class Plan:
    """What is known before the signal is read. The first of the *encodings* has the volume that stays put."""

    affine: Array  # of the small copies: index (z, y, x) → world
    slice_axis: int
    shells: Array
    gradients: Array  # of length 1 at b=1000
    encodings: list[Encoding]
    motion: bool
    eddy: bool
    slices: bool
    #: Which of the encodings is opposed to the first, if the scan is its own pair.
    opposed: int | None = None
    #: The scale of a reversed series.
    reverse_scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Estimate:
    centre: Array  # of the head, in the world: the origin of all that follows
    warps: list[Warp]
    lost: Array  # (volumes, slices)
    field: Image | None
    steps: Array  # (volumes, 3): how far one unit of the field displaces each volume
    points: Array  # some of the head's
    doubts: list[str]  # about the field

    def figures(self) -> dict[str, Array]:
        matrices = np.array([warp.rigid for warp in self.warps])
        turns = Rotation.from_matrix(matrices[:, :3, :3]).as_rotvec(degrees=True)
        places = [moved(matrix, self.points) for matrix in matrices]
        eddies = [warp.eddy_at(place)[0] for warp, place in zip(self.warps, places, strict=True)]
        return {
            "motion": np.column_stack([matrices[:, :3, 3], turns]),
            "displacement": np.array([np.linalg.norm(p - self.points, axis=0).mean() for p in places]),
            "eddy": np.abs(eddies).mean(axis=1),
            "eddy_axis": np.array([warp.axis for warp in self.warps]),
            "replaced_slices": self.lost,
            "turns": matrices[:, :3, :3],
        }


def centred(affine: Array, centre: Array) -> Array:
    affine = affine.copy()
    affine[:3, 3] -= centre
    return affine


def head_of(signal: Array, plan: Plan, volumes: Array) -> Array:
    """The brain in some of the volumes, which may be empty."""
    shells = plan.shells[volumes]
    lowest, others = volumes[shells == shells.min()], volumes[shells > shells.min()]
    # The median passes over a lost slice, and the first few volumes over later motion.
    b0, decay = np.median(signal[lowest[:3]], axis=0), None
    if len(others):
        with np.errstate(divide="ignore", invalid="ignore"):
            decay = np.log(b0 / signal[others[:12]].mean(axis=0).clip(0))
    return brain_mask(b0, decay, np.linalg.norm(plan.affine[:3, :3], axis=0)).mask


def estimate(
    signal: Array,
    head: Array,
    plan: Plan,
    reverse: list[Image] | None = None,
    fieldmap: tuple[Image, Image | None] | None = None,
) -> Estimate:
    """From the *signal* (volumes, z, y, x), and a mask of the *head* that is not empty."""
    centre = plan.affine[:3] @ [*(index.mean() for index in np.nonzero(head)), 1]
    affine = centred(plan.affine, centre)
    region = Region(Image(head.astype(np.float32), affine))

    def placed(image: Image) -> Image:
        return Image(image.data, centred(image.affine, centre))

    found = [_aligned(signal, own, plan, region) for own in plan.encodings]
    first, baseline, field = plan.encodings[0], found[0].baseline, None
    matrices, axis, doubted = {0: np.eye(4)}, first.axes[0], list[str]()
    if fieldmap is not None:
        hertz, magnitude = placed(fieldmap[0]), fieldmap[1] and placed(fieldmap[1])
        field, magnitude = from_map(hertz, magnitude, baseline, first.scale * axis, region)
        doubted += doubts.of_map(field, magnitude, baseline, first.scale * axis, region)
    elif reverse is not None or plan.opposed is not None:
        if plan.opposed is not None:
            other, scale = found[plan.opposed].baseline, plan.encodings[plan.opposed].scale
        else:
            other, scale = _mean_of([placed(image) for image in reverse or ()], region), plan.reverse_scale
        pair = from_pair(baseline, other, axis, scale / first.scale, region)
        doubted += doubts.of_pair(baseline, other, pair, axis, scale / first.scale, region)
        field = baseline.like(pair.distortion.data / np.float32(first.scale))
        matrices[plan.opposed or -1] = pair.matrix
    if field is not None:
        doubted += doubts.of_masking(baseline, region)

    warps: dict[int, Warp] = {}
    lost, steps = np.zeros((len(signal), signal.shape[1 + plan.slice_axis]), bool), np.zeros((len(signal), 3))
    for number, (encoding, own) in enumerate(zip(plan.encodings, found, strict=True)):
        steps[encoding.volumes] = encoding.scale * encoding.axes[0]
        if number not in matrices:
            ours, theirs = baseline, own.baseline
            if field is not None:
                ours = unwarped(ours, field, first.scale * first.axes[0])
                theirs = unwarped(theirs, field, encoding.scale * encoding.axes[0])
            matrices[number] = align(ours, theirs, region, np.eye(4))
        if plan.slices:
            lost[encoding.volumes] = own.lost
        for volume, warp in zip(encoding.volumes.tolist(), own.warps, strict=True):
            warps[volume] = warp.after(matrices[number]) if plan.motion else replace(warp, rigid=np.eye(4))
    return Estimate(
        centre, [warps[v] for v in range(len(signal))], lost, field, steps, region.points, doubted
    )


def _aligned(signal: Array, encoding: Encoding, plan: Plan, region: Region) -> Aligned:
    volumes = encoding.volumes
    blank = _cut_away(signal, volumes, plan.shells)
    images = [
        region.mask.like(np.where(blank, np.nan, signal[v]) if blank.any() else signal[v]) for v in volumes
    ]
    axes = encoding.axes if plan.eddy else encoding.axes[:0]
    series = Series(images, plan.shells[volumes], plan.gradients[volumes], region, axes)
    return series.aligned(plan.slice_axis if plan.slices else None)


def _cut_away(signal: Array, volumes: Array, shells: Array) -> Array:
    """The voxels that a mask has set to zero throughout. Its edge stays put while the head moves."""
    blank = np.ones(signal.shape[1:], bool)
    for volume in volumes:
        blank &= signal[volume] == 0
    if blank.any() and not blank.all():
        edge = ndimage.binary_dilation(blank) & ~blank
        alike = volumes[shells[volumes] == np.bincount(shells[volumes]).argmax()]
        one, other = signal[alike[0]][edge], signal[alike[-1]][edge]
        if len(alike) > 1 and (one > 0).all() and np.isclose(one, other, 1e-5, 0).mean() > 0.5:
            blank[:] = False  # it cuts through no noise: the outline of a phantom, which is its own
    return blank


def _mean_of(images: list[Image], region: Region) -> Image:
    """Of the b0 volumes of a reversed series, on the scan's voxels. Without a table, some may be weighted."""
    levels = np.array([np.nansum(image.data) for image in images])
    images = [image for image, level in zip(images, levels, strict=True) if level >= 0.75 * levels.max()]
    nothing = np.zeros((len(images), 3))
    return Series(images, np.zeros(len(images), int), nothing, region, nothing[:0]).aligned(None).baseline
