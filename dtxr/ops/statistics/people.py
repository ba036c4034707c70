"""What is known of each scan: the stack's own columns, and the user's table, matched by label."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError, ParameterError, warn
from dtxr.model.participants import participants_of, person_column
from dtxr.ops.statistics.matching import Match, matched, sessions_in, spelt_alike, text_of

_IN_BIDS = re.compile(r"(?:^|.*[/_])sub-[A-Za-z0-9]+(?=$|[/_])")


class People(NamedTuple):
    """By place along ``subject``."""

    labels: Array  # as text
    table: pd.DataFrame
    persons: Array  # text that the scans of one person share
    match: Match | None  # to the user's table


def people_in(ds: xr.Dataset, data: Any, wanted: Sequence[str]) -> People:
    """The columns of *data* replace those of the stack. Variables along ``subject`` alone are columns too."""
    labels = np.array([text_of(label) for label in ds["subject"].values.tolist()], object)
    table = participants_of(ds).reset_index(drop=True)
    for name in wanted:
        if name in ds.data_vars and ds[name].dims == ("subject",) and name not in table:
            table[name] = ds[name].values
    by_name = [found[0] if (found := _IN_BIDS.match(label)) else label for label in labels]
    persons, match = _persons(table, np.array(by_name, object)), None
    if data is not None:
        frame = _as_frame(data)
        match = (
            matched(frame, labels, persons, table)
            if "subject" in ds.coords
            else _as_they_stand(frame, len(labels))
        )
        own = frame.reset_index(drop=True).reindex(match.rows).reset_index(drop=True)
        own = _less_its_sessions(own, table, labels) if match.by == "person" else own
        table = pd.concat([table.drop(columns=own.columns, errors="ignore"), own], axis=1)
        persons = _persons(own.drop(columns=[match.title], errors="ignore"), persons)
    for name in wanted:
        if name not in table:
            table[name] = table[_in_any_case(name, list(table.columns))]
    return People(labels, table, persons, match)


def _in_any_case(name: str, titles: list[Any]) -> Any:
    if len(found := [title for title in titles if str(title).casefold() == name.casefold()]) != 1:
        hint = checks.suggestion(name, titles) if titles else "The stack has none."
        raise ParameterError(
            f"Unknown column {name!r}. {hint} Columns come from participants.tsv or the manifest, from "
            "coordinates along 'subject', or from data=."
        )
    return found[0]


def _less_its_sessions(own: pd.DataFrame, table: pd.DataFrame, labels: Array) -> pd.DataFrame:
    """One row per person cannot say in which session each scan was taken."""
    if (ours := sessions_in(table)) is None or (theirs := sessions_in(own)) is None:
        return own
    if (odd := np.not_equal(*spelt_alike(table[ours], own[theirs], "ses")) & own[theirs].notna()).any():
        warn(
            f"data has one row per person, which is used for all their scans though it is of another session "
            f"for {checks.listed(labels[odd.to_numpy()], 5)}. If its values change, give it a row a session."
        )
    return own.drop(columns=theirs)


def _persons(table: pd.DataFrame, otherwise: Array) -> Array:
    if (title := person_column(table)) is None:
        return otherwise
    named = [
        other if pd.isna(cell) else text_of(cell) for cell, other in zip(table[title], otherwise, strict=True)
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
            f"data must be a pandas DataFrame, or a CSV or TSV file, with a row per scan or person; not this "
            f"{type(data).__name__}."
        )
    frame = (frame.reset_index() if frame.index.nlevels > 1 else frame).rename(columns=str)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ParameterError(f"data has two columns called {twice!r}. Rename one.")
    return frame


def _as_they_stand(frame: pd.DataFrame, count: int) -> Match:
    advice = "Label them, as in .assign_coords(subject=[...])."
    if len(frame) != count:
        raise DatasetError(
            f"data has {len(frame)} rows, but there are {count} subjects, without labels. {advice}"
        )
    warn(f"The subjects have no labels, so they are paired with the rows of data as they stand. {advice}")
    return Match(np.arange(count), "", "scan")
