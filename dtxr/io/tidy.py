"""Results as tables, for pandas, R and spreadsheets."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtxr.io.files import PathLike, as_path, writing
from dtxr.model.conform import dataset_of
from dtxr.model.errors import DatasetError, FileError, ParameterError, warn
from dtxr.model.participants import beside, participants_of
from dtxr.model.profiles import ADVICE, opposed
from dtxr.model.progress import shown
from dtxr.model.variables import DIMENSIONS, SPACE

#: The dimensions that become columns, as in fa_mean and centroid_x. All others become rows.
_ACROSS = ("statistic", *DIMENSIONS)
#: What is said of a region, bundle or edge itself. It comes first, in whatever order a store lists it.
_SIZES = ("count", "volume", "mean_length", "area")


def is_table(ds: xr.Dataset) -> bool:
    """Whether it holds something, and neither voxels nor the points of streamlines."""
    return bool(ds.data_vars) and not {*SPACE, "point"} & set(ds.dims)


def long_table(ds: xr.Dataset) -> pd.DataFrame:
    """A row for each region, position or edge, and for each subject if there are several."""
    if not is_table(ds):
        raise DatasetError(
            f"A table has a row for each region, position or edge, but this dataset has {dict(ds.sizes)}. "
            "Summarise it first, with region_stats(), profile() or connectome(); or, for a row for each "
            "value, save its .to_dataframe()."
        )
    ds = ds.drop_vars("grid", errors="ignore").compute()
    spanned = (dim for array in (*ds.data_vars.values(), *ds.coords.values()) for dim in array.dims)
    rows = sorted(dict.fromkeys(dim for dim in spanned if dim not in _ACROSS), key=lambda d: d != "subject")
    rows = rows[::-1] if rows == ["target", "source"] else rows
    sizes = {dim: ds.sizes[dim] for dim in rows}

    def flat(variable: xr.Variable) -> Any:
        return variable.set_dims(sizes).transpose(*rows).values.ravel()

    labelling = [name for name, c in ds.coords.items() if set(c.dims) <= set(rows) and name not in _ACROSS]
    columns = {name: flat(ds[name].variable) for name in dict.fromkeys([*rows, *labelling])}
    for name, array in sorted(ds.data_vars.items(), key=lambda item: item[0] not in _SIZES):
        across = [dim for dim in array.dims if dim in _ACROSS]
        chosen = [str(ds[dim].item()) for dim in _ACROSS[:1] if dim in ds.coords and not ds[dim].dims]
        for index in np.ndindex(*(ds.sizes[dim] for dim in across)):
            labels = [str(ds[dim].values[i]) for dim, i in zip(across, index, strict=True)]
            title = "_".join([str(name), *(labels or (chosen if name not in _SIZES else []))])
            if title in columns:
                raise DatasetError(f"Two columns would be called {title!r}. Rename one of the variables.")
            values = flat(array.variable.isel(dict(zip(across, index, strict=True))))
            columns[title] = pd.array(values, "Int64") if labels == ["count"] and _whole(values) else values
        if array.attrs.get("units", "1") != "1":
            columns[f"{name}_units"] = np.full(int(np.prod(list(sizes.values()))), array.attrs["units"])
    table = pd.DataFrame(columns)
    if "subject" in ds.dims:
        _warn_if_opposed(ds)
        known = participants_of(ds).drop(columns=labelling, errors="ignore")
        table = with_columns(table, known.iloc[flat(xr.Variable("subject", np.arange(len(known))))])
    if _is_symmetric(ds):
        places = (xr.Variable(dim, np.arange(sizes[dim])) for dim in ("source", "target"))
        table = table[np.less_equal(*map(flat, places))]
    return table.reset_index(drop=True)


def _whole(values: Any) -> bool:
    return not np.nan_to_num(values % 1).any()


def _is_symmetric(ds: xr.Dataset) -> bool:
    """Then each edge needs one row."""
    if not {"source", "target"} <= set(ds.dims) or not np.array_equal(ds["source"], ds["target"]):
        return False
    mirrored = ds.rename(source="target", target="source")
    return all(a.variable.broadcast_equals(mirrored[name].variable) for name, a in ds.data_vars.items())


def _warn_if_opposed(ds: xr.Dataset) -> None:
    is_profile = "centroid" in ds and set(ds["centroid"].dims) == {"subject", "position", "axis"}
    if is_profile and len(against := ds["subject"].values[opposed(ds["centroid"], "subject")]):
        warn(f"The profiles of {against[:10].tolist()} run the other way than the rest. {ADVICE}")


def with_columns(table: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """*table* with what is *known* of each row's scan after its first column."""
    known = beside(known, table.columns).set_axis(table.index)
    return pd.concat([table.iloc[:, :1], known, table.iloc[:, 1:]], axis=1)


def check_table_path(path: PathLike) -> Path:
    if (file := as_path(path)).suffix.lower() not in (".csv", ".tsv"):
        raise FileError(f"{file}: tables are saved as .csv or .tsv.")
    return file


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-+=@]|[\t\r]", cell) else cell


@shown
def save_table(table: "pd.DataFrame | pd.Series[Any] | xr.Dataset | xr.DataArray", path: PathLike) -> None:
    """Write a table as .csv or .tsv, so that a spreadsheet shows its text as text.

    Text that would be taken for a formula, such as ``=1+1``, gets a leading apostrophe.

    Parameters
    ----------
    table
        A pandas table; or the result of `region_stats`, `Tractogram.profile` or `Tractogram.connectome`,
        of one scan or a stack. That gets a row for each region, position or edge.
    """
    file = check_table_path(path)
    if isinstance(table, xr.DataArray):
        table = dataset_of(table)
    if isinstance(table, xr.Dataset):
        table = long_table(table)
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise ParameterError(f"save_table() takes a DataFrame or a Dataset, not {type(table).__name__}.")
    frame = pd.DataFrame(table)
    flat = beside(frame, frame.index.names).reset_index() if any(frame.index.names) else frame
    flat = flat.astype(object).map(_inert).rename(columns=_inert)
    with writing(file) as partial:
        options = {"encoding": "utf-8", "errors": "backslashreplace", "lineterminator": "\r\n"}
        flat.to_csv(partial, sep="\t" if file.suffix.lower() == ".tsv" else ",", index=False, **options)
