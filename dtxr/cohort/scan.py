"""One scan of a cohort, and what its group in a store is called."""

import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from dtxr.io.dicom import without_descriptions
from dtxr.io.dwi import open_dwi
from dtxr.io.formats import is_image
from dtxr.io.sidecars import beside
from dtxr.recipe.fields import TABLES, fields_of

#: The columns that are arguments of `open_dwi`.
FILES = (*TABLES, "mask")


@dataclass(frozen=True)
class Scan:
    """One scan of a cohort. Nothing is read until it is opened.

    Attributes
    ----------
    name
        Unique in its cohort.
    path
        The diffusion-weighted image, or a DICOM folder.
    files
        Its ``bval``, ``bvec``, ``grad`` and ``mask``, where the cohort names them.
    info
        All else that is known of it: BIDS entities, participants.tsv, a manifest's other columns.
    """

    name: str
    path: Path
    files: Mapping[str, Path] = field(default_factory=dict)
    info: Mapping[str, str] = field(default_factory=dict)

    def open(self, **options: Any) -> xr.Dataset:
        """The scan as `open_dwi` opens it. *options* go to that, and win over the cohort's own files."""
        own: dict[str, Any] = dict(self.files)
        if is_dicom(self) and self.info.get("series", "n/a") != "n/a":
            own["series"] = self.info["series"]
        if options.get("bvec_frame") and "grad" in own and own["grad"] == beside(self.path).get("grad"):
            del own["grad"]  # found again by open_dwi, which knows when the frame is meant for the .bvec
        if "grad" in options:
            own = {key: file for key, file in own.items() if key not in TABLES}
        if "bval" in options or "bvec" in options:
            own.pop("grad", None)
        return open_dwi(self.path, **(own | options))

    @property
    def fields(self) -> dict[str, str]:
        """What a recipe's file names may refer to."""
        files = {key: str(file) for key, file in self.files.items()}
        return {**self.info, **files, **fields_of(self.path), "name": self.name}


def is_dicom(scan: Scan) -> bool:
    return not is_image(scan.path) and (Path(scan.path).is_dir() or not Path(scan.path).suffix)


def origin_of(scan: Scan) -> str:
    """The path as a store may record it. A DICOM folder is often named after the patient."""
    digest = hashlib.sha256(os.fsencode(scan.path)).hexdigest()[:16]
    return f"DICOM {digest}" if is_dicom(scan) else str(scan.path)


def discreet(message: str, scan: Scan) -> str:
    """A message as a store may record it."""
    if not is_dicom(scan):
        return message
    return without_descriptions(message.replace(str(scan.path), "The scan's path"))


def group_of(name: str) -> str:
    """A name that is one harmless folder on any system. Ordinary names stay as they are."""

    def escaped(character: str) -> str:
        return "".join(f"%{byte:02X}" for byte in character.encode("utf-8", "surrogatepass"))

    unsafe = r'[%/\\:*?"<>|\[\]#]|^[. ]|^_(?=_)|[. ]$|(?<=^zarr)\.(?=json$)'
    group = re.sub(unsafe, lambda match: escaped(match[0]), name, flags=re.IGNORECASE)
    group = "".join(c if c.isprintable() else escaped(c) for c in group)
    if len(group.encode()) > 200:
        digest = hashlib.sha256(group.encode()).hexdigest()[:16]
        group = f"{group.encode()[:180].decode(errors='ignore')}-{digest}"
    return group
