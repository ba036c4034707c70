"""The files and metadata that an image inherits in BIDS."""

import itertools
import json
import os
from pathlib import Path
from typing import Any

from dtxr.io.files import existing_file, reading
from dtxr.io.formats import stem_of
from dtxr.io.text import read_text
from dtxr.model.errors import FileError

#: The long names of the entities; any other keeps its key.
ENTITIES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "rec": "reconstruction",
    "dir": "direction",
}
ENTITIES |= {key: key for key in ("run", "part", "chunk", "space", "res", "desc")}

_MOST_ENTITIES = 10


def entities_of(file: Path) -> dict[str, str]:
    pairs = (part.partition("-") for part in file.name.split("_")[:-1])
    return {ENTITIES.get(key, key): value for key, dash, value in pairs if dash}


def inherited(image: Path, ending: str) -> list[Path]:
    """The files with this ending that apply to an image, from the study's root down to the image's own.

    A file applies if its name has the image's suffix and some of its entities. Those names are tried, since
    listing a large study's root for every scan would take longer.
    """
    stem = stem_of(image.name)
    *entities, suffix = stem.split("_")
    folders = list(image.parents)[:4]
    top = next((n for n, folder in enumerate(folders[:-1]) if entities[:1] == [folder.name]), -1)
    if not stem.startswith("sub-") or len(entities) > _MOST_ENTITIES:
        candidates = [image.with_name(stem + ending)]
    else:
        subsets = [c for n in range(len(entities) + 1) for c in itertools.combinations(entities, n)]
        candidates = [
            folder / ("_".join([*subset, suffix]) + ending)
            for folder in folders[top + 1 :: -1]
            for subset in subsets
        ]
    return [file for file in candidates if os.path.lexists(file)]


def metadata(image: Path) -> dict[str, Any]:
    """The fields of all JSON sidecars that apply. The nearest wins."""
    return {key: value for file in inherited(image, ".json") for key, value in read_json(file).items()}


def read_json(path: Path) -> dict[str, Any]:
    with reading(path, "JSON"):
        fields = json.loads(read_text(existing_file(path), exact=False))
    if not isinstance(fields, dict):
        raise FileError(f"{path} holds no JSON object.")
    return fields
