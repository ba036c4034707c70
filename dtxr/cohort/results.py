"""Read a cohort's store back, as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dtxr.cohort.condition import made_groups
from dtxr.cohort.scan import group_of
from dtxr.cohort.states import finished, pipelines_of, states_of
from dtxr.io.columns import aside, table_of
from dtxr.io.files import PathLike
from dtxr.io.store.maps import read_dataset
from dtxr.io.store.node import Node
from dtxr.io.store.sharing.ledger import DUE
from dtxr.io.tidy import is_table, long_table, with_columns
from dtxr.model import checks
from dtxr.model.errors import StoreError, collecting, warn
from dtxr.model.profiles import ADVICE, opposed, turned
from dtxr.model.progress import shown
from dtxr.recipe.steps import MAPS

_LAST = ["pipeline", "error", "warnings"]
#: The quality figures that may confound a group test. They go with the participants' columns.
_COVARIATES = (
    "displacement_mean",
    "displacement_max",
    "replaced_slices",
    "noise_median",
    "registration_quality",
)


@shown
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
        A row per scan: ``status`` (done, failed or pending), what the cohort knew of it, its grid and shells,
        ``brain_ml``, the share of the brain that each flag marks, each map's mean, median and standard
        deviation in the mask (as in ``fa_mean``), the ``pipeline`` that made it, ``error`` and ``warnings``.
        After ``correct``, also ``displacement_mean`` and ``displacement_max`` in mm, and ``replaced_slices``.
        With a stored transform, ``registration_quality``. With a ``jacobian``, as after ``normalize``,
        ``brain_ml`` is the volume in the scan's own space.
        With *group*, a row for each scan and region, position or edge: ``scan``, the participants' columns,
        the figures of motion, noise and registration, ``pipeline``, the regions' numbers and names, and the
        values with their units. Results of several pipelines get a warning.
    """
    root = Node.at(store, None, storage_options)
    if group is not None:
        parts, known = results_of(root, group, None)
        table = pd.concat([long_table(ds) for ds in parts.values()], keys=parts, names=["scan", None])
        table = table.reset_index("scan").reset_index(drop=True)
        return with_columns(table, known.loc[table["scan"]])
    states, found = states_of(root), {}
    labels = pipelines_of({name: state.record for name, state in states.items() if state.record}, root)
    for name, state in states.items():
        record = state.record or {}
        own = {"status": "pending" if state.status == DUE else state.status, **record.get("figures", {})}
        notes = {"error": state.error, "warnings": "\n".join(record.get("warnings", []))}
        found[name] = own | {"pipeline": labels.get(name, "")} | notes
    taken = {title for own in found.values() for title in own}
    rows = {
        name: {"status": own["status"], **aside(states[name].info, taken), **own}
        for name, own in found.items()
    }
    table = table_of(rows) if rows else table_of({}).assign(**dict.fromkeys(["status", *_LAST], ""))
    return table[[*table.columns.drop(_LAST), *_LAST]]


def results_of(
    root: Node, group: str | None, scans: Sequence[str] | None
) -> tuple[dict[str, xr.Dataset], pd.DataFrame]:
    """One result of each finished scan, lazily; and a table of their rows and pipelines."""
    states = states_of(root)
    records = finished(root, states, scans)
    nodes = {name: _result(root.child(group_of(name)), group) for name in records}
    # A group that the user wrote is no pipeline's.
    made = {
        n: r
        for n, r in records.items()
        if len(nodes[n].group) == 1 or nodes[n].group[1] in made_groups(root.child(group_of(n)), r)
    }
    labels = pipelines_of(made, root)
    own = {n: _covariates(records.get(n, {})) | {"pipeline": labels.get(n, "")} for n in states}
    taken = {title for row in own.values() for title in row}
    rows = {n: aside(state.info, taken) | own[n] for n, state in states.items()}
    known = table_of(rows)
    known = known.loc[list(records), [*known.columns.drop("pipeline"), "pipeline"]]
    return _one_way({name: read_dataset(node) for name, node in nodes.items()}), known


def _covariates(record: Mapping[str, Any]) -> dict[str, Any]:
    return {title: value for title, value in record.get("figures", {}).items() if title in _COVARIATES}


def _one_way(parts: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """With all profiles running the same way."""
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
        node = root if alone else root.child(group_of(next(iter(finished(root, states_of(root), None)))))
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
            f"{node} has no result {group!r}. {checks.suggestion(group, [MAPS, *node.groups()])} "
            "Here group= names a result of the pipeline, and no group of people."
        )
    return node
