"""What is known of each scan, as the columns of a table. No cell may change its meaning on the way."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd

from dtxr.io.files import PathLike
from dtxr.io.sheets import MISSING, NO_NUMBER, NUMBER, key_of, read_sheet
from dtxr.model.participants import free_title

#: Labels, even where they look like numbers.
_TEXT = ("subject", "session", "acquisition", "direction", "participant_id", "pipeline", "error", "warnings")
#: A sheet of people has one of these columns.
_PEOPLE = (
    "participant_id",
    "subject",
    "scan",
    "subject_id",
    "subjectid",
    "participant",
    "person",
    "id",
    "name",
)
_CODES = re.compile(r"(^|_)(icd\d*|dsm\d*|dx|diagnosis|code|id|version)(_|$)")


def table_of(rows: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """A row per scan. A column whose cells are all plain numbers, or stand for a missing one, is numeric."""
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="scan"))
    for title in table.columns.difference(list(_TEXT)):
        cells = table[title].dropna()
        cells = cells[~cells.isin(MISSING)]
        known = cells[~cells.isin(NO_NUMBER)]
        table[title] = pd.to_numeric(known) if len(known) and _are_numbers(title, known) else cells
    return table


def read_people(path: PathLike) -> pd.DataFrame:
    """A sheet with a row for each scan or person, whose labels stay as they are spelt."""
    records = read_sheet(path, _PEOPLE)
    table = table_of({str(line): cells for line, cells in records}).reset_index(drop=True)
    table.attrs["source"] = os.fspath(path)
    return table


def _are_numbers(title: str, cells: Iterable[Any]) -> bool:
    if not all(isinstance(cell, str) and NUMBER.fullmatch(cell) for cell in cells):
        return False
    # As codes, 296.2 and 296.20 are two diagnoses, and 12E3 is no twelve thousand.
    is_code = _CODES.search(key_of(str(title)))
    return not (is_code and any(re.search(r"\.\d+0$|\d[eE]\d", cell) for cell in cells))


def aside(info: Mapping[str, Any], taken: Collection[str]) -> dict[str, Any]:
    """*info* with ``info_`` before each title that dtxr uses itself."""
    return {free_title(title, taken, info): cell for title, cell in info.items()}
