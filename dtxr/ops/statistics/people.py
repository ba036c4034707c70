"""What is known of each scan: the stack's own columns, and the user's table, matched by label."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError, ParameterError, warn
from dtxr.model.participants import participants_of, person_column

#: Titles of columns that hold labels, even if those are numbers.
_LABELS = re.compile(r"(subject|participant|person|scan)?[\s_.-]*(id|name|label)?", re.IGNORECASE)
_IN_BIDS = re.compile(r"(?:^|.*[/_])sub-[A-Za-z0-9]+(?=$|[/_])")


class People(NamedTuple):
    """By place along ``subject``."""

    labels: Array  # as text
    table: pd.DataFrame
    persons: Array  # text that the scans of one person share
    unlisted: Array  # whether the user's table has no row for it


def people_in(ds: xr.Dataset, data: Any, wanted: Sequence[str]) -> People:
    """The columns of *data* replace those of the stack. Variables along ``subject`` alone are columns too."""
    labels = np.array([_text(label) for label in ds["subject"].values.tolist()], object)
    table = participants_of(ds).reset_index(drop=True)
    for name in wanted:
        if name in ds.data_vars and ds[name].dims == ("subject",) and name not in table:
            table[name] = ds[name].values
    by_name = [found[0] if (found := _IN_BIDS.match(label)) else label for label in labels]
    persons, unlisted = _persons(table, np.array(by_name, object)), np.zeros(len(labels), bool)
    if data is not None:
        frame = _as_frame(data)
        if "subject" in ds.coords:
            rows, key = _matched(frame, labels, persons, table)
        else:
            rows, key = _as_they_stand(frame, len(labels)), None
        own, unlisted = frame.reset_index(drop=True).reindex(rows).reset_index(drop=True), rows < 0
        table = pd.concat([table.drop(columns=own.columns, errors="ignore"), own], axis=1)
        persons = _persons(own.drop(columns=[key], errors="ignore"), persons)
    for name in wanted:
        if name not in table:
            hint = checks.suggestion(name, table.columns) if len(table.columns) else "The stack has none."
            raise ParameterError(
                f"Unknown column {name!r}. {hint} Columns come from participants.tsv or the manifest, from "
                "coordinates along 'subject', or from data=."
            )
    return People(labels, table, persons, unlisted)


def _text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def _persons(table: pd.DataFrame, otherwise: Array) -> Array:
    if (title := person_column(table)) is None:
        return otherwise
    named = [
        other if pd.isna(cell) else _text(cell) for cell, other in zip(table[title], otherwise, strict=True)
    ]
    return np.array(named, object)


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, xr.Dataset | xr.DataArray) and len(data.dims) == 1:
        data = data.to_dataframe() if isinstance(data, xr.Dataset) else data.to_series()
    try:
        frame = pd.DataFrame(data) if isinstance(data, pd.DataFrame | pd.Series | Mapping) else None
    except ValueError:
        frame = None
    if frame is None:
        raise ParameterError(
            f"data must be a pandas DataFrame, or a CSV or TSV file, with a row a scan or person; not this "
            f"{type(data).__name__}."
        )
    frame = (frame.reset_index() if frame.index.nlevels > 1 else frame).rename(columns=str)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ParameterError(f"data has two columns called {twice!r}. Rename one.")
    return frame


def _as_they_stand(frame: pd.DataFrame, count: int) -> Array:
    advice = "Label them, as in .assign_coords(subject=[...])."
    if len(frame) != count:
        raise DatasetError(
            f"data has {len(frame)} rows, but there are {count} subjects, without labels. {advice}"
        )
    warn(f"The subjects have no labels, so they are paired with the rows of data as they stand. {advice}")
    return np.arange(count)


def _bare(cells: Any, entity: str = "sub") -> list[str]:
    return [_text(cell).removeprefix(f"{entity}-") for cell in cells]


def _keys(frame: pd.DataFrame, labels: Array) -> Iterator[tuple[str | None, list[str]]]:
    """What may label the rows. Row numbers do only if no column does, and they are the stack's labels."""
    titled = [title for title in frame.columns if title and _LABELS.fullmatch(title)]
    is_count = frame.index.name is None and frame.index.dtype.kind in "iu"
    if not is_count or (not titled and sorted(_bare(frame.index)) == sorted(labels)):
        yield None, _bare(frame.index)
    are_numbers = all(label.isdigit() for label in labels)
    for title in dict.fromkeys([*titled, *([] if are_numbers else frame.columns)]):
        if title in titled or not pd.api.types.is_numeric_dtype(frame[title]):
            yield title, _bare(frame[title])


def _matched(frame: pd.DataFrame, labels: Array, persons: Array, table: pd.DataFrame) -> tuple[Array, Any]:
    """Each scan's row or −1: by its label, its person and session, or its person. And its labels' column."""
    sessions = [next((t[k] for k in ("session", "session_id") if k in t), None) for t in (frame, table)]
    ways: list[tuple[Any, list[Any], list[Any]]] = []
    for title, keys in _keys(frame, labels):
        ways.append((title, keys, _bare(labels)))
        if len(set(keys)) < len(keys) and all(column is not None for column in sessions):
            theirs, ours = (_bare(column, "ses") for column in sessions)
            ways.append(
                (None, list(zip(keys, theirs, strict=True)), list(zip(_bare(persons), ours, strict=True)))
            )
        else:
            ways.append((None, keys, _bare(persons)))
    found = [sum(map(set(keys).__contains__, sought)) for _, keys, sought in ways]
    if not any(found):
        raise DatasetError(
            f"No row of data is labelled as a subject is ({checks.listed(map(repr, labels), 3)}). Give it a "
            "column 'subject' with those labels, or make them its index."
        )
    title, keys, sought = ways[int(np.argmax(found))]
    rows: dict[Any, int] = {}
    for row, key in enumerate(keys):
        first = rows.setdefault(key, row)
        if first != row and key in sought and not frame.iloc[first].equals(frame.iloc[row]):
            raise DatasetError(
                f"data has different rows for {key!r}. Delete one; or, for a row a scan, add a column 'scan' "
                f"with labels such as {labels[0]!r}."
            )
    return np.array([rows.get(key, -1) for key in sought]), title
