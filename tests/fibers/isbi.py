"""The phantom of the ISBI 2013 challenge (Caruyer et al. 2014): a signal from its geometry, and a score."""

import functools
import json
from typing import NamedTuple

import numpy as np
from scipy import interpolate, spatial

import dtxr
from tests.fibers import simulation as sim
from tests.support import data, fslgrad, peer

RADIUS, VOXEL, SIDE = 50, 2.0, 53
#: How far outside a bundle's tube, in mm, a streamline may end at its end.
REACH = 3


class Bundle(NamedTuple):
    points: np.ndarray
    tangents: np.ndarray
    radius: float


class Score(NamedTuple):
    found: int  # of the 27 bundles
    false: int  # the other pairs of ends that streamlines join
    right: float  # the shares of the streamlines that join a bundle's ends, and other ends
    wrong: float


@functools.cache
def geometry():
    """A centre line is a cubic curve through its control points, and meets the sphere at right angles."""
    given, bundles = json.loads(data("isbi2013-geometry/isbi_challenge_2013.txt").read_text()), []
    for fiber in given["fiber_geometries"].values():
        knots = np.reshape(fiber["control_points"], (-1, 3))
        chords = np.diff(knots, axis=0)
        within = {"incoming": chords[:-1], "outgoing": chords[1:], "symmetric": chords[:-1] + chords[1:]}
        slopes = np.vstack([-knots[0], within[fiber["tangents"]], knots[-1]])
        arc = np.r_[0, np.linalg.norm(chords, axis=1).cumsum()]
        curve = interpolate.CubicHermiteSpline(arc, knots, slopes / np.linalg.norm(slopes, axis=1)[:, None])
        along = np.linspace(0, arc[-1], 400)
        tangents = curve(along, 1) / np.linalg.norm(curve(along, 1), axis=1)[:, None]
        bundles.append(Bundle(curve(along), tangents, fiber["radius"]))
    return bundles, list(given["isotropic_regions"].values())


@functools.cache
def scan(b=3000, count=64, snr=30):
    """With 8 samples a voxel. Its mask is the voxels of which a quarter or more is fibre."""
    (bundles, fluid), (bvals, bvecs) = geometry(), sim.table(b, count, 4)
    axis = (np.arange(2 * SIDE) - SIDE + 0.5) * VOXEL / 2
    points = np.stack(np.meshgrid(axis, axis, axis, indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    voxel = np.arange(SIDE**3).reshape((SIDE,) * 3).repeat(2, 0).repeat(2, 1).repeat(2, 2).ravel()
    inside = np.linalg.norm(points, axis=1) < RADIUS
    points, voxel = points[inside], voxel[inside]
    hits = []
    for bundle in bundles:
        distance, nearest = spatial.KDTree(bundle.points).query(points, distance_upper_bound=bundle.radius)
        within = np.flatnonzero(np.isfinite(distance))
        hits.append((within, bundle.tangents[nearest[within]]))
    overlap = np.bincount(np.concatenate([within for within, _ in hits]), minlength=len(points))
    signal = np.zeros((SIDE**3, len(bvals)))
    for within, tangents in hits:
        np.add.at(
            signal, voxel[within], sim.signal_of(tangents[:, None], bvals, bvecs) / overlap[within, None]
        )
    wet = np.any([np.linalg.norm(points - f["center"], axis=1) < f["radius"] for f in fluid], axis=0)
    for region, diffusivity in ((wet, 3e-3), (~wet, 0.8e-3)):
        signal += np.bincount(voxel[region & (overlap == 0)], minlength=SIDE**3)[:, None] * np.exp(
            -bvals * diffusivity
        )
    affine = np.diag([VOXEL] * 3 + [1])
    affine[:3, 3] = -(SIDE - 1) / 2 * VOXEL
    ds = sim.as_scan(signal.reshape(SIDE, SIDE, SIDE, -1) / 8, bvals, bvecs, snr, affine)
    white = np.bincount(voxel[overlap > 0], minlength=SIDE**3).reshape((SIDE,) * 3) >= 2
    return ds.assign(mask=ds["mask"].copy(data=white))


def by_mrtrix(folder, *algorithms):
    """The streamlines of each, with its defaults and a seed in every voxel of the mask."""
    image, mask, fod, response = (folder / name for name in ("dwi.nii", "mask.nii.gz", "fod.mif", "r.txt"))
    dtxr.save_dwi(scan(), image)
    scan()[["mask"]].dti.export(folder, convention="mrtrix", prefix="")
    given = [*fslgrad(image), "-mask", mask]
    peer("dwi2response", "tournier", image, response, *given, "-max_iters", 3, "-scratch", folder)
    peer("dwi2fod", "csd", image, response, fod, *given)
    for name in algorithms:
        seeding = ["-seed_grid_per_voxel", mask, 1, "-mask", mask, "-minlength", 10]
        peer("tckgen", fod, folder / f"{name}.tck", "-algorithm", name, *seeding)
    return {name: dtxr.open_tracts(folder / f"{name}.tck").streamlines for name in algorithms}


def score(streamlines):
    bundles, _ = geometry()
    ends = np.array([bundle.points[[0, -1]] for bundle in bundles]).reshape(-1, 3)
    tips = np.array([line[[0, -1]] for line in streamlines])
    beyond = np.linalg.norm(tips[:, :, None] - ends, axis=-1) - np.repeat([b.radius for b in bundles], 2)
    near = beyond < REACH
    own = (near[:, 0, ::2] & near[:, 1, 1::2]) | (near[:, 0, 1::2] & near[:, 1, ::2])
    pairs = np.sort(beyond.argmin(axis=-1), axis=1)
    wrong = near.any(axis=-1).all(axis=-1) & ~own.any(axis=1) & ~(near[:, 0] & near[:, 1]).any(axis=1)
    return Score(
        int(own.any(axis=0).sum()), len(np.unique(pairs[wrong], axis=0)), own.any(axis=1).mean(), wrong.mean()
    )
