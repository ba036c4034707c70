"""Scans that moved in a known way. Only SciPy moves them, so they share no sign with the correction."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import dtxr
from dtxr.model.phase import PhaseEncoding
from tests.support import oblique, world_points


def table(*shells, count=12, b0s=1):
    bvals = np.r_[np.zeros(b0s), np.repeat(shells, count)]
    return {"bvals": bvals, "bvecs": np.vstack([np.zeros((b0s, 3)), *[dtxr.directions(count)] * len(shells)])}


def head(*shells, count=12, b0s=1, snr=40, axes=None, size=4.0):
    """The phantom on coarse voxels. The columns of *axes* are the unit steps of the file's i, j and k."""
    axes = np.eye(3) if axes is None else np.asarray(axes, float)
    shape = np.ceil(np.linalg.norm(axes.T * [160, 184, 136], axis=1) / size).astype(int)
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes * size, -size * axes @ (shape - 1) / 2
    options = table(*shells or [1000], count=count, b0s=b0s)
    return (
        dtxr.phantom(snr=snr, shape=shape, affine=affine, **options)
        .drop_vars(["true_tensor", "labels"])
        .compute()
    )


GRIDS = {
    "oblique": oblique((1, 1, 1))[:3, :3],
    "oblique, mirrored": oblique((1, 1, 1), flip=True)[:3, :3],
    "sagittal": np.array([[0, 0, 1], [-1, 0, 0], [0, 1, 0]]),
    "sagittal, mirrored": np.array([[0, 0, -1], [-1, 0, 0], [0, 1, 0]]),
}


def brain_points(ds):
    """(n, 3) in the world."""
    return world_points(ds)[(ds if "mask" in ds else ds.dti.auto_mask()).mask.values]


def matrices_of(motion, centre):
    """Where the head's points went, by rows of shifts in mm and turns in degrees about *centre*."""
    motion = np.asarray(motion, float)
    matrices = np.tile(np.eye(4), (len(motion), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(motion[:, 3:], degrees=True).as_matrix()
    matrices[:, :3, 3] = centre + motion[:, :3] - matrices[:, :3, :3] @ centre
    return matrices


def random_motion(count, shift, turn, seed=0):
    """Up to these along each axis. The first volume stays."""
    motion = np.random.default_rng(seed).uniform(-1, 1, (count, 6)) * np.repeat([shift, turn], 3)
    motion[0] = 0
    return motion


def moved(ds, matrices):
    """Each volume's tissue taken to ``matrix @ point``. A stretch dims it."""
    to_world = ds.dti.affine[:, [2, 1, 0, 3]]
    volumes = [
        ndimage.affine_transform(volume, np.linalg.solve(matrix @ to_world, to_world), mode="nearest").clip(0)
        / np.linalg.det(matrix)
        for volume, matrix in zip(ds.dwi.values.astype(np.float32), matrices, strict=True)
    ]
    return ds.assign(dwi=ds.dwi.copy(data=np.array(volumes, np.float32)))


def with_motion(ds, matrices):
    """The signal is that of the old directions in the head, so the scanner must have applied turned ones."""
    turned = np.einsum("vij,vj->vi", matrices[:, :3, :3], ds.bvec.values)
    return moved(ds, matrices).assign_coords(bvec=ds.bvec.copy(data=turned))


def eddy_matrices(ds, axis, seed=0):
    """Shears, stretches and shifts along *axis* that follow the gradient: about 4% and 1 mm at b=1000."""
    weights = np.random.default_rng(seed).normal(size=(3, 4)) * [0.008, 0.008, 0.008, 0.8]
    weights[:, :3] += 0.04 * np.eye(3)
    rows = ds.bvec.values * np.sqrt(ds.bval.values / 1000)[:, None] @ weights
    return np.eye(4) + np.r_[axis, 0][:, None] * rows[:, None]


def distorted(ds, shift, dim="y"):
    """Each voxel's signal carried along *dim* by *shift* (z, y, x) mm, and piled up where it meets."""
    axis = 1 + "zyx".index(dim)
    lines = np.moveaxis(ds.dwi.values, axis, -1)
    steps = np.moveaxis(shift, axis - 1, -1) / float(ds[dim][1] - ds[dim][0])
    faces, out = np.arange(lines.shape[-1] + 1) - 0.5, np.empty(lines.shape, np.float32)
    sums = np.concatenate([np.zeros((*lines.shape[:-1], 1)), lines.cumsum(axis=-1)], axis=-1)
    for line in np.ndindex(steps.shape[:-1]):
        ends = faces + np.interp(faces, faces[1:] - 0.5, steps[line])
        for volume in range(len(lines)):
            out[volume, *line] = np.diff(np.interp(faces, ends, sums[volume, *line]))
    return ds.assign(dwi=ds.dwi.copy(data=np.moveaxis(out, -1, axis)))


def gaps(ours, theirs, points):
    """For each volume, the mean distance between where two matrices take the points."""
    difference = (ours - theirs)[:, :3]
    return np.linalg.norm(points[::7] @ difference[:, :, :3].mT + difference[:, None, :, 3], axis=2).mean(
        axis=1
    )


def error(ds, truth, where):
    """The root mean square difference of the signals."""
    return float(np.sqrt(np.mean((ds.dwi.values[:, where] - truth.dwi.values[:, where]).astype(float) ** 2)))


def encoded(ds, step, readout_time=0.05):
    """With a phase encoding: the world *step* of one voxel along it."""
    count = ds.sizes["volume"]
    phase = PhaseEncoding(
        np.tile(step, (count, 1)).astype(float), np.ones(count, bool), np.full(count, readout_time)
    )
    return ds.assign_coords(phase.coords())
