"""One scan of a cohort, and what its group in a store is called."""

import contextlib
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
from dtxr.io.files import as_path
from dtxr.io.formats import is_image
from dtxr.io.formats.header import chunk_sizes
from dtxr.io.images import with_mask
from dtxr.io.partners import Partners, partners_of
from dtxr.io.sheets import key_of
from dtxr.io.sidecars import beside
from dtxr.io.store.maps import read_dataset
from dtxr.io.store.node import Node
from dtxr.model.errors import CohortError, DatasetError, warn
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE
from dtxr.recipe.fields import TABLES, fields_of, is_blank

#: The columns that are arguments of `open_dwi`.
FILES = (*TABLES, "mask")
#: The columns that name what corrects a scan's distortion.
PARTNERS = Partners._fields
#: How what stands for the path of a DICOM folder begins.
DICOM = "DICOM "
#: Stored maps are cut into slabs as a scan of this many volumes is.
_MAPS = 32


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
    def reverse(self) -> Path | None:
        """The series with the opposite phase encoding: from a manifest's column, or else as BIDS says."""
        return self._partners().reverse

    @property
    def fieldmap(self) -> Path | None:
        """The field map: from a manifest's column, or else as BIDS says."""
        return self._partners().fieldmap

    @property
    def fields(self) -> dict[str, str]:
        """What a recipe's file names may refer to."""
        with contextlib.suppress(CohortError):  # the column is about something else
            return self._listed_fields() | self._partner_fields()
        return self._listed_fields()

    def _partner_fields(self) -> dict[str, str]:
        return {kind: str(file) for kind, file in self._partners()._asdict().items() if file}

    def _partners(self) -> Partners:
        """Sidecars are read only now, so that a large study is listed without them."""
        titles = dict.keys(self.info) if isinstance(self.info, dict) else self.info  # unseen by a `Row`
        titled = {partner_column(title): title for title in titles}
        cells = {kind: self.info.get(titled.get(kind, kind)) for kind in PARTNERS}
        if not any(cells.values()):
            return partners_of(image) if (image := self._image()) else Partners()
        named = {kind: str(cell) for kind, cell in cells.items() if not is_blank(cell)}
        for kind, cell in named.items():
            if not is_image(cell) and not os.path.isdir(cell):  # noqa: PTH112 (never raises)
                raise CohortError(
                    f"The {kind} of {self.name} is {cell!r}, which is no image or DICOM folder. "
                    "Name the file, or leave it out."
                )
        return Partners(**{kind: as_path(cell) for kind, cell in named.items()})

    def _image(self) -> Path | None:
        return as_path(self.path)

    def _listed_fields(self) -> dict[str, str]:
        """Those that are known without reading a file."""
        files = {key: str(file) for key, file in self.files.items()}
        return {**self.info, **files, **fields_of(self.path), "name": self.name}


@dataclass(frozen=True)
class StoredScan(Scan):
    """A result in a store, as the input of the next stage."""

    node: Node = field(default=Node(""), repr=False)
    #: Which result it is, of which scan, by which pipeline.
    upstream: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def open(self, **options: Any) -> xr.Dataset:
        """The stored dataset, in slabs. Of *options*, only ``mask`` and ``chunks`` mean anything for it."""
        if unused := sorted(set(options) - {"mask", "chunks"}):
            warn(f"A stored scan is open already, so {', '.join(unused)} is not applied.")
        ds = read_dataset(self.node).drop_encoding()
        maps = [str(name) for name in ds.data_vars if set(SPACE) <= set(ds[name].dims)]
        if maps and "grid" in ds.coords:
            _, *sizes = chunk_sizes(Grid.of(ds), ds.sizes.get("volume", _MAPS), options.get("chunks"))
            ds = ds.chunk(dict(zip(SPACE, sizes, strict=True)))
        if options.get("mask") is None:
            return ds
        if not {"dwi", "tensor"} & set(maps):
            raise DatasetError("The stored scan has neither dwi nor tensor, so open: mask cannot be applied.")
        return with_mask(ds, options["mask"], "dwi" if "dwi" in ds else "tensor")

    def _image(self) -> Path | None:
        return Path(self.upstream["image"]) if self.upstream["image"] else None

    def _listed_fields(self) -> dict[str, str]:
        """``folder`` and ``stem`` are those of the image that the first stage read."""
        image = self.upstream["image"]
        return {**self.info, **(fields_of(image) if image else {}), "name": self.name}


def partner_column(title: str) -> str | None:
    """Which of `PARTNERS` a column holds, whatever its case and spacing."""
    return key if (key := key_of(str(title)).replace("_", "")) in PARTNERS else None


def is_dicom(scan: Scan) -> bool:
    if isinstance(scan, StoredScan):
        return False
    return not is_image(scan.path) and (Path(scan.path).is_dir() or not Path(scan.path).suffix)


def origin_of(scan: Scan) -> str:
    """The path as a store may record it. A DICOM folder is often named after the patient."""
    if isinstance(scan, StoredScan):
        return str(scan.node)
    if is_dicom(scan):
        return DICOM + hashlib.sha256(os.fsencode(scan.path)).hexdigest()[:16]
    return str(scan.path)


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
