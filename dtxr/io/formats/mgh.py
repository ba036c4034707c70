"""FreeSurfer's images: .mgh, and .mgz, which is the same in gzip."""

from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.freesurfer import mghformat

from dtxr.io.formats.header import Header, opened
from dtxr.io.voxels import Voxels
from dtxr.model.errors import FileError, GridError

_TYPES = {0: "u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}


def read(path: Path) -> Header:
    file, zipped = opened(path)
    with file:
        block = file.read(mghformat.DATA_OFFSET)
    # The version is in the low byte. FreeSurfer keeps an intent, such as "labels", in those above it.
    if len(block) < mghformat.DATA_OFFSET or block[3] != 1:
        raise FileError(f"{path} is not a FreeSurfer image, or is truncated: it has no header of version 1.")
    header = np.frombuffer(block, mghformat.header_dtype, 1)[0]
    if (code := int(header["type"])) not in _TYPES:
        raise FileError(f"{path} has the type {code}. Save it as uchar, short, int or float.")
    if header["goodRASFlag"] <= 0:
        raise GridError(
            f"{path} does not say how it lies in the body, so left cannot be told from right. "
            "Convert it again from an image that does."
        )
    shape = tuple(header["dims"].tolist())
    axes = header["Mdc"].T.astype(float) * header["delta"]
    return Header(
        path,
        Voxels(path, shape, np.dtype(_TYPES[code]), mghformat.DATA_OFFSET, 0 if zipped else None),
        nib.affines.from_matvec(axes, header["Pxyz_c"] - axes @ shape[:3] / 2),  # scanner RAS, not tkRAS
    )
