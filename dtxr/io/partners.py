"""Which reversed series and field map belong to a scan in a BIDS tree."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dtxr.io.bids import entities_of, inherited, metadata
from dtxr.io.folders import starting_with
from dtxr.io.formats import stem_of
from dtxr.io.sidecars import beside
from dtxr.model.checks import listed
from dtxr.model.errors import FileError, warn

_IMAGE = re.compile(r"sub-.*_(dwi|epi|phasediff|phase1|fieldmap)\.nii(\.gz)?", re.IGNORECASE)
_SERIES = ("dwi", "epi")
_LABELS = ("AP", "PA", "LR", "RL", "IS", "SI")
_ADVICE = "Name one by B0FieldSource or IntendedFor, or in a manifest's column"


class Partners(NamedTuple):
    reverse: Path | None = None
    fieldmap: Path | None = None


class _Image(NamedTuple):
    path: Path
    entities: dict[str, str]
    fields: dict[str, Any]

    @classmethod
    def at(cls, path: Path) -> "_Image":
        try:
            fields = metadata(path)
        except FileError as error:
            warn(f"{error} It is not used to find a reversed series or field map.")
            fields = {}
        return cls(path, entities_of(path), fields)

    @property
    def is_series(self) -> bool:
        return stem_of(self.path.name).lower().endswith(_SERIES)

    @property
    def is_linked(self) -> bool:
        return bool(self.texts("IntendedFor") or self.texts("B0FieldIdentifier"))

    def texts(self, key: str) -> set[str]:
        """A field that holds one text or a list of them."""
        value = self.fields.get(key)
        values = value if isinstance(value, list) else [] if value is None else [value]
        if not all(isinstance(item, str) for item in values):
            warn(f"{key} in the sidecar of {self.path.name} must be text or a list of texts.")
        return {item.strip() for item in values if isinstance(item, str)} - {""}

    @property
    def intended(self) -> set[str]:
        """A name is unique in its dataset, so the folders before it do not matter, and nor does its .gz."""
        here = (text for text in self.texts("IntendedFor") if not re.match("bids:[^:]+:", text))
        return {stem_of(re.split(r"[/\\:]", text)[-1]) for text in here}

    def is_intended_for(self, scan: "_Image") -> bool:
        return stem_of(scan.path.name) in self.intended

    def is_named_as(self, scan: "_Image", *but: str) -> bool:
        keys = {*self.entities, *scan.entities} - {"direction", "part", *but}
        return all(_plain(self.entities.get(key)) == _plain(scan.entities.get(key)) for key in keys)


def partners_of(image: Path) -> Partners:
    """By ``B0FieldSource``; or else by ``IntendedFor``, then by ``dir-``. A doubt gives none, and warns."""
    if (subject := _subject_folder(image)) is None:
        return Partners()
    session, scan = image.parents[1], _Image.at(image)
    near = _images_in([session], image)
    others = [subject, *(subject / name for name in _names_in(subject) if name.startswith("ses-"))]
    sources, far = scan.texts("B0FieldSource"), None
    # The scan's own session comes first, since many studies use one identifier in every session.
    if sources and not (named := _identified(near, sources)):
        far = _images_in((folder for folder in others if folder != session), image)
        if not (named := _identified(far, sources)):
            warn(
                f"{image.name} has the B0FieldSource {listed(sorted(sources))}, but no other image of "
                f"{subject.name} has that B0FieldIdentifier."
            )
    if sources and named:
        return Partners(_reverse_among(named, scan), _fieldmap_among(named, scan))
    linked = [each for each in near if each.is_intended_for(scan)]
    linked = linked or _identified(near, scan.texts("B0FieldIdentifier"))
    if not linked:
        far = far or _images_in((folder for folder in others if folder != session), image, ["fmap"])
        linked = [each for each in far if each.is_intended_for(scan)]
    if any(each.is_series and _is_opposed(each, scan) is not False for each in linked):
        reverse = _reverse_among(linked, scan)
    else:
        reverse = _sibling_among(near, scan) or _reverse_among(linked, scan)
    found = Partners(reverse, _fieldmap_among(linked, scan))
    loose = [each for each in near if each.path.parent.name == "fmap" and not each.is_linked]
    if loose and not linked and not any(found):
        warn(
            f"{_names(loose)}: no sidecar says which scans that is for, so it is not used for {image.name}. "
            f"{_ADVICE} 'reverse' or 'fieldmap'."
        )
    elif not linked and not any(found):
        _warn_of_lost_links(near, scan)
    return found


def _warn_of_lost_links(near: list[_Image], scan: _Image) -> None:
    present = {stem_of(each.path.name) for each in (*near, scan)}
    for each in near:
        names = each.intended
        own = {
            n
            for n in names
            if n.endswith("_dwi") and entities_of(Path(n)).get("session") == scan.entities.get("session")
        }
        if own and not own & present:
            warn(
                f"IntendedFor of {each.path.name} names {listed(sorted(own))}, which does not exist, so "
                f"it is not used for {scan.path.name}. Mend the sidecar."
            )


def companions(image: Path) -> dict[str, Path]:
    """The other files that opening a reversed series or a field map may read, by role."""
    files = beside(image) | {f"json {n}": file for n, file in enumerate(inherited(image, ".json"))}
    start, _, suffix = stem_of(image.name).rpartition("_")
    if suffix.lower() not in _SERIES and os.path.isdir(image.parent):  # noqa: PTH112 (never raises)
        for name in starting_with(image.parent, [f"{start}_magnitude", f"{start}_phase2"]):
            files[name[len(start) + 1 :]] = image.with_name(name)
    return files


def _subject_folder(image: Path) -> Path | None:
    """None unless the image is a raw scan in its place. A derivative has been corrected already."""
    entities = entities_of(image)
    if image.parent.name != "dwi" or "subject" not in entities or {"desc", "space"} & set(entities):
        return None
    return next(
        (folder for folder in image.parents[1:3] if folder.name == f"sub-{entities['subject']}"), None
    )


def _names_in(folder: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return sorted(os.listdir(folder))  # noqa: PTH208
    return []


def _images_in(sessions: Iterable[Path], but: Path, kinds: Sequence[str] = ("fmap", "dwi")) -> list[_Image]:
    def paths() -> Iterator[Path]:
        for folder in (session / kind for session in sessions for kind in kinds):
            yield from (folder / name for name in _names_in(folder) if _IMAGE.fullmatch(name))

    return [_Image.at(p) for p in paths() if p != but and entities_of(p).get("part", "mag") == "mag"]


def _identified(images: list[_Image], identifiers: set[str]) -> list[_Image]:
    return [each for each in images if identifiers and identifiers & each.texts("B0FieldIdentifier")]


def _plain(label: str | None) -> str | None:
    return label.lstrip("0") if label and label.isdecimal() else label


def _is_opposed(one: _Image, other: _Image) -> bool | None:
    """By the sidecars; where they give no sign, by labels such as AP and PA. None if neither tells."""
    signed = [_direction(each, "PhaseEncodingDirection") for each in (one, other)]
    axes = [
        (_direction(each, "PhaseEncodingAxis") + s)[:1] for each, s in zip((one, other), signed, strict=True)
    ]
    if all(signed):
        return signed[0][0] == signed[1][0] and signed[0] != signed[1]
    if all(axes) and axes[0] != axes[1]:
        return False
    return _are_labels_opposed(one, other)


def _direction(image: _Image, key: str) -> str:
    value = image.fields.get(key)
    return value if isinstance(value, str) and re.fullmatch("[ijk]-?", value) else ""


def _are_labels_opposed(one: _Image, other: _Image) -> bool | None:
    first, second = (each.entities.get("direction", "").upper() for each in (one, other))
    return first == second[::-1] if first in _LABELS and second in _LABELS else None


def _reverse_among(linked: list[_Image], scan: _Image) -> Path | None:
    series = [each for each in linked if each.is_series]
    fitting = [each for each in series if _is_opposed(each, scan)]
    fitting = fitting or [each for each in series if _is_opposed(each, scan) is None]
    if series and not fitting:
        warn(f"{_names(series)}: meant for {scan.path.name}, but its phase encoding is not opposite.")
    return _only(fitting, scan, "reverse")


def _fieldmap_among(linked: list[_Image], scan: _Image) -> Path | None:
    return _only([each for each in linked if not each.is_series], scan, "fieldmap")


def _sibling_among(near: list[_Image], scan: _Image) -> Path | None:
    """A scan beside it; or a series in fmap that is called as it is, and is meant for nothing else."""
    siblings = [
        each
        for each in near
        if each.is_series and "direction" in {*each.entities, *scan.entities}
        if each.path.parent == scan.path.parent or (each.is_named_as(scan) and not each.is_linked)
    ]
    fitting = [each for each in siblings if _is_opposed(each, scan)]
    if not fitting and (odd := [each for each in siblings if _are_labels_opposed(each, scan)]):
        warn(
            f"{_names(odd)}: named as the reverse of {scan.path.name}, but PhaseEncodingDirection in their "
            "sidecars is not opposite. Mend the sidecars."
        )
    return _only(fitting, scan, "reverse")


def _only(images: list[_Image], scan: _Image, column: str) -> Path | None:
    """The one that there is; or of several, the one that is called as the scan is."""
    alike = [each for each in images if each.is_named_as(scan)]
    for chosen in (images, alike, [each for each in images if each.is_named_as(scan, "run")]):
        if len(chosen) == 1:
            return chosen[0].path
    if images:
        what = "reversed series" if column == "reverse" else "field map"
        warn(
            f"{_names(images)}: each could be the {what} of {scan.path.name}, so none is used. "
            f"{_ADVICE} {column!r}."
        )
    return None


def _names(images: list[_Image]) -> str:
    return listed([each.path.name for each in images])
