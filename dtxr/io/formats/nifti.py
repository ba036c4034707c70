"""NIfTI-1 and NIfTI-2."""

from pathlib import Path

import nibabel as nib
import numpy as np

from dtxr.io.formats.header import Header, opened
from dtxr.io.voxels import Voxels
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, GridError, warn
from dtxr.model.grid import Grid
from dtxr.version import __version__

_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}
_SYMMETRIC_MATRIX = 1005


def read(path: Path) -> Header:
    file, zipped = opened(path)
    with file:
        block = file.read(540)
    kind = next((k for k in (nib.Nifti1Header, nib.Nifti2Header) if _starts_with(block, k.sizeof_hdr)), None)
    if kind is None:
        raise FileError(
            f"{path} is not a NIfTI file, or is truncated: it does not start with a NIfTI header."
        )
    endianness = "<" if int.from_bytes(block[:4], "little") == kind.sizeof_hdr else ">"
    header = kind(block[: kind.sizeof_hdr], endianness, check=False)
    if header["magic"].item() not in (b"n+1", b"n+2") or not 1 <= header["dim"][0] <= 7:
        raise FileError(
            f"{path} is corrupt, or is half of an .hdr/.img pair: its header is not that of a .nii file."
        )
    shape = [int(n) for n in header["dim"][1 : header["dim"][0] + 1]]
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    scaled = np.isfinite(slope) and slope != 0
    voxels = Voxels(
        path,
        (*shape, *[1] * (4 - len(shape))),
        header.get_data_dtype(),
        offset=max(int(header["vox_offset"]), kind.single_vox_offset),
        gzip_from=0 if zipped else None,
        slope=slope if scaled else 1.0,
        intercept=intercept if scaled and np.isfinite(intercept) else 0.0,
    )
    affine = _affine(header, path, voxels.shape[:3])
    affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) & 7, 1.0)
    codes = int(header["sform_code"]), int(header["qform_code"])
    convention = "ants" if header["intent_code"] == _SYMMETRIC_MATRIX else None
    description = header["descrip"].item().decode("latin-1")
    return Header(path, voxels, affine, codes=codes, description=description, tensor_convention=convention)


def _starts_with(block: bytes, size: int) -> bool:
    return len(block) >= size and block[:4] in (size.to_bytes(4, "little"), size.to_bytes(4, "big"))


def _affine(header: nib.Nifti1Header, path: Path, shape: tuple[int, ...]) -> Array:
    if header["pixdim"][0] not in (-1, 1):
        header["pixdim"][0] = 1
    if header["sform_code"] <= 0:
        if header["qform_code"] <= 0:
            raise GridError(
                f"{path} has neither an sform nor a qform, so left cannot be told from right. "
                "Convert it again, or pass its voxels with an affine of your own to dtxr.from_arrays()."
            )
        return np.array(header.get_qform())
    sform = np.array(header.get_sform())
    if header["qform_code"] > 0:
        try:
            qform = header.get_qform()
        except (ValueError, nib.spatialimages.HeaderDataError):
            qform = np.full((4, 4), np.nan)
        corners = np.vstack(
            [np.indices((2, 2, 2)).reshape(3, -1) * (np.array(shape)[:, None] - 1), np.ones(8)]
        )
        apart = np.linalg.norm((sform - qform) @ corners, axis=0).max()
        # A quaternion in float32 loses up to a milliradian near a half turn, which most scans are.
        if not apart <= 2e-3 * np.linalg.norm(sform[:3, :3] @ shape):
            warn(f"{path}: the sform and the qform differ, by up to {apart:.3g} mm. The sform is used.")
    return sform


def write(path: Path, array: Array, grid: Grid, *, symmetric_matrix: bool = False) -> None:
    """Save (…, z, y, x) in the source's own axis order."""
    data = grid.to_source(array)
    image = nib.Nifti1Image(data[:, :, :, None] if symmetric_matrix else data, None, dtype=data.dtype)
    sform, qform = (code if 0 <= code <= 5 else 1 for code in grid.source_codes)
    # A qform cannot hold a shear, and would put the voxels elsewhere.
    sheared = not np.allclose(grid.direction.T @ grid.direction, np.eye(3), rtol=0, atol=1e-3)
    image.set_qform(grid.source_affine, 0 if sheared else qform)
    image.set_sform(grid.source_affine, sform or qform)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = f"dtxr {__version__}"
    if symmetric_matrix:
        image.header.set_intent(_SYMMETRIC_MATRIX, (3,))
    nib.save(image, path)
