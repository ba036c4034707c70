"""Read a cohort's store back, as tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import dask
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
from dtxr.io.tidy import is_table, long_table, with_columns
from dtxr.model import checks
from dtxr.model.errors import StoreError, collecting, warn
from dtxr.model.profiles import ADVICE, opposed, turned
from dtxr.recipe.steps import MAPS


def root_attrs(root: Node) -> dict[str, Any]:
    attrs = root.attrs()
    if root.checked_kind(attrs) != "cohort":
        raise StoreError(f"{root} holds one result, not a cohort. Open it with dtxr.open_zarr().")
    return attrs


def cohort_table(
    store: PathLike, *, group: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """A cohort's store as a table: each scan's statistics and quality figures, or one of its results.

    No voxel is read.

    Parameters
    ----------
    group
        The name of a region table, profile or connectome in each scan's group; ``"maps"`` if the pipeline's
        main line ends in one.
    storage_options
        For fsspec, such as credentials.

    Returns
    -------
    pandas.DataFrame
        A row a scan: ``status`` (done, failed or pending), what the cohort knew of it, its grid and shells,
        ``brain_ml``, the share of the brain that each flag marks, each map's mean, median and standard
        deviation in the mask (as in ``fa_mean``), ``error`` and ``warnings``. With *group*, a row for
        each scan and region, position or edge: ``scan``, the participants' columns, the regions' numbers
        and names, and the values with their units.
    """
    root = Node.at(store, None, storage_options)
    if group is not None:
        parts = results_of(root, group, None)
        table = pd.concat([long_table(ds) for ds in parts.values()], keys=parts, names=["scan", None])
        table = table.reset_index("scan").reset_index(drop=True)
        return with_columns(table, known_of(root).loc[table["scan"]])
    attrs, found = root_attrs(root), {}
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


def known_of(root: Node) -> pd.DataFrame:
    """What the cohort knew of each scan: BIDS entities, the participants' or a manifest's columns."""
    return table_of(root_attrs(root)[INFO_KEY])


def results_of(root: Node, group: str | None, scans: Sequence[str] | None) -> dict[str, xr.Dataset]:
    """One result of each finished scan, lazily. Profiles all run one way."""
    parts = {name: read_dataset(_result(node, group)) for name, node in _finished(root, scans)}
    shapes = {
        ds["centroid"].shape if "centroid" in ds and "position" in ds.dims else () for ds in parts.values()
    }
    if len(shapes) > 1 or len(shapes.pop()) != 2:
        return parts
    centroids = xr.DataArray(
        np.array(dask.compute(*(ds["centroid"].transpose("position", "axis").data for ds in parts.values()))),
        dims=("subject", "position", "axis"),
    )
    against = np.array(list(parts), object)[opposed(centroids, "subject")].tolist()
    if not against:
        return parts
    said = f"{len(against)} profile(s), such as that of {against[0]!r}, run the other way than the rest"
    if any("start" in parts[name]["position"].attrs for name in against):
        warn(f"{said}. They are left as start= made them: check that it picks the same end in every scan.")
    else:
        warn(f"{said}, and were turned round. {ADVICE}")
        parts |= {name: turned(parts[name]) for name in against}
    return parts


def table_names(root: Node, alone: bool) -> list[str]:
    """The results that are tables, going by the first finished scan; or by the root, if it is one scan's."""
    with collecting():
        node = root if alone else next(_finished(root, None))[1]
    results = {MAPS: node} | {name: node.child(name) for name in node.groups()}
    return [
        name for name, n in results.items() if n.finished_kind() == "dataset" and is_table(read_dataset(n))
    ]


def _result(node: Node, group: str | None) -> Node:
    if not group:
        return node
    if (child := node.child(group_of(group))).metadata() is not None:
        return child
    if group != MAPS:
        raise StoreError(
            f"{node} has no result {group!r}. {checks.suggestion(group, [MAPS, *node.groups()])}"
        )
    return node


def _finished(root: Node, wanted: Sequence[str] | None) -> Iterator[tuple[str, Node]]:
    attrs = root_attrs(root)
    names = list(attrs[INFO_KEY]) if wanted is None else checks.choices("scan", wanted, attrs[INFO_KEY])
    nodes = {name: root.child(group_of(name)) for name in names}
    missing = [name for name, node in nodes.items() if name in attrs[FAILURES_KEY] or record_of(node) is None]
    if missing and (wanted is not None or len(missing) == len(names)):
        raise StoreError(f"{root} has no result for {missing[0]!r}. dtxr.cohort_table() says why.")
    if missing:
        warn(f"Left out {len(missing)} scan(s) that failed or are yet to run, such as {missing[0]!r}.")
    return ((name, node) for name, node in nodes.items() if name not in missing)
