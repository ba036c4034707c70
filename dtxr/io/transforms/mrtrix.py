"""MRtrix3. Its files take points of the target to the source, in RAS, and its warps hold positions."""

from pathlib import Path

import numpy as np

from dtxr.io.files import ending_of, writing
from dtxr.io.formats import is_image, mif, nifti, read_header
from dtxr.io.formats.header import Header
from dtxr.io.transforms import fields, matrices
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.pointmaps import PointMap
from dtxr.model.errors import FileError, warn
from dtxr.model.grid import Grid
from dtxr.ops.registration.lazy import LazyTransform, Solution

NAME = "mrtrix"

_MIF = (".mif", ".mif.gz", ".mih")
_WRITERS = {".mif": mif.write, ".mif.gz": mif.write, ".nii": nifti.write, ".nii.gz": nifti.write}
_COMMENT = "# MRtrix3 convention: from the template's scanner coordinates to the moving image's"


def read(file: Path, source: Grid | None, target: Grid | None) -> LazyTransform:
    if not is_image(file):
        back = matrices.read_matrix(file, (3, 4))
        return matrices.by_matrix(np.linalg.inv(back), matrices.is_rotation(back), source, target)
    if not ending_of(file, (*_MIF, *fields.NIFTI)):
        raise FileError(f"{file}: MRtrix3's warps are read from {', '.join((*_MIF, *fields.NIFTI))} files.")
    header = read_header(file)
    if sorted(shape := fields.value_shape(header)) == [3, 4]:
        return LazyTransform.of(Solution(_full_warp(header).inverse), "nonlinear", source, target, {})
    if shape != (3,):
        raise FileError(f"{fields.described(header)}, and an MRtrix3 warp has the shape x×y×z×3.")
    positions = fields.read_values(header)[..., :: -1 if header.volumes_reversed else 1]
    return fields.by_field(_checked(positions, header), header, source, target)


def _checked(positions: Array, header: Header) -> Array:
    """With NaN for the zeros that another tool's resampling leaves outside its image."""
    zeros = ~positions.any(axis=-1)
    blanks = zeros.sum() > 1 and not zeros.all()
    if blanks:
        positions[zeros] = np.nan
    if fields.stretches(positions, header.grid).min() < 0.3:
        raise FileError(
            f"{header.path} would shrink the image to almost nothing, so it seems to hold displacements, "
            "not positions. If they are MRtrix3's, convert them with warpconvert displacement2deformation."
        )
    if blanks:
        warn(
            f"{header.path} has the position (0, 0, 0) in {zeros.sum():,} voxels. "
            "They are taken to be unknown, as by warpcorrect."
        )
    return positions


def _full_warp(header: Header) -> PointMap:
    """From image 2 through the midway space to image 1, out of the four fields of ``-nl_warp_full``."""
    keys = mif.read_fields(header.path)[0] if ending_of(header.path, _MIF) else {}
    if not {"linear1", "linear2"} <= set(keys) or header.volumes_reversed:
        raise FileError(
            f"{header.path} has the shape of mrregister's -nl_warp_full, but is not as that wrote it: its "
            "matrices linear1 and linear2 are lost, or its axes reversed. Open the original .mif file."
        )
    first, second = (
        matrices.completed(matrices.numbers_in("\n".join(keys[key]), str(header.path)), str(header.path))
        for key in ("linear1", "linear2")
    )
    values = fields.read_values(header)
    values = values if values.shape[-1] == 4 else values.swapaxes(-1, -2)
    to_midway, from_midway = (fields.through(values[..., n], header).links for n in (3, 0))
    return PointMap((np.linalg.inv(second), *to_midway, *from_midway, first))


def write(lazy: LazyTransform, file: Path) -> None:
    if ending := ending_of(file, _WRITERS):
        grid = lazy.grid_for("save")
        positions = fields.on_voxels(grid, lazy.solution().forward.inverse)
        fields.warn_of_gaps(positions, file, "They are NaN.")
        with writing(file) as partial:
            _WRITERS[ending](partial, np.moveaxis(positions, -1, 0), grid)  # type: ignore[operator]
    elif is_image(file) or ending_of(file, [".h5", ".tfm"]):
        raise FileError(f"{file}: MRtrix3's matrices are saved as .txt, and warps as {', '.join(_WRITERS)}.")
    else:
        back = np.linalg.inv(matrices.matrix_of(lazy, file, "Name a .mif or .nii.gz file."))
        matrices.write_lines(file, [_COMMENT, *map(matrices.spelt, back[:3]), "0 0 0 1"])
