"""Tables as spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import TypeAlias

from dtxr.io.files import PathLike, existing_file
from dtxr.io.text import read_text
from dtxr.model.errors import CohortError, DtxrError, warn

#: Missing in any column: BIDS's mark and a spreadsheet's. Among words, "NA" and "None" are words.
MISSING = ("", "n/a", "#N/A")
#: Missing too, among numbers.
NO_NUMBER = ("N/A", "NA", "nan", "NaN", "NULL", "null", "None")
NUMBER = re.compile(r"[-+]?((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)  # "007" is a name
_WITH_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?", re.ASCII)
_LABELS = re.compile(r"(^|_)(id|name|scan|subject|participant|session|series)$")

Records: TypeAlias = list[tuple[int, dict[str, str]]]


def key_of(title: str) -> str:
    """A column's title, whatever its case and spacing."""
    return re.sub(r"[\s_-]+", "_", title.strip().lower())


def read_sheet(path: PathLike, keys: Collection[str], *, bids: bool = False) -> Records:
    """Each row's line number and filled cells. The header is the first row that has one of the *keys*.

    In a *bids* table the decimal mark is the point.
    """
    file = existing_file(path)
    records, delimiter = _parsed(sheet_text(file, CohortError), file, keys)
    for title in dict.fromkeys(title for _, row in records for title in row):
        _mend_numbers([row for _, row in records if title in row], title, file, delimiter, bids)
    return records


def sheet_text(file: Path, error: type[DtxrError]) -> str:
    if file.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise error(f"{file} is a workbook. Save its sheet as CSV or TSV.")
    return unicodedata.normalize("NFC", read_text(file)).replace("\u200b", "")


def sheet_of(text: str, file: Path, keys: Collection[str]) -> Records:
    """The records of a file's text, with every cell as it is spelt."""
    return _parsed(text, file, keys)[0]


def has_header(text: str, *columns: Collection[str]) -> bool:
    """Whether one of the first lines has a title out of each of these collections."""
    rows = (
        {key_of(cell.strip('" ')) for cell in re.split(r"[\t;,|]", line)} for line in text.split("\n")[:50]
    )
    return any(len(row) > 1 and all(row & set(titles) for titles in columns) for row in rows)


def _parsed(text: str, file: Path, keys: Collection[str]) -> tuple[Records, str]:
    for delimiter in "\t;,|":
        rows = _rows(text, delimiter, file)
        start = next((i for i, (_, row) in enumerate(rows[:50]) if set(map(key_of, row)) & set(keys)), None)
        if start is not None and (len(rows[start][1]) > 1 or delimiter == ","):
            if text.count('"') % 2 and any("\n" in cell for _, row in rows for cell in row):
                raise CohortError(
                    f"{file} has a quote that is never closed, which swallows the rows after it."
                )
            return _records(rows[start][1], rows[start + 1 :], file, delimiter), delimiter
    raise CohortError(f"{file} has no header with a column {' or '.join(map(repr, list(keys)[:3]))}.")


def _rows(text: str, delimiter: str, file: Path) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise CohortError(f"{file}, line {reader.line_num}: {error}.") from error
    return [(line, row) for line, row in rows if any(row)]


def _records(header: list[str], rows: list[tuple[int, list[str]]], file: Path, delimiter: str) -> Records:
    titles = [key_of(title) for title in header if title]
    if repeated := [title for title in titles if titles.count(title) > 1]:
        raise CohortError(f"{file} has two columns called {repeated[0]!r}. Rename one.")
    records = []
    for line, row in rows:
        if row == header or (row[0].startswith("#") and not any(row[1:])):
            continue
        if any(row[len(header) :]):
            raise CohortError(
                f"{file}, line {line} has {len(row)} cells, but the header has {len(header)}. "
                f"Put quotes around text that holds {delimiter!r}."
            )
        records.append(
            (line, {title: cell for title, cell in zip(header, row, strict=False) if title and cell})
        )
    return records


def _mend_numbers(rows: list[dict[str, str]], title: str, file: Path, delimiter: str, bids: bool) -> None:
    """Respell a column that is numeric but for decimal commas or BIDS's age of 89+, or say why it is text."""
    is_age = key_of(title) == "age"
    rows = [row for row in rows if row[title] not in (*MISSING, *NO_NUMBER)]
    capped = [row for row in rows if is_age and re.fullmatch(r"(89|90)\+", row[title])]
    commas = [row[title] for row in rows if _WITH_COMMA.fullmatch(row[title])]
    cells = [row[title] for row in rows if row not in capped]
    if odd := [cell for cell in cells if not (NUMBER.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))]:
        is_label = _LABELS.search(key_of(title)) or all(re.fullmatch(r"\d+", c, re.ASCII) for c in odd)
        if 2 * len(odd) < len(rows) and not is_label:
            warn(
                f"{file}: the column {title!r} is kept as text, since {odd[0][:40]!r} is no plain number. "
                "If it holds numbers, mend that cell, or write n/a."
            )
        return
    if capped:
        warn(f"{file}: {len(capped)} age(s) such as {capped[0][title]} are taken as {capped[0][title][:-1]}.")
        for row in capped:
            row[title] = row[title][:-1]
    if not commas:
        return
    may_be_thousands = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
    may_be_lists = delimiter == "," or (bids and delimiter == "\t")
    may_be_thousands |= any("." in cell for cell in cells)  # as in 1.200 beside 2,5
    if (may_be_thousands or may_be_lists) and not is_age:
        warn(
            f"{file}: the column {title!r} is kept as text, since the comma in {commas[0]!r} need not be a "
            "decimal mark. If it holds numbers, write them with a point and without separators."
        )
        return
    for row in rows:
        row[title] = row[title].replace(",", ".")
