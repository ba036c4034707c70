"""FSL's FLIRT. Its matrices take the source to the target, each in its own file's scaled voxels."""

from pathlib import Path

import numpy as np

from dtxr.io.files import PathLike, as_path, ending_of
from dtxr.io.formats import is_image, nifti
from dtxr.io.transforms import fields, matrices
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, GridError, ParameterError
from dtxr.model.grid import Grid
from dtxr.ops.registration.lazy import LazyTransform

NAME = "flirt"

#: How far from perpendicular the rounding of a header leaves its axes.
_HEADER_ROUNDING = 1e-4
_NO_WARPS = "Save a warp with convention='itk' or 'mrtrix'; dtxr does not write FNIRT's."


def _to_world(grid: Grid) -> Array:
    """From index times voxel size. The first index runs backwards if the determinant is positive."""
    affine = grid.source_affine
    to_index = np.diag([*1 / np.linalg.norm(affine[:3, :3], axis=0), 1])
    if np.linalg.det(affine) > 0:
        to_index[0, 0] *= -1
        to_index[0, 3] = grid.shape["zyx".index(grid.source_dims[0])] - 1
    return np.asarray(affine @ to_index)


def check_voxel_sizes(image: PathLike, grid: Grid) -> None:
    """FSL scales voxels by a header's pixdim, and a grid knows only the affine."""
    if ending_of(image, (*fields.NIFTI, ".hdr")):
        stated = np.abs(nifti.raw_header(as_path(image))[0]["pixdim"][1:4]).astype(float)
        sizes = np.linalg.norm(grid.source_affine[:3, :3], axis=0)
        if not np.allclose(stated, sizes, rtol=1e-3):
            raise GridError(
                f"{image} states the voxel sizes {stated.round(4).tolist()}, but its affine has "
                f"{sizes.round(4).tolist()}, so FLIRT's millimetres are not the world's. "
                "Correct the header, and run FLIRT again."
            )


def read(file: Path, source: Grid | None, target: Grid | None) -> LazyTransform:
    matrix = matrices.read_matrix(file, (4,))
    if source is None or target is None:
        raise ParameterError(
            f"{file}: a FLIRT matrix has no meaning without both images. "
            "Pass flirt's -in as source=, and its -ref as target=."
        )
    forward = _to_world(target) @ matrix @ np.linalg.inv(_to_world(source))
    is_rigid = matrices.is_rotation(forward, matrices.SINGLE) or (
        matrices.is_rotation(matrix)
        and matrices.is_rotation(forward, 2 * matrices.precision_of(matrix) + _HEADER_ROUNDING)
    )
    return matrices.by_matrix(forward, is_rigid, source, target)


def write(lazy: LazyTransform, file: Path) -> None:
    if is_image(file) or ending_of(file, [".h5", ".tfm"]):
        raise FileError(f"{file}: FLIRT's matrices are saved as .mat or .txt. {_NO_WARPS}")
    if lazy.source is None or lazy.target is None:
        raise GridError(
            "A FLIRT matrix depends on both images' grids, and this transform lacks one. "
            "Pass the images to open_transform(), as source= and target=."
        )
    matrix = np.linalg.inv(_to_world(lazy.target)) @ matrices.matrix_of(lazy, file, _NO_WARPS)
    matrices.write_lines(file, [*map(matrices.spelt, (matrix @ _to_world(lazy.source))[:3]), "0 0 0 1"])
