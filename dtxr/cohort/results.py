"""Read a cohort's store back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtxr.cohort.bookkeeping import record_of
from dtxr.cohort.columns import aside, table_of
from dtxr.cohort.scan import group_of
from dtxr.cohort.store import FAILURES_KEY, INFO_KEY
from dtxr.io.files import PathLike
from dtxr.io.store.maps import read_dataset
from dtxr.io.store.node import Node
from dtxr.model import checks
from dtxr.model.errors import DatasetError, GridError, StoreError, warn
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.variables import SPACE, without


def _attrs(root: Node) -> dict[str, Any]:
    attrs = root.attrs()
    if root.checked_kind(attrs) != "cohort":
        raise StoreError(f"{root} holds one result, not a cohort. Open it with dtxr.open_zarr().")
    return attrs


def cohort_table(store: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The statistics and quality figures of every scan in a cohort's store. No voxel is read.

    Returns
    -------
    pandas.DataFrame
        A row a scan: ``status`` (done, failed or pending), what the cohort knew of it, its grid and shells,
        ``brain_ml``, the share of the brain that each flag marks, each map's mean, median and standard
        deviation in the mask (as in ``fa_mean``), ``error`` and ``warnings``.
    """
    root = Node.at(store, None, storage_options)
    attrs, found = _attrs(root), {}
    for name in attrs[INFO_KEY]:
        error = attrs[FAILURES_KEY].get(name, "")
        record = {} if error else record_of(root.child(group_of(name))) or {}
        own = {"status": "failed" if error else "done" if record else "pending", **record.get("figures", {})}
        found[name] = own | {"error": error, "warnings": "\n".join(record.get("warnings", []))}
    taken = {title for own in found.values() for title in own}
    rows = {
        name: {"status": own["status"], **aside(attrs[INFO_KEY][name], taken), **own}
        for name, own in found.items()
    }
    table = table_of(rows)
    return table[[*table.columns.drop(["error", "warnings"]), "error", "warnings"]]


def stack_scans(
    store: PathLike,
    variables: str | Sequence[str] | None = None,
    *,
    group: str | None = None,
    scans: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Join the scans of a cohort's store along ``subject``, lazily. Maps must share one grid.

    Parameters
    ----------
    variables
        By default all that do not run along ``volume``.
    group
        A result inside each scan's group, such as a region table or a connectome. Those need no common
        grid, and a label that a scan lacks is NaN there.
    scans
        The names of the scans to take. By default all that are finished.
    storage_options
        For fsspec, such as credentials.
    """
    root = Node.at(store, None, storage_options)
    parts: dict[str, xr.Dataset] = {}
    for name, node in _finished(root, scans):
        ds = read_dataset(node.child(group_of(group)) if group else node)
        names = [str(key) for key, array in ds.data_vars.items() if variables or "volume" not in array.dims]
        chosen = names if variables is None else checks.choices(f"variable of {name!r}:", variables, names)
        ds = without(ds, [key for key in ds.data_vars if key not in chosen])
        parts[name] = _like(ds, name, *next(iter(parts.items()))) if parts else ds
    subject = xr.DataArray(np.array(list(parts), object), dims="subject", name="subject")
    first, *_ = datasets = list(parts.values())
    stacked = xr.concat(
        [ds.drop_vars("grid", errors="ignore") for ds in datasets],
        subject,
        data_vars="all",
        coords="different",
        compat="equals",
        join="outer",
        combine_attrs="override",
    )
    stacked.attrs = recorded({}, "stack_scans", store=store, group=group, scans=list(parts))
    return stacked.assign_coords({"grid": first["grid"].variable} if "grid" in first.coords else {})


def _finished(root: Node, wanted: Sequence[str] | None) -> Iterator[tuple[str, Node]]:
    attrs = _attrs(root)
    names = list(attrs[INFO_KEY]) if wanted is None else checks.choices("scan", wanted, attrs[INFO_KEY])
    nodes = {name: root.child(group_of(name)) for name in names}
    missing = [name for name, node in nodes.items() if name in attrs[FAILURES_KEY] or record_of(node) is None]
    if missing and (wanted is not None or len(missing) == len(names)):
        raise StoreError(f"{root} has no result for {missing[0]!r}. dtxr.cohort_table() says why.")
    if missing:
        warn(f"Left out {len(missing)} scan(s) that failed or are yet to run, such as {missing[0]!r}.")
    return ((name, node) for name, node in nodes.items() if name not in missing)


def _like(ds: xr.Dataset, name: str, first_name: str, first: xr.Dataset) -> xr.Dataset:
    """*ds* with exactly the first scan's coordinates, from which its own may differ by header rounding."""
    if set(ds.data_vars) != set(first.data_vars):
        odd = sorted(map(str, set(ds.data_vars) ^ set(first.data_vars)))
        raise DatasetError(
            f"Only one of {name!r} and {first_name!r} has {odd}. Pass the variables that all have."
        )
    if not set(SPACE) & set(first.dims):
        return ds
    own, wanted = Grid.of(ds), Grid.of(first)
    if not own.matches(wanted):
        raise GridError(
            f"{name!r} has {own.describe()}, but {first_name!r} has {wanted.describe()}. "
            "Only scans on one grid can be stacked: register them first, or choose some with scans=."
        )
    return ds.assign_coords({dim: first[dim].variable for dim in SPACE})
