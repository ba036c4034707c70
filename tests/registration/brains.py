"""Real scans in known poses and shapes, moved by SciPy or by their headers."""

import functools

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

import dtxr
from dtxr.model.grid import Grid
from tests.support import angle, data, field, matrices, principal, scan, world_points

#: Five people, from five sites.
PEOPLE = ["philips-3mm/dwi", "philips-2mm/dwi", "reverse-pe-philips/dwi", "siemens-scanner-maps/dwi"]
PEOPLE += ["canon-wrong-table/good_ax_PA"]


@functools.cache
def maps_of(name):
    return scan(name).dti.fit().dti.shape_measures("fa")[["tensor", "s0", "fa", "mask"]]


@functools.cache
def sri24():
    return dtxr.open_image(data("template-sri24/fa_x1000.nii.gz")).compute()


def brain_points(maps, least_fa=0):
    return world_points(maps)[maps.dti.shape_measures("fa").fa.values >= least_fa]


def gaps(found, truth):
    return np.linalg.norm(found - truth, axis=-1)


def placed(maps, matrix):
    """The same voxels under a header that the rigid *matrix* has moved."""
    turn = matrix[:3, :3]
    grid = Grid.from_source(maps.s0.shape[::-1], matrix @ maps.dti.affine)
    tensors = grid.from_source_order((turn @ matrices(maps.tensor) @ turn.T).transpose(2, 1, 0, 3, 4))
    moved = field(tensors.transpose(2, 3, 4, 0, 1), affine=grid.affine)
    moved["s0"] = ("z", "y", "x"), grid.from_source_order(maps.s0.values.T)
    return moved.assign(mask=moved.s0.notnull())


def pulled(maps, back, like):
    """The voxel of *like* at p shows the tensor at back(p), with its first two axes carried along."""
    points = world_points(like)
    index = apply_affine(np.linalg.inv(maps.dti.affine), back(points))[..., ::-1].transpose(3, 0, 1, 2)
    share, *parts = (
        ndimage.map_coordinates(np.nan_to_num(part), index, order=1)
        for part in (maps.tensor[0].notnull().astype(float), *maps.tensor.values)
    )
    inside = share > 0.5
    six = np.array(parts)[:, inside].T / share[inside, None]
    values, vectors = np.linalg.eigh(six[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])
    slopes = np.stack(
        [(back(points[inside] + 0.01 * e) - back(points[inside])) / 0.01 for e in np.eye(3)], -1
    )
    axes = np.linalg.qr(np.linalg.solve(slopes, vectors[..., ::-1]))[0]
    tensors = np.full((*share.shape, 3, 3), np.nan)
    tensors[inside] = axes * values[:, None, ::-1] @ axes.swapaxes(1, 2)
    return field(tensors, affine=like.dti.affine)


def agreement(warped, target):
    """The median angle where both FA > 0.4, and the correlation of FA in the brain that both have."""
    ours, theirs = warped.fa.values, target.fa.values
    white, both = (ours > 0.4) & (theirs > 0.4), np.isfinite(ours + theirs)
    degrees = np.median(angle(principal(warped)[white], principal(target)[white]))
    return degrees, np.corrcoef(ours[both], theirs[both])[0, 1]
