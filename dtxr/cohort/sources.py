"""A cohort from paths, a pattern or a manifest."""

import glob
import os
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dtxr.cohort.bids import bids_images, open_bids
from dtxr.cohort.collection import Cohort
from dtxr.cohort.naming import ADVICE, names_of
from dtxr.cohort.scan import FILES, Scan, partner_column
from dtxr.cohort.stored import stored_scans
from dtxr.io.dicom import holds_dicom
from dtxr.io.files import PathLike, as_path, ending_of
from dtxr.io.formats import is_image
from dtxr.io.sheets import key_of, read_sheet
from dtxr.io.store.node import LEDGER, METADATA, Node
from dtxr.model.errors import CohortError, warn
from dtxr.model.progress import shown
from dtxr.recipe.fields import is_blank

_IMAGE_COLUMNS = ("dwi", "path", "file", "image", "filename", "dwi_path", "dwi_file", "dicom")
#: Beside other images these are atlases and the like, so a pattern takes them only if it matches no other.
_SELDOM_SCANS = (".hdr", ".mgh", ".mgh.gz", ".mgz")
_NAME_COLUMNS = ("name", "scan", "scan_id", "id")
_SUBJECT_COLUMNS = ("participant_id", "subject", "subject_id", "participant")


@shown
def open_cohort(
    source: PathLike | Iterable[PathLike], *, storage_options: Mapping[str, Any] | None = None
) -> Cohort:
    """List the scans of a study. No image is read.

    Parameters
    ----------
    source
        A list of images; a pattern such as ``"study/*/dwi.nii.gz"``; a BIDS folder; a CSV or TSV manifest;
        or a cohort's store, whose finished results are then the scans. A manifest has a column ``dwi`` and
        may have ``name``, ``bval``, ``bvec``, ``grad``, ``mask``, ``reverse``, ``fieldmap`` and any others;
        its paths start at its own folder. Without names, a scan is called after its file; or, if that has a
        name such as ``dwi``, after its folders. A DICOM folder may stand wherever an image does, and a
        manifest's column ``series`` picks from it.
    storage_options
        For a store behind fsspec, such as credentials.
    """
    if not isinstance(source, str | os.PathLike):
        return _from_paths([as_path(path) for path in source])
    path = as_path(source)
    if "://" in os.fspath(source) or is_store(path):
        stored, everyone = stored_scans(Node.at(source, None, storage_options))
        return Cohort(stored)._among(tuple(everyone))
    if path.is_dir():
        return _from_paths([path]) if is_dicom_scan(path) else open_bids(path)
    if path.exists():
        return _from_paths([path]) if is_image(path) else _from_manifest(path)
    pattern = os.path.expanduser(source)  # noqa: PTH111
    found = glob.glob(pattern, recursive=True)  # noqa: PTH207 (may be absolute)
    matches = sorted(map(as_path, found))
    images = list(filter(is_image, matches))
    usual = [image for image in images if not ending_of(image, _SELDOM_SCANS)]
    if not (scans := usual or images or _dicom_folders(matches)):
        raise CohortError(
            f"{os.fspath(source)} is no file or folder, and as a pattern it matches no image or DICOM folder."
        )
    return _from_paths(scans, pattern)


def is_store(folder: Path) -> bool:
    return any(os.path.exists(folder / name) for name in (METADATA, LEDGER))  # noqa: PTH110 (never raises)


def is_dicom_scan(folder: Path) -> bool:
    """Whether a folder is one scan, rather than a BIDS study, which may keep its DICOM files too."""
    return folder.is_dir() and next(bids_images(folder), None) is None and holds_dicom(folder)


def _dicom_folders(matches: list[Path]) -> list[Path]:
    found = {folder: holds_dicom(folder) for folder in matches if folder.is_dir()}
    if any(found.values()) and (empty := [folder.name for folder, full in found.items() if not full]):
        warn(f"Left out {len(empty)} folder(s) without DICOM files: {', '.join(empty[:10])}.")
    return [folder for folder, full in found.items() if full]


def _from_paths(paths: list[Path], pattern: str = "") -> Cohort:
    return Cohort(Scan(name, path) for name, path in zip(names_of(paths, pattern), paths, strict=True))


def _from_manifest(file: Path) -> Cohort:
    rows = read_sheet(file, _IMAGE_COLUMNS)
    titles = {key_of(title): title for _, row in rows for title in row}
    image = next((titles[key] for key in _IMAGE_COLUMNS if key in titles), None)
    if image is None:
        raise CohortError(f"{file} lists no scan.")
    if blank := [line for line, row in rows if image not in row]:
        raise CohortError(
            f"{file}, line {blank[0]} has nothing in the column {image!r}. Fill it in, or delete the row."
        )
    paths = [_located(row[image], file) for _, row in rows]
    named = next((titles[key] for key in _NAME_COLUMNS if key in titles), None)
    names = _row_names([row for _, row in rows], paths, titles, named)
    kinds = {
        titles[key]: key.removesuffix("s") for kind in FILES for key in (kind, kind + "s") if key in titles
    }
    scans = []
    for name, path, (_, row) in zip(names, paths, rows, strict=True):
        files = {
            kind: _located(row[title], file) for title, kind in kinds.items() if not is_blank(row.get(title))
        }
        info = {
            title: str(_located(cell, file)) if _names_a_file(title, cell, file) else cell
            for title, cell in row.items()
            if title not in (image, named, *kinds)
        }
        scans.append(Scan(name, path, files, info))
    return Cohort(scans)


def _names_a_file(title: str, cell: str, manifest: Path) -> bool:
    if is_image(cell):
        return True
    return bool(partner_column(title)) and os.path.isdir(_located(cell, manifest))  # noqa: PTH112 (never raises)


def _row_names(
    rows: list[dict[str, str]], paths: list[Path], titles: Mapping[str, str], named: str | None
) -> list[str]:
    if named is not None:
        others = iter(names_of([path for path, row in zip(paths, rows, strict=True) if named not in row]))
        return [row[named] if named in row else next(others) for row in rows]
    columns = [titles[key] for key in _SUBJECT_COLUMNS if key in titles]
    for title in columns:
        subjects = [row.get(title, "") for row in rows]
        if all(subjects) and len(set(subjects)) == len(rows):
            return subjects
    if columns:
        warn(
            f"The column {columns[0]!r} has repeated or empty cells, so the scans are called after their "
            f"paths. With fewer rows they may be called after that column. {ADVICE}"
        )
    return names_of(paths)


def _located(cell: str, manifest: Path) -> Path:
    """The file, even if the manifest spells its separators or accents as another system does."""
    slashed = cell.replace("\\", "/")
    spellings = dict.fromkeys([cell, *(unicodedata.normalize(form, slashed) for form in ("NFD", "NFC"))])
    paths = [manifest.parent / Path(spelling).expanduser() for spelling in spellings]
    return next(
        (path for path in paths if os.path.lexists(path)), manifest.parent / Path(slashed).expanduser()
    )
