"""What a transform file shows of the tool that wrote it."""

import re
from pathlib import Path

from dtxr.io.files import ending_of
from dtxr.io.formats import is_image, nifti, read_header
from dtxr.io.text import read_text
from dtxr.io.transforms import matlab
from dtxr.io.transforms.fields import NIFTI, value_shape
from dtxr.model.errors import FileError, ParameterError

#: NIfTI's intent codes for FNIRT's and topup's fields and coefficients.
_FSL_INTENTS = (2006, 2007, 2008, 2009, 2016, 2017, 2018)
_TO_ITK = "Convert it to ITK's format with the tool that wrote it."

FNIRT = (
    "dtxr does not read FNIRT's warps. Convert the field with FreeSurfer's mri_warp_convert --infsl … "
    "--outitk … --insrcgeom …, and open the result with convention='itk'."
)
_STARTS = {
    b"\x89HDF": "is an HDF5 file, which dtxr does not read. Split it with ANTs' CompositeTransformUtil "
    "--disassemble, and open the parts; or make one warp of it with antsApplyTransforms -o [warp.nii.gz,1].",
    b"MATLAB ": f"is a MATLAB file of version 5 or later, as SPM writes. ITK's are of version 4. {_TO_ITK}",
}
_OTHER_TEXTS = {
    r"\A\s*MNI Transform File": "is an MNI transform. Convert it with FreeSurfer's lta_convert --outitk.",
    r"^[ \t]*nxforms\s*=": "is a FreeSurfer LTA file. Convert it with lta_convert --outitk.",
    r"^#\s*3d(Allineate|volreg)": f"holds AFNI's matrices. {_TO_ITK}",
    r"^[ \t]*\(Transform\s": f"holds elastix's parameters. {_TO_ITK}",
}
_OWN_TEXTS = {
    r"Insight Transform File|^[ \t]*Transform\s*:\s*\w+_\d": ("itk", "has ITK's header"),
    r"^#.*\(version=|^#\s*command_history:|^# MRtrix3 convention": ("mrtrix", "has MRtrix3's comments"),
}


def check_kind(file: Path, convention: str | None) -> None:
    """Refuse a file that is plainly not of this convention, and any file if none is named."""
    own, sign = _kind(file)
    if convention is None:
        raise ParameterError(
            f"{file} {sign}. Pass convention={own!r}."
            if own
            else f"{file} does not say which tool wrote it, and each means something else by its numbers. "
            "Pass convention='mrtrix', 'flirt' or 'itk'."
        )
    if convention == "flirt" and is_image(file) and own != "itk":
        raise FileError(f"{file} is an image, not a FLIRT matrix. {FNIRT}")
    if own not in (None, convention):
        raise FileError(f"{file} {sign}, so its convention is not {convention!r}. Pass convention={own!r}.")


def _kind(file: Path) -> tuple[str | None, str]:
    """The convention that the file shows, and what shows it. Those that dtxr does not read are refused."""
    if is_image(file):
        return _image_kind(file)
    with file.open("rb") as stream:
        start = stream.read(matlab.HEADER.size)
    for magic, what in _STARTS.items():
        if start.startswith(magic):
            raise FileError(f"{file} {what}")
    if matlab.is_matlab(start):
        return "itk", "is a binary matrix, as ITK and ANTs write"
    text = read_text(file, exact=False)
    for pattern, what in _OTHER_TEXTS.items():
        if re.search(pattern, text, re.MULTILINE):
            raise FileError(f"{file} {what}")
    found = (kind for pattern, kind in _OWN_TEXTS.items() if re.search(pattern, text, re.MULTILINE))
    return next(found, (None, ""))


def _image_kind(file: Path) -> tuple[str | None, str]:
    shape = value_shape(read_header(file))
    if not ending_of(file, NIFTI):
        return None, ""
    header = nifti.raw_header(file)[0]
    if header["intent_code"] in _FSL_INTENTS:
        raise FileError(f"{file} is marked as one of FSL's fields. {FNIRT}")
    if header["intent_name"].item().startswith(b"NREG_"):
        raise FileError(f"{file} is a NiftyReg transform, which dtxr does not read. {_TO_ITK}")
    return (
        ("itk", "is a 5-D field of displacements, as ITK and ANTs write") if shape == (1, 3) else (None, "")
    )
