"""Image formats. A format is a function from a path to a `Header`, and a row in `READERS`."""

from dtxr.io.files import PathLike, ending_of, existing_file, reading
from dtxr.io.formats import mgh, mif, nifti, nrrd
from dtxr.io.formats.header import Header
from dtxr.model.errors import FileError

READERS = {
    ".nii": nifti.read,
    ".nii.gz": nifti.read,
    ".hdr": nifti.read,
    ".nrrd": nrrd.read,
    ".nhdr": nrrd.read,
    ".mif": mif.read,
    ".mif.gz": mif.read,
    ".mih": mif.read,
    ".mgh": mgh.read,
    ".mgh.gz": mgh.read,
    ".mgz": mgh.read,
}


def is_image(path: PathLike) -> bool:
    return ending_of(path, READERS) is not None


def stem_of(name: str) -> str:
    """A file's name without its image ending."""
    return name[: len(name) - len(ending_of(name, READERS) or "")]


def read_header(path: PathLike) -> Header:
    file = existing_file(path)
    ending = ending_of(file, READERS)
    if ending is None:
        raise FileError(
            f"{file} is not an image that dtxr reads: {', '.join(READERS)}. "
            "For DICOM, pass the series' folder to dtxr.open_dwi()."
        )
    with reading(file, f"a {ending} image"):
        return READERS[ending](file)
