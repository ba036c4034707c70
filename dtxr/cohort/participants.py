"""participants.tsv and sessions.tsv of a BIDS study."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import TypeAlias

from dtxr.io.sheets import MISSING, key_of, read_sheet
from dtxr.model.checks import listed
from dtxr.model.errors import CohortError, warn

#: A subject's label, and a session's or None.
Key: TypeAlias = tuple[str, str | None]
Rows: TypeAlias = dict[Key, dict[str, str]]


def participants(root: Path, wanted: Collection[Key], present: Collection[Key]) -> Rows:
    """The cells for each of the *wanted* sessions. *present* are all that have a scan, before any filter."""
    cells: Rows = {key: {} for key in wanted}
    if (file := root / "participants.tsv").is_file():
        _merge(cells, _rows(file, None, present), list(wanted), present, file)
    by_subject: dict[str, list[Key]] = {}
    for key in wanted:
        by_subject.setdefault(key[0], []).append(key)
    for subject, keys in by_subject.items():
        if (file := root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv").is_file():
            _merge(cells, _rows(file, subject, present), keys, present, file)
    return cells


def _rows(file: Path, subject: str | None, present: Collection[Key]) -> Rows:
    """By participant, and by session if the table has a row for each. A sessions table has a *subject*."""
    column = "participant_id" if subject is None else "session_id"
    sheet = read_sheet(file, [column], bids=True)
    titles = {key_of(title): title for _, row in sheet for title in row}
    people = [subject or _label(row.get(titles.get(column, "")), "sub") for _, row in sheet]
    session = titles.get("session_id") or (titles.get("session") if len(set(people)) < len(people) else None)
    sessions = [_label(row.get(session or ""), "ses") for _, row in sheet]
    if subject is None and len(set(people)) == len(people) and not any(ses for _, ses in present):
        sessions = [None] * len(sheet)  # a study without sessions, whatever the table calls its visit
    rows: Rows = {}
    for (line, row), person, visit in zip(sheet, people, sessions, strict=True):
        if person is None or (subject is not None and visit is None):
            warn(f"{file}, line {line} has no {column}, and is not used.")
            continue
        own = {title: cell for title, cell in row.items() if key_of(title) != "participant_id"}
        if rows.setdefault((person, visit), own) != own:
            raise CohortError(
                f"{file}, line {line} is a second, different row for {_name((person, visit))}. "
                "Delete one; or, for a row for each session, add a column session_id."
            )
    return rows


def _label(cell: str | None, entity: str) -> str | None:
    return None if cell is None or cell in MISSING else re.sub(f"(?i)^{entity}-", "", cell)


def _merge(cells: Rows, rows: Rows, keys: list[Key], present: Collection[Key], file: Path) -> None:
    """A session's own cells win over the participant's, unless they are missing."""
    for key in keys:
        for row in (rows.get((key[0], None), {}), rows.get(key, {})):
            cells[key] |= {t: cell for t, cell in row.items() if cell not in MISSING or t not in cells[key]}
    if lacking := [key for key in keys if key not in rows and (key[0], None) not in rows]:
        names = listed(map(_name, lacking))
        warn(f"{file} has no row for {names}, whose columns stay empty. Labels must match exactly.")
    people = {subject for subject, _ in present} if any(ses is None for _, ses in rows) else set()
    if idle := [key for key in rows if key not in present and not (key[1] is None and key[0] in people)]:
        warn(f"{file} has {len(idle)} row(s) without a diffusion scan: {listed(map(_name, idle))}.")


def _name(key: Key) -> str:
    return f"sub-{key[0]}" + (f"_ses-{key[1]}" if key[1] else "")
