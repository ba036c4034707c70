"""The participants' columns of a stack of scans.

They are an attribute of the coordinate ``subject``, by label. So they follow any selection, and leave the
variables, and what ``to_dataframe`` gives, as they are.
"""

import json
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_KEY = "participants"
#: The columns that name the person. In a stack, BIDS's "subject" has made room for the dimension.
_PERSON = ("info_subject", "participant_id", "subject_id", "participant", "subjectid", "subject", "person")


def subject_coordinate(table: pd.DataFrame) -> xr.Variable:
    """From a table with a row per scan."""
    rows = {str(name): row.dropna().to_dict() for name, row in table.astype(object).iterrows()}
    attrs = {_KEY: json.dumps({"columns": list(table.columns), "rows": rows})} if len(table.columns) else {}
    return xr.Variable("subject", np.array(list(rows), object), attrs)


def participants_of(ds: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """A row for each place along ``subject``: the stack's columns, and the user's own coordinates."""
    labels = ds["subject"].values.ravel().tolist()
    known = json.loads(ds["subject"].attrs.get(_KEY, '{"columns": [], "rows": {}}'))
    table = pd.DataFrame([known["rows"].get(label, {}) for label in labels], labels, known["columns"])
    for name, coordinate in ds.coords.items():
        if coordinate.dims == ("subject",) and name not in ("subject", "grid"):
            table[name] = pd.Series(coordinate.values, labels).replace("", None)
    return table


def people_of(ds: xr.Dataset | xr.DataArray) -> "np.ndarray[Any, Any]":
    """For each place along ``subject``, a number that the scans of one person share."""
    table, own = participants_of(ds), np.arange(ds.sizes["subject"])
    if (title := person_column(table)) is None:
        return own
    codes = pd.factorize(table[title])[0]
    return np.where(codes < 0, -1 - own, codes)


def person_column(table: pd.DataFrame) -> Any:
    """The title of the column that names each row's person, or None."""
    titles = {str(title).lower().replace(" ", "_"): title for title in table.columns}
    return next((titles[key] for key in _PERSON if key in titles), None)


def as_coordinate(column: "pd.Series[Any]") -> xr.Variable:
    """Missing text is empty, since Zarr stores no mixture of text and NaN."""
    is_number = pd.api.types.is_numeric_dtype(column)
    return xr.Variable("subject", column.to_numpy() if is_number else column.fillna("").to_numpy(object))


def beside(table: pd.DataFrame, taken: Collection[Any]) -> pd.DataFrame:
    """*table* with ``info_`` before each title that is *taken*."""
    return table.rename(columns=lambda title: free_title(title, taken, table.columns))


def free_title(title: str, taken: Collection[Any], others: Collection[Any]) -> str:
    free = title
    while free in taken or (free != title and free in others):
        free = f"info_{free}"
    return free
