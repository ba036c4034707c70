"""Where the points of a .trk file lie.

They are millimetres from the corner of an image whose axes point as ``voxel_order`` says. The matrix
``vox_to_ras``, if there is one, takes that image's voxel centres to the world.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import affines, orientations
from nibabel.streamlines import Field

from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, GridError, warn
from dtxr.model.grid import Grid, checked_affine

#: By how much of themselves two voxel sizes may differ and still be the same.
_ROUNDING = 0.01


def placed(path: Path, header: Any, stored: Array, like: Grid | None) -> tuple[Array, Grid | None]:
    """The world points, and the grid if the header has one."""
    shape, sizes = header[Field.DIMENSIONS].astype(int), header[Field.VOXEL_SIZES].astype(float)
    if not (np.isfinite(sizes).all() and sizes.all()):
        raise FileError(f"{path} has a voxel size of {_by(sizes)} mm, so its points cannot be placed.")
    to_index = affines.from_matvec(np.diag(1 / sizes), np.full(3, -0.5))
    order = _voxel_order(path, header)
    if header["version"] == 1 or header[Field.VOXEL_TO_RASMM][3, 3] == 0:
        matrix = _unrecorded(path, order, shape, np.abs(sizes), like)
    else:
        matrix = checked_affine(header[Field.VOXEL_TO_RASMM], f"The affine of {path}")
        _check_sizes(path, np.abs(sizes), matrix)
        turn, shape = _turn(
            path, order, matrix, shape, _applied(to_index, stored[:: 1 + len(stored) // 10**5])
        )
        to_index = turn @ to_index
    return _applied(matrix @ to_index, stored), Grid.from_source(shape, matrix) if shape.min() > 0 else None


def _voxel_order(path: Path, header: Any) -> str:
    order: str = header[Field.VOXEL_ORDER].item()[:3].decode("latin1").strip("\0 ").upper()
    if not order:
        warn(f"{path} has no voxel_order. It is taken to be LPS, which is TrackVis's default.")
        return "LPS"
    if sorted("LRPAIS".find(code) // 2 for code in order) != [0, 1, 2]:
        raise FileError(
            f"{path} has the voxel_order {order!r}, which does not name three axes as 'LPS' does."
        )
    return order


def _unrecorded(path: Path, order: str, shape: Array, sizes: Array, like: Grid | None) -> Array:
    """A matrix for the file's own axes: that of *like*, or else one that is right but for tilt and origin."""
    if like is None:
        warn(
            f"{path} has no vox_to_ras, so its lengths are right but its place in the world is unknown. "
            "Open it with like=, the image that it was traced on."
        )
        ornt = orientations.axcodes2ornt(order)
        to_ras = np.linalg.inv(orientations.inv_ornt_aff(ornt, shape.clip(1)))
        return np.asarray(np.diag([*sizes[np.argsort(ornt[:, 0])], 1]) @ to_ras)
    stored_so = replace(like, source_axes=order)
    axes = ["xyz".index(dim) for dim in stored_so.source_dims]
    same_size = np.allclose(like.spacing[axes], sizes, rtol=_ROUNDING, atol=0)
    if not same_size or (np.array(like.shape[::-1])[axes] != shape).any():
        raise GridError(
            f"{path} has no vox_to_ras, and was traced on {_by(shape)} voxels of {_by(sizes)} mm, stored as "
            f"{order}. like= has {like.describe()}. Pass the whole image that it was traced on."
        )
    return stored_so.source_affine


def _check_sizes(path: Path, sizes: Array, matrix: Array) -> None:
    spacing = affines.voxel_sizes(matrix)
    if not np.allclose(np.sort(sizes), np.sort(spacing), rtol=_ROUNDING, atol=0):
        warn(
            f"{path} has voxels of {_by(sizes)} mm, but of {_by(spacing)} mm by its vox_to_ras. The points "
            "follow vox_to_ras, as in nibabel. Check them against an image."
        )


def _turn(path: Path, order: str, matrix: Array, shape: Array, index: Array) -> tuple[Array, Array]:
    """From the file's indices to those that *matrix* takes, and the image's shape in those.

    nibabel applies the inverse, which is the same as long as no axes change places. Since it also writes
    so, the reading wins that leaves more of the points *index* inside the image.
    """
    codes = "".join(orientations.aff2axcodes(matrix))
    if codes == order:
        return np.eye(4), shape
    differ = f"{path} has the voxel_order {order}, but the axes of its vox_to_ras are {codes}"
    if shape.min() < 1:
        raise FileError(f"{differ}, and it lacks the dimensions that are needed to turn one into the other.")
    ornt = orientations.ornt_transform(orientations.axcodes2ornt(order), orientations.axcodes2ornt(codes))
    back = orientations.inv_ornt_aff(ornt, shape)
    if (ornt[:, 0] == range(3)).all():
        return back, shape

    def inside(index: Array) -> int:
        return int(((index >= -0.5) & (index <= shape - 0.5)).all(axis=1).sum())

    if inside(index) > inside(_applied(back, index)):
        warn(f"{differ}. It is read as its voxel_order says, which leaves more points inside the image.")
        return np.linalg.inv(back), shape[np.argsort(ornt[:, 0])]
    warn(f"{differ}, which programs read differently. It is read as nibabel does. Check it against an image.")
    return back, shape


def _applied(affine: Array, points: Array) -> Array:
    """In float64, but a piece at a time."""
    out = np.empty(points.shape, np.float32)
    for start in range(0, len(points), 2**18):
        piece = slice(start, start + 2**18)
        out[piece] = np.einsum("ij,nj->ni", affine[:3, :3], points[piece].astype(float)) + affine[:3, 3]
    return out


def _by(values: Array) -> str:
    return "×".join(f"{value:.5g}" for value in values)
