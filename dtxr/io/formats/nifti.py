"""NIfTI-1 and NIfTI-2."""

from pathlib import Path

import nibabel as nib
import numpy as np

from dtxr.io.files import existing_file
from dtxr.io.formats.header import Header, opened
from dtxr.io.voxels import Voxels
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, GridError, warn
from dtxr.model.grid import Grid
from dtxr.version import __version__

_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}
_SYMMETRIC_MATRIX, _VECTOR = 1005, 1007
_CHANNELS = {128: 3, 2304: 4}  # of the datatypes RGB24 and RGBA32


def raw_header(path: Path) -> tuple[nib.Nifti1Header, bool]:
    """And whether the file is compressed."""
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
    if header["magic"].item() not in (b"n+1", b"n+2", b"ni1", b"ni2") or not 1 <= header["dim"][0] <= 7:
        raise FileError(
            f"{path} is corrupt, or is an Analyze image, in which left cannot be told from right: "
            "its header is not that of NIfTI. Convert the scan again."
        )
    return header, zipped


def read(path: Path) -> Header:
    header, zipped = raw_header(path)
    shape = [int(n) or 1 for n in header["dim"][1 : header["dim"][0] + 1]]
    shape += [1] * (4 - len(shape))
    affine = _affine(header, path, shape[:3])
    affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) & 7, 1.0)
    return Header(
        path,
        _voxels(header, path, shape, zipped),
        affine,
        spatial_axes=(1, 2, 3) if int(header["datatype"]) in _CHANNELS else (0, 1, 2),
        codes=(int(header["sform_code"]), int(header["qform_code"])),
        description=header["descrip"].item().decode("latin-1"),
        tensor_convention="ants" if header["intent_code"] == _SYMMETRIC_MATRIX else None,
    )


def _voxels(header: nib.Nifti1Header, path: Path, shape: list[int], zipped: bool) -> Voxels:
    offset = int(header["vox_offset"])
    if header["magic"].item().startswith(b"n+"):
        offset = max(offset, header.single_vox_offset)
    else:
        names = [path.with_suffix(ending) for ending in (".img", ".IMG", ".img.gz")]
        path = existing_file(next(filter(Path.exists, names), names[0]))
        offset, zipped = max(offset, 0), path.suffix == ".gz"
    code, gzip_from = int(header["datatype"]), 0 if zipped else None
    if code in _CHANNELS:  # colours are never scaled
        return Voxels(path, (_CHANNELS[code], *shape), np.dtype(np.uint8), offset, gzip_from)
    if code not in nib.nifti1.data_type_codes.value_set() or not header.get_data_dtype().itemsize:
        raise FileError(
            f"{path} has the datatype {code}, which is no number type. Save it as uint8 or float32."
        )
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if not np.isfinite(slope) or slope == 0:
        slope, intercept = 1.0, 0.0
    intercept = intercept if np.isfinite(intercept) else 0.0
    return Voxels(path, tuple(shape), header.get_data_dtype(), offset, gzip_from, slope, intercept)


def _starts_with(block: bytes, size: int) -> bool:
    return len(block) >= size and block[:4] in (size.to_bytes(4, "little"), size.to_bytes(4, "big"))


def _affine(header: nib.Nifti1Header, path: Path, shape: list[int]) -> Array:
    if header["sform_code"] <= 0:
        if header["qform_code"] <= 0:
            raise GridError(
                f"{path} has neither an sform nor a qform, so left cannot be told from right. "
                "Convert it again, or pass its voxels with an affine of your own to dtxr.from_arrays()."
            )
        _check_qform(header, path, shape)
        return _qform(header)
    sform = np.array(header.get_sform())
    if header["qform_code"] > 0:
        qform = _qform(header)
        corners = np.vstack(
            [np.indices((2, 2, 2)).reshape(3, -1) * (np.array(shape)[:, None] - 1), np.ones(8)]
        )
        apart = np.linalg.norm((sform - qform) @ corners, axis=0).max()
        # A quaternion in float32 loses up to a milliradian near a half turn, which most scans are.
        if not apart <= 2e-3 * np.linalg.norm(sform[:3, :3] @ shape):
            warn(f"{path}: the sform and the qform differ, by up to {apart:.3g} mm. The sform is used.")
    return sform


def _quaternion(header: nib.Nifti1Header) -> Array:
    return np.array([header[f"quatern_{part}"] for part in "bcd"], float)


def _qform(header: nib.Nifti1Header) -> Array:
    """As nifti1_io makes it. nibabel refuses a rounded quaternion, and any qfac but 1 and −1."""
    bcd, sizes = _quaternion(header), np.array(header["pixdim"][1:4], float)
    if not np.isfinite(bcd).all():
        return np.full((4, 4), np.nan)
    rest = 1 - bcd @ bcd
    rotation = nib.quaternions.quat2mat([np.sqrt(rest) if rest >= 1e-7 else 0, *bcd])
    sizes = np.where(np.isfinite(sizes) & (sizes != 0), np.abs(sizes), 1)
    sizes[2] *= -1 if header["pixdim"][0] < 0 else 1
    origin = np.array([header[f"qoffset_{axis}"] for axis in "xyz"], float)
    return np.asarray(nib.affines.from_matvec(rotation * sizes, origin))


def _check_qform(header: nib.Nifti1Header, path: Path, shape: list[int]) -> None:
    sizes, length = header["pixdim"][1:4], np.linalg.norm(_quaternion(header))
    if (sizes < 0).any():
        raise GridError(
            f"{path} has no sform, and its qform has the voxel sizes {sizes.tolist()}. A negative size may "
            "or may not mean a mirrored axis. Convert it again, or pass its voxels with an affine of your "
            "own to dtxr.from_arrays()."
        )
    if any(n > 1 and not 0 < size < np.inf for n, size in zip(shape, sizes, strict=True)):
        warn(f"{path} has the voxel sizes {sizes.tolist()}. Those that are missing are taken to be 1.")
    if 1.01 < length < np.inf:
        warn(f"{path}: the qform's quaternion has the length {length:.3g}, and was scaled to 1.")


def is_sheared(grid: Grid) -> bool:
    return not np.allclose(grid.direction.T @ grid.direction, np.eye(3), rtol=0, atol=1e-3)


def write(
    path: Path, array: Array, grid: Grid, *, symmetric_matrix: bool = False, vector: bool = False
) -> None:
    """Save (…, z, y, x) in the source's own axis order. A matrix or vector goes along the fifth axis."""
    data = grid.to_source(array)
    image = nib.Nifti1Image(
        data[:, :, :, None] if symmetric_matrix or vector else data, None, dtype=data.dtype
    )
    sform, qform = (code if 0 <= code <= 5 else 1 for code in grid.source_codes)
    # A qform cannot hold a shear, and would put the voxels elsewhere.
    image.set_qform(grid.source_affine, 0 if is_sheared(grid) else qform)
    image.set_sform(grid.source_affine, sform or qform)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = f"dtxr {__version__}"
    if symmetric_matrix:
        image.header.set_intent(_SYMMETRIC_MATRIX, (3,))
    if vector:
        image.header.set_intent(_VECTOR)
    nib.save(image, path)
