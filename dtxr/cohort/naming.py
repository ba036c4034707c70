"""Names for scans that were given none. Each comes from its own path, so that every run finds the same."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from dtxr.io.formats import stem_of
from dtxr.model.errors import warn

#: Words that say what a file or folder holds, and not whose it is.
_WORD = (
    r"dwi|dti|dmri|dsi|hardi|data|dicoms?|dcm|diff|diffusion|mri?|nii|nifti|raw|scan|image|img|t1w|ep2d|mddw|eddy|"
    r"corr|corrected|preproc|preprocessed|processed|unprocessed|denoised|merged|clean|ud|ap|pa|lr|rl|3t|7t|"
    r"b\d{3,5}|\d+dirs?|dirs?[-_]?\d+|dir-[a-z]+|(ses|acq|desc|space)-[a-z0-9]+|(ses|session|visit|run)[-_]?\d+|"
    r"baseline|followup"
)
_GENERIC = re.compile(rf"(?:{_WORD})(?:[-_. ](?:{_WORD}))*", re.IGNORECASE)
ADVICE = "To fix the names, give them in a manifest's column 'name'."


def name_of(path: Path, pattern: str = "") -> str:
    """The file's name; or, if that is generic or the *pattern* fixes it, its folders from the telling one."""
    stem, folders = stem_of(path.name), Path(os.path.normpath(path)).parent.parts[1:]
    starts = []
    if _GENERIC.fullmatch(stem):
        starts += [n for n, folder in enumerate(folders) if not _GENERIC.fullmatch(folder)][-1:]
    wild = [bool(re.search(r"[*?[]", re.sub(r"\[[*?[]\]", "", part))) for part in Path(pattern).parts]
    if any(wild) and not wild[-1]:
        fixed = Path(os.path.normpath(Path(*Path(pattern).parts[: wild.index(True)]).absolute()))
        starts.append(len(fixed.parts) - 1)
    return "_".join(folders[min(starts) :]) or stem if starts else stem


def names_of(paths: Sequence[Path], pattern: str = "") -> list[str]:
    names = [name_of(path, pattern) for path in paths]
    if _differ(names):
        return names
    longer = _by_what_differs(paths)
    if _differ(longer):
        own, other = next(pair for pair in zip(names, longer, strict=True) if pair[0] != pair[1])
        warn(
            "Several of these scans would have one name, so all are called after what differs in their "
            f"paths, as in {other!r} for {own!r}. In another list they may have other names. {ADVICE}"
        )
    return longer


def _differ(names: Sequence[str]) -> bool:
    return len({name.casefold() for name in names}) == len(names)


def _by_what_differs(paths: Sequence[Path]) -> list[str]:
    """The files' own names if those differ; or else the folders that differ, with the name if need be."""
    stems = [stem_of(path.name) for path in paths]
    if _differ(stems):
        return stems
    parts = [Path(os.path.normpath(path)).parent.parts for path in paths]
    shared = next(
        (i for i, names in enumerate(zip(*parts, strict=False)) if len(set(names)) > 1), min(map(len, parts))
    )
    folders = ["_".join(own[shared:]) for own in parts]
    if all(folders) and len(set(folders)) == len(paths):
        return folders
    return [f"{folder}_{stem}".removeprefix("_") for folder, stem in zip(folders, stems, strict=True)]
