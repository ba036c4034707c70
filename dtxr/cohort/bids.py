"""The scans of a BIDS dataset, raw or as QSIPrep leaves it."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dtxr.cohort.collection import Cohort
from dtxr.cohort.columns import aside
from dtxr.cohort.participants import Key, participants
from dtxr.cohort.scan import Scan
from dtxr.io.files import PathLike, as_path
from dtxr.io.formats import stem_of
from dtxr.model.checks import suggestion
from dtxr.model.errors import CohortError, ParameterError, warn

#: The long names of the entities; any other keeps its key.
ENTITIES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "rec": "reconstruction",
    "dir": "direction",
}
ENTITIES |= {key: key for key in ("run", "part", "chunk", "space", "res", "desc")}

Listing = Callable[[Path], list[Path]]


def open_bids(root: PathLike, **filters: str | int | Iterable[str | int | None] | None) -> Cohort:
    """List the diffusion scans of a BIDS dataset, raw or preprocessed by QSIPrep. No image is read.

    Gradient tables are found by the inheritance principle. A ``.b`` file and a brain mask beside a scan
    are used. Of a complex scan only the magnitude is taken. ``.scans`` includes the columns of
    participants.tsv and sessions.tsv; rows and scans that match nothing get a warning.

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
            "dtxr.open_cohort()."
        )
    listing = functools.cache(lambda parent: sorted(parent.iterdir()))
    chosen = _filtered(images, filters)
    people = participants(folder, dict.fromkeys(map(_key, chosen)), set(map(_key, images)))
    return Cohort(_scan(image, folder, listing, people[_key(image)]) for image in chosen)


def bids_images(root: Path) -> Iterator[Path]:
    return (
        file
        for pattern in ("sub-*/dwi/sub-*", "sub-*/ses-*/dwi/sub-*")
        for file in root.glob(pattern)
        if re.search(r"_dwi\.nii(\.gz)?$", file.name, re.IGNORECASE)
        and _entities(file).get("part", "mag") == "mag"
    )


def _entities(file: Path) -> dict[str, str]:
    pairs = (part.partition("-") for part in file.name.split("_")[:-1])
    return {ENTITIES.get(key, key): value for key, dash, value in pairs if dash}


def _key(image: Path) -> Key:
    entities = _entities(image)
    return entities["subject"], entities.get("session")


def _filtered(images: list[Path], filters: Mapping[str, Any]) -> list[Path]:
    known = {*ENTITIES.values(), *(key for image in images for key in _entities(image))}
    for given, wanted in filters.items():
        key = ENTITIES.get(given, given)
        if key not in known:
            raise ParameterError(f"Unknown entity {given!r}. {suggestion(given, sorted(known))}")
        values = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        found = {image: _entities(image).get(key) for image in images}
        images = [image for image in images if any(_same(key, found[image], value) for value in values)]
        held = ", ".join(sorted({str(label) for label in found.values()})[:20])
        if not images:
            raise CohortError(f"No scan has {given}={wanted!r}. The values are {held}.")
        if absent := [
            value for value in values if not any(_same(key, label, value) for label in found.values())
        ]:
            warn(f"No scan has {given}={absent[0]!r}. The values are {held}.")
    return images


def _same(key: str, label: str | None, wanted: Any) -> bool:
    if label is None or wanted is None:
        return label == wanted
    text = re.sub(r"^[a-z]+-", "", str(wanted))
    by_number = label.isdigit() and text.isdigit() and (key == "run" or not isinstance(wanted, str))
    return int(label) == int(text) if by_number else label == text


def _scan(image: Path, root: Path, listing: Listing, cells: Mapping[str, str]) -> Scan:
    entities, stem = _entities(image), stem_of(image.name)
    levels = [folder for folder in image.parents if folder.is_relative_to(root)]
    files = {kind: _inherited(levels, listing, entities, rf"(^|_)dwi\.{kind}") for kind in ("bval", "bvec")}
    if image.with_name(stem + ".b") in listing(image.parent):
        files = {"grad": image.with_name(stem + ".b")}
    # Only a mask in the scan's own space and folder is on its grid: not the anatomical one.
    masks = [file for file in listing(image.parent) if _entities(file).get("space") == entities.get("space")]
    files["mask"] = _inherited(
        [image.parent], lambda _: masks, entities | {"desc": "brain"}, r"_desc-brain_mask\.nii(\.gz)?"
    )
    said = {t: c for t, c in cells.items() if not (t in entities and _same(t, entities[t], c))}
    info = aside(said, entities) | entities
    return Scan(stem[: -len("_dwi")], image, {kind: file for kind, file in files.items() if file}, info)


def _inherited(levels: list[Path], listing: Listing, entities: Mapping[str, str], ending: str) -> Path | None:
    """The nearest file with that ending whose entities the scan has too; of several, the most specific."""
    for folder in levels:
        fitting = [
            file
            for file in listing(folder)
            if re.search(ending + "$", file.name, re.IGNORECASE)
            and not file.name.startswith(".")
            and _entities(file).items() <= entities.items()
        ]
        if fitting:
            return max(fitting, key=lambda file: len(_entities(file)))
    return None
