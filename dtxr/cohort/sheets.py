"""Tables as spreadsheets save and open them."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from dtxr.io.files import PathLike, as_path, existing_file, writing
from dtxr.io.text import read_text
from dtxr.model.errors import CohortError, FileError

_MISSING = {"", "n/a", "N/A", "NA", "#N/A", "nan", "NaN", "NULL", "null", "None"}
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)([eE][-+]\d+)?", re.ASCII)  # "007" is a name


def key_of(title: str) -> str:
    """A column's title, whatever its case and spacing."""
    return re.sub(r"[\s_-]+", "_", title.strip().lower())


def read_sheet(path: PathLike, keys: Collection[str]) -> list[tuple[int, dict[str, str]]]:
    """Each row's line number and filled cells. The header is the first row that has one of the *keys*."""
    file = existing_file(path)
    if file.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise CohortError(f"{file} is a workbook. Save its sheet as CSV or TSV.")
    text = unicodedata.normalize("NFC", read_text(file)).replace("\u200b", "")
    for delimiter in "\t;,|":
        rows = _rows(text, delimiter, file)
        start = next((i for i, (_, row) in enumerate(rows[:50]) if set(map(key_of, row)) & set(keys)), None)
        if start is not None and (len(rows[start][1]) > 1 or delimiter == ","):
            if text.count('"') % 2 and any("\n" in cell for _, row in rows for cell in row):
                raise CohortError(
                    f"{file} has a quote that is never closed, which swallows the rows after it."
                )
            return _records(rows[start][1], rows[start + 1 :], file, delimiter)
    raise CohortError(f"{file} has no header with a column {' or '.join(map(repr, list(keys)[:3]))}.")


def _rows(text: str, delimiter: str, file: Path) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise CohortError(f"{file}, line {reader.line_num}: {error}.") from error
    return [(line, row) for line, row in rows if any(row)]


def _records(
    header: list[str], rows: list[tuple[int, list[str]]], file: Path, delimiter: str
) -> list[tuple[int, dict[str, str]]]:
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
        cells = {title: cell for title, cell in zip(header, row, strict=False) if title and cell}
        if delimiter != ",":  # where the comma may be the decimal mark; 1,234 could be either, and stays text
            cells = {
                title: re.sub(r"^(-?\d+),(\d{1,2}|\d{4,})$", r"\1.\2", cell) for title, cell in cells.items()
            }
        records.append((line, cells))
    return records


def table_of(rows: Mapping[str, Mapping[str, Any]], text: Iterable[str] = ()) -> pd.DataFrame:
    """A row a scan.

    A column of text whose cells are all plain numbers becomes numeric, unless named in *text*.
    """
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="scan"))
    for title in table.columns.difference(list(text)):
        cells = table[title].dropna()
        known = cells[~cells.isin(_MISSING)]
        if len(known) and all(isinstance(cell, str) and _NUMBER.fullmatch(cell) for cell in known):
            known = pd.to_numeric(known)
        table[title] = known
    return table


def check_table_path(path: PathLike) -> Path:
    if (file := as_path(path)).suffix.lower() not in (".csv", ".tsv"):
        raise FileError(f"{file}: tables are saved as .csv or .tsv.")
    return file


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-+=@]|[\t\r]", cell) else cell


def save_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table as .csv or .tsv, so that a spreadsheet shows its text as text.

    Text that would be taken for a formula, such as ``=1+1``, gets a leading apostrophe.
    """
    file = check_table_path(path)
    flat = table.reset_index() if any(table.index.names) else table
    flat = flat.astype(object).map(_inert).rename(columns=_inert)
    with writing(file) as partial:
        options = {"encoding": "utf-8", "errors": "backslashreplace", "lineterminator": "\r\n"}
        flat.to_csv(partial, sep="\t" if file.suffix.lower() == ".tsv" else ",", index=False, **options)
