"""Which row of the user's table belongs to each scan."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError, warn

#: The titles of columns that surely hold labels, and of those that may as well count the rows.
_SURELY = re.compile(r"(subject|participant|person|scan)[\s_.-]*(id|name|label)?", re.IGNORECASE)
_PERHAPS = re.compile(r"id|name|label", re.IGNORECASE)
_SESSIONS = ("session", "session_id")
INDEX = "its index"


class Match(NamedTuple):
    rows: Array  # for each scan; −1 for none
    title: str  # of the column with the labels
    by: str  # scan, session or person


def text_of(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def sessions_in(table: pd.DataFrame) -> str | None:
    return next((title for title in _SESSIONS if title in table), None)


def spelt_alike(ours: Iterable[Any], theirs: Iterable[Any], entity: str) -> tuple[list[str], list[str]]:
    """Without BIDS's prefix; and without the zeros that spreadsheets drop, unless those tell two apart."""
    sides = [[text_of(cell).removeprefix(f"{entity}-") for cell in side] for side in (ours, theirs)]
    short = [[re.sub(r"^0+(?=\d+$)", "", cell) for cell in side] for side in sides]
    is_safe = all(len(set(a)) == len(set(b)) for a, b in zip(sides, short, strict=True))
    return (short[0], short[1]) if is_safe else (sides[0], sides[1])


def _candidates(frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Sets of what may label the rows, the likeliest first. Beside a sure one, no number is believed."""
    columns = {str(title): frame[title] for title in frame.columns}
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        columns[INDEX if frame.index.name in (None, *columns) else str(frame.index.name)] = frame.index
    sure = {title: cells for title, cells in columns.items() if _SURELY.fullmatch(title)}
    texts = {t: c for t, c in columns.items() if t not in sure and not all(text_of(x).isdigit() for x in c)}
    yield sure | {title: cells for title, cells in texts.items() if cells is frame.index}
    yield {title: cells for title, cells in texts.items() if not pd.api.types.is_numeric_dtype(cells)}
    if not sure:
        yield {
            title: cells
            for title, cells in columns.items()
            if _PERHAPS.fullmatch(title) or cells is frame.index
        }


def matched(frame: pd.DataFrame, labels: Array, persons: Array, table: pd.DataFrame) -> Match:
    """By each scan's label, by its person and session, or by its person."""
    for candidates in _candidates(frame):
        ways = [
            way
            for title, cells in candidates.items()
            for way in _ways(title, cells, frame, labels, persons, table)
        ]
        if ways := [way for way in ways if (way[0].rows >= 0).any()]:
            return _best(ways, frame, labels)
    if frame.index.dtype.kind in "iu" and sorted(map(str, frame.index)) == sorted(labels):
        if any(_SURELY.fullmatch(title) for title in frame.columns):
            raise _unmatched(labels)
        warn(
            "data has no column 'subject', so its row numbers are taken for the subjects' labels. If they "
            "are, say so with .rename_axis('subject')."
        )
        return Match(frame.index.astype(str).get_indexer(pd.Index(labels)), INDEX, "scan")
    raise _unmatched(labels)


def _unmatched(labels: Array) -> DatasetError:
    return DatasetError(
        f"No row of data is labelled as a subject is ({checks.listed(map(repr, labels), 3)}). Give it a "
        "column 'subject' with those labels."
    )


def _ways(
    title: str, cells: Any, frame: pd.DataFrame, labels: Array, persons: Array, table: pd.DataFrame
) -> Iterator[tuple[Match, list[Any]]]:
    """Each match, with the rows' keys."""
    keyed: dict[str, tuple[list[Any], list[Any]]] = {"scan": spelt_alike(labels, cells, "sub")}
    sought, keys = spelt_alike(persons, cells, "sub")
    if len(set(keys)) < len(keys) and (own := sessions_in(table)) and (other := sessions_in(frame)):
        ours, theirs = spelt_alike(table[own], frame[other], "ses")
        keyed["session"] = list(zip(sought, ours, strict=True)), list(zip(keys, theirs, strict=True))
    else:
        keyed["person"] = sought, keys
    for by, (wanted, held) in keyed.items():
        firsts = {key: row for row, key in reversed(list(enumerate(held)))}
        yield Match(np.array([firsts.get(key, -1) for key in wanted]), title, by), held


def _best(ways: list[tuple[Match, list[Any]]], frame: pd.DataFrame, labels: Array) -> Match:
    """The one that finds most scans, and among those the one that tells most of them apart."""
    best, keys = max(ways, key=lambda way: ((way[0].rows >= 0).sum(), len(set(way[1])), way[0].by == "scan"))
    for other, held in ways:
        differs = [
            label
            for label, row, rival in zip(labels, best.rows, other.rows, strict=True)
            if min(row, rival) >= 0 and held[row] != held[rival]
        ]
        if other.title != best.title and differs:
            raise DatasetError(
                f"In data, {best.title!r} and {other.title!r} both hold labels, but give {differs[0]} "
                "different rows. Rename or drop the column that is not the label."
            )
    used = {keys[row]: (row, label) for row, label in zip(best.rows, labels, strict=True) if row >= 0}
    for row, key in enumerate(keys):
        first, label = used.get(key, (row, ""))
        if first != row and not frame.iloc[first].equals(frame.iloc[row]):
            raise DatasetError(
                f"data has different rows for {label!r}. Delete one; or tell them apart, by a column "
                "'session' or by a column 'scan' with the scans' labels."
            )
    return best
