"""Results as tables, for pandas, R and spreadsheets."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from dtxr.io.files import PathLike, as_path, writing
from dtxr.model.errors import FileError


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
    named = [name for name in table.index.names if name]
    flat = table.rename(columns={name: f"info_{name}" for name in named}).reset_index() if named else table
    flat = flat.astype(object).map(_inert).rename(columns=_inert)
    with writing(file) as partial:
        options = {"encoding": "utf-8", "errors": "backslashreplace", "lineterminator": "\r\n"}
        flat.to_csv(partial, sep="\t" if file.suffix.lower() == ".tsv" else ",", index=False, **options)
