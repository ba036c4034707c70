"""A cohort's results as one dataset, along ``subject``."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dtxr.cohort.results import results_of, table_names
from dtxr.cohort.scan import group_of
from dtxr.io.files import PathLike
from dtxr.io.store.node import Node
from dtxr.model import checks
from dtxr.model.errors import DatasetError, GridError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.history import recorded, with_scan_histories
from dtxr.model.participants import as_coordinate, beside, subject_coordinate
from dtxr.model.progress import shown
from dtxr.model.variables import SPACE, names_where, without

#: The coordinates that name regions, by the dimension that they run along.
_NAMES = {"label": "name", "source": "source_name", "target": "target_name"}


@shown
def stack_scans(
    store: PathLike,
    variables: str | Sequence[str] | None = None,
    *,
    group: str | None = None,
    scans: Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Join the scans of a cohort's store along ``subject``, lazily. Maps must share one grid.

    ``attrs["pipeline"]`` names the pipeline that made them. If there are several, there is a warning, and a
    coordinate ``pipeline``. ``attrs["scan_histories"]`` has the scans' own histories, as JSON.

    Parameters
    ----------
    variables
        By default all that do not run along ``volume``.
    group
        A result inside each scan's group, such as a region table or a connectome. Those need no common
        grid, and a label that a scan lacks is NaN there. Profiles that run the other way than the
        rest are turned round, with a warning.
    scans
        The names of the scans to take. By default all that are finished.
    columns
        Participants' columns to add as coordinates, as ``groupby`` needs. `save_table` and
        ``plot.profile(by=)`` find them all without this.
    storage_options
        For fsspec, such as credentials.
    """
    root = Node.at(store, None, storage_options)
    parts: dict[str, xr.Dataset] = {}
    results, known = results_of(root, group, scans)
    for name, ds in results.items():
        names = [str(key) for key, array in ds.data_vars.items() if variables or "volume" not in array.dims]
        _check_not_results(variables, names, root.child(group_of(name)))
        chosen = names if variables is None else checks.choices(f"variable of {name!r}:", variables, names)
        ds = without(ds, [key for key in ds.data_vars if key not in chosen])
        # Zarr's text type has no NaN for the regions that a scan lacks.
        ds = ds.assign_coords({k: ds[k].variable.astype(object) for k in _NAMES.values() if k in ds.coords})
        try:
            parts[name] = _like(ds, name, *next(iter(parts.items()))) if parts else ds
        except GridError as error:
            tables = [table for table in table_names(root, False) if table != group]
            advice = f" The scans' tables need no template: pass group=, one of {tables}." * bool(tables)
            raise GridError(f"{error}{advice}") from None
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
    histories = {name: str(ds.attrs.get("history", "")) for name, ds in parts.items()}
    stacked.attrs = with_scan_histories(stacked.attrs, histories)
    pipelines = list(dict.fromkeys(known["pipeline"]))
    stacked.attrs["pipeline"] = ", ".join(pipelines)
    known = beside(known, [*stacked.variables, *stacked.dims])
    chosen = [] if columns is None else checks.choices("column", columns, known.columns)
    chosen += ["pipeline"] if len(pipelines) > 1 and "pipeline" in known else []
    stacked = stacked.assign_coords(
        {"subject": subject_coordinate(known), **_region_names(datasets, stacked)}
    )
    stacked = stacked.assign_coords({title: as_coordinate(known[title]) for title in chosen})
    return stacked.assign_coords({"grid": first["grid"].variable} if "grid" in first.coords else {})


def _check_not_results(variables: Any, held: list[str], scan: Node) -> None:
    """A branch's result is easily taken for a variable, and its variables for the scan's."""
    wanted = variables if isinstance(variables, list | tuple) else [variables]
    lacking = [name for name in wanted if isinstance(name, str) and name not in held]
    if lacking and (results := scan.groups()) and (lacking[0] in results or not held):
        raise ParameterError(
            f"{lacking[0]!r} is no variable here. To stack a result inside each scan, pass group=, one of "
            f"{results}."
        )


def _like(ds: xr.Dataset, name: str, first_name: str, first: xr.Dataset) -> xr.Dataset:
    """*ds* with exactly the first scan's coordinates, from which its own may differ by header rounding."""
    if set(ds.data_vars) != set(first.data_vars):
        odd = sorted(map(str, set(ds.data_vars) ^ set(first.data_vars)))
        raise DatasetError(
            f"Only one of {name!r} and {first_name!r} has {odd}. Pass the variables that all have."
        )
    _check_one_model(ds, name, first_name, first)
    if not set(SPACE) & set(first.dims):
        return ds
    own, wanted = Grid.of(ds), Grid.of(first)
    if not own.matches(wanted):
        raise GridError(
            f"{name!r} has {own.describe()}, but {first_name!r} has {wanted.describe()}. "
            "Only scans on one grid can be stacked. Bring all of them to one template, with "
            "Cohort.normalize() or the command `dtxr normalize`; or choose some with scans=."
        )
    return ds.assign_coords({dim: first[dim].variable for dim in SPACE})


def _check_one_model(ds: xr.Dataset, name: str, first_name: str, first: xr.Dataset) -> None:
    """A stack has one set of attributes, and would fill up the shorter ODFs with NaN."""
    for key in names_where(ds, lambda spec: bool({"coefficient", "peak"} & set(spec.dims))):
        own, wanted = (
            {dim: n for dim, n in part[key].sizes.items() if dim not in SPACE}
            | {
                attr: part[key].attrs[attr]
                for attr in ("method", "shell", "stop_weight")
                if attr in part[key].attrs
            }
            for part in (ds, first)
        )
        for what in (what for what in own if what in wanted):
            a, b = own[what], wanted[what]
            if a != b and not (isinstance(a, float) and math.isclose(a, b, rel_tol=0.1)):
                raise DatasetError(
                    f"{key!r} has another scale in {name!r} ({what}: {a}) than in {first_name!r} ({b}). "
                    "Give all scans one model, with the same shell=, order= and max_fibers=; or pass other "
                    "variables."
                )


def _region_names(datasets: list[xr.Dataset], stacked: xr.Dataset) -> dict[str, xr.Variable]:
    """One name per label. Joining gives one a scan as soon as any scan lacks a region."""
    coords = {}
    for dim, name in _NAMES.items():
        if name in stacked.coords and stacked[name].ndim > 1 and all(name in ds.coords for ds in datasets):
            pairs = {
                pair for ds in datasets for pair in zip(ds[dim].values.tolist(), ds[name].values, strict=True)
            }
            if len(names := dict(pairs)) == len(pairs):
                coords[name] = xr.Variable(dim, np.array([names[n] for n in stacked[dim].values], object))
    return coords
