"""The scans of a BIDS dataset, raw or as QSIPrep leaves it."""

import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dtxr.cohort.collection import Cohort
from dtxr.cohort.participants import Key, participants
from dtxr.cohort.scan import Scan
from dtxr.io.bids import ENTITIES, entities_of
from dtxr.io.columns import aside
from dtxr.io.files import PathLike, as_path
from dtxr.io.formats import stem_of
from dtxr.model.checks import suggestion
from dtxr.model.errors import CohortError, ParameterError, warn
from dtxr.model.progress import shown

#: The files in a folder whose names end as a regular expression says.
Listing = Callable[[Path, str], list[Path]]


@shown
def open_bids(root: PathLike, **filters: str | int | Iterable[str | int | None] | None) -> Cohort:
    """List the diffusion scans of a BIDS dataset, raw or preprocessed by QSIPrep. No image is read.

    Gradient tables are found by the inheritance principle. A ``.b`` file and a brain mask beside a scan
    are used. Of a complex scan only the magnitude is taken. ``.scans`` includes the columns of
    participants.tsv and sessions.tsv; rows and scans that match nothing get a warning. Each `Scan` finds its
    ``reverse`` and ``fieldmap`` when they are asked for.

    Parameters
    ----------
    root
        The folder that holds ``sub-*``.
    **filters
        Entities by long or short name, each with one value or several, as in ``subject=["01", "02"]``,
        ``ses="pre"`` or ``run=1``. None stands for a scan without that entity.
    """
    folder = as_path(root)
    if not folder.is_dir():
        raise CohortError(f"{folder} is not a folder. For a manifest or a pattern, use dtxr.open_cohort().")
    images = sorted(bids_images(folder))
    if not images:
        raise CohortError(
            f"{folder} holds no sub-*/[ses-*/]dwi/*_dwi.nii[.gz]. Name the folder above sub-*; "
            "or, for a study that is not BIDS, pass a pattern such as 'study/*/dwi.nii.gz' to "
            "dtxr.open_cohort(), which also opens the store of an earlier run."
        )
    listing = _listing()
    chosen = _filtered(images, filters)
    people = participants(folder, dict.fromkeys(map(_key, chosen)), set(map(_key, images)))
    cohort = Cohort(_scan(image, folder, listing, people[_key(image)]) for image in chosen)
    return cohort._among(tuple(map(_name, images)))


def bids_images(root: Path) -> Iterator[Path]:
    return (
        file
        for pattern in ("sub-*/dwi/sub-*", "sub-*/ses-*/dwi/sub-*")
        for file in root.glob(pattern)
        if re.search(r"_dwi\.nii(\.gz)?$", file.name, re.IGNORECASE)
        and entities_of(file).get("part", "mag") == "mag"
    )


def _name(image: Path) -> str:
    return stem_of(image.name)[: -len("_dwi")]


def _key(image: Path) -> Key:
    entities = entities_of(image)
    return entities["subject"], entities.get("session")


def _filtered(images: list[Path], filters: Mapping[str, Any]) -> list[Path]:
    known = {*ENTITIES.values(), *(key for image in images for key in entities_of(image))}
    for given, wanted in filters.items():
        key = ENTITIES.get(given, given)
        if key not in known:
            raise ParameterError(f"Unknown entity {given!r}. {suggestion(given, sorted(known))}")
        values = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        found = {image: entities_of(image).get(key) for image in images}
        sought = {spelling for value in values for spelling in _sought(key, value)}
        images = [image for image in images if sought & _spellings(found[image])]
        held = ", ".join(sorted({str(label) for label in found.values()})[:20])
        if not images:
            raise CohortError(f"No scan has {given}={wanted!r}. The values are {held}.")
        present = {spelling for label in found.values() for spelling in _spellings(label)}
        if absent := [value for value in values if not present & _sought(key, value)]:
            warn(f"No scan has {given}={absent[0]!r}. The values are {held}.")
    return images


def _spellings(label: str | None) -> set[str | int | None]:
    return {label, int(label)} if label is not None and label.isdecimal() else {label}


def _sought(key: str, wanted: Any) -> set[str | int | None]:
    """A number, and any run, matches whatever its leading zeros."""
    if wanted is None:
        return {None}
    text = re.sub(r"^[a-z]+-", "", str(wanted))
    return {int(text)} if text.isdecimal() and (key == "run" or not isinstance(wanted, str)) else {text}


def _listing() -> Listing:
    names = functools.cache(lambda folder: sorted(os.listdir(folder)))  # noqa: PTH208

    @functools.cache
    def ending_in(folder: Path, ending: str) -> list[Path]:
        fits = re.compile(ending + "$", re.IGNORECASE).search
        return [folder / name for name in names(folder) if fits(name) and not name.startswith(".")]

    return ending_in


def _scan(image: Path, root: Path, listing: Listing, cells: Mapping[str, str]) -> Scan:
    entities, stem = entities_of(image), stem_of(image.name)
    levels = image.parents[: len(image.parts) - len(root.parts)]
    files = {
        kind: _inherited((listing(folder, rf"(^|_)dwi\.{kind}") for folder in levels), entities)
        for kind in ("bval", "bvec")
    }
    if image.with_name(stem + ".b") in listing(image.parent, r"\.b"):
        files = {"grad": image.with_name(stem + ".b")}
    # Only a mask in the scan's own space and folder is on its grid: not the anatomical one.
    masks = listing(image.parent, r"_desc-brain_mask\.nii(\.gz)?")
    masks = [file for file in masks if entities_of(file).get("space") == entities.get("space")]
    files["mask"] = _inherited([masks], entities | {"desc": "brain"})
    said = {t: c for t, c in cells.items() if not (t in entities and _spellings(entities[t]) & _sought(t, c))}
    info = aside(said, entities) | entities
    return Scan(_name(image), image, {kind: file for kind, file in files.items() if file}, info)


def _inherited(levels: Iterable[list[Path]], entities: Mapping[str, str]) -> Path | None:
    """The nearest file whose entities the scan has too; of several, the most specific."""
    for files in levels:
        if fitting := [file for file in files if entities_of(file).items() <= entities.items()]:
            return max(fitting, key=lambda file: len(entities_of(file)))
    return None
