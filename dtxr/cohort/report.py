"""A cohort's store as a quality report."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import xarray as xr
from dask.system import CPU_COUNT

from dtxr.cohort.bookkeeping import record_of
from dtxr.cohort.corrections import corrections_of, unlike_distortion
from dtxr.cohort.results import cohort_table
from dtxr.cohort.scan import group_of
from dtxr.cohort.stages import Past, earlier_stages
from dtxr.cohort.templates import copies
from dtxr.io.files import PathLike, as_path
from dtxr.io.store.maps import read_dataset
from dtxr.io.store.node import Node
from dtxr.io.store.transforms import read_transform
from dtxr.model.errors import DtxrError, one_line
from dtxr.model.progress import shown
from dtxr.reports import findings, page, study
from dtxr.reports.examine import EXAMINED
from dtxr.reports.registered import Planes
from dtxr.reports.verdicts import BAD, Verdict

#: Each holds one scan's maps in memory.
_MOST_THREADS = 4


@shown
def cohort_report(
    store: PathLike,
    path: PathLike,
    *,
    title: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Path:
    """Save one self-contained HTML page on a cohort: the scans to look at and why, then a sortable table.

    A scan is named if it failed, gave a warning, has an outlying figure, or its stored maps show a wrong
    gradient table, a suspect mask, failed voxels, dropped slices or much motion. In the table each scan has
    a thumbnail and its figures from `cohort_table`. Every scan's tensors are read, a few scans at a time.
    Scans that were registered to a template are shown under its edges. A later stage's page includes what
    is known of its scans from the earlier ones.

    Parameters
    ----------
    store
        What `Cohort.run` wrote.
    path
        An .html file, which is replaced if it exists.
    title
        By default the store's name.
    storage_options
        For fsspec, such as credentials.
    """
    page.check_path(path)
    root, table = Node.at(store, None, storage_options), cohort_table(store, storage_options=storage_options)
    done = table.index[table["status"] == "done"]
    look_at = partial(_look_at, planes=cache(partial(_planes, root)))
    pasts, lost = earlier_stages(root)
    with ThreadPoolExecutor(min(CPU_COUNT, _MOST_THREADS)) as pool:
        seen = dict(zip(done, pool.map(look_at, (root.child(group_of(name)) for name in done)), strict=True))
        firsts = dict(zip(pasts, pool.map(_first_verdicts, pasts.values()), strict=True))
    thumbnails, verdicts, overlays = ({name: own[i] for name, own in seen.items()} for i in range(3))
    for name in verdicts.keys() & pasts.keys():
        verdicts[name] = findings.with_first_stage(verdicts[name], firsts[name], table.loc[name])
        table.loc[name, "warnings"] = _with_earlier(table.loc[name, "warnings"], pasts[name])
    corrections = corrections_of(root, done)
    notices, title = [*lost, *unlike_distortion(corrections)], title or Path(root.root).name
    study.save(table, thumbnails, verdicts, path, title, overlays, notices=notices, corrections=corrections)
    return as_path(path)


def _look_at(node: Node, planes: Callable[[str], Planes | None]) -> tuple[Any, Any, Any]:
    """One scan's thumbnail, verdicts and overlay. A damaged one must not cost the others their report."""
    try:
        ds, verdicts = _examined(node)
        thumbnail, overlay = study.thumbnail(ds), _on_template(ds, node, planes)
    except Exception as error:  # each codec and file system has its own
        why = f"Its results cannot be read: {one_line(error)}"
        return "", [Verdict("Store", BAD, why, "Run it again.")], ""
    return thumbnail, verdicts, overlay


def _examined(node: Node) -> tuple[xr.Dataset, list[Verdict]]:
    ds = read_dataset(node)
    held = ds[[name for name in EXAMINED if name in ds]].compute(scheduler="synchronous")
    groups = map(node.child, (record_of(node) or {}).get("groups", ()))
    signal = ds if "dwi" in ds else next((read_dataset(own) for own in groups if own.head("dwi")), None)
    verdicts = findings.verdicts_on(held, signal)
    return ds.assign({name: held.variables[name] for name in held.data_vars}), verdicts


def _first_verdicts(past: Past) -> list[Verdict] | None:
    try:
        return None if past.first is None else _examined(past.first)[1]
    except Exception:  # as in `_look_at`
        return None


def _with_earlier(warnings: Any, past: Past) -> str:
    own = warnings.splitlines() if isinstance(warnings, str) else []
    earlier = [
        f"{words} (In an earlier stage.)" for words in dict.fromkeys(past.warnings) if words not in own
    ]
    return "\n".join([*earlier, *own])


def _on_template(ds: xr.Dataset, node: Node, planes: Callable[[str], Planes | None]) -> str:
    note = (record_of(node) or {}).get("template")
    if note is None or (template := planes(note["digest"])) is None:
        return ""
    if note["holds_maps"]:
        return template.picture(ds)
    return template.picture(ds, read_transform(node.child(group_of(note["transform"]))))


def _planes(root: Node, digest: str) -> Planes | None:
    try:
        return Planes.of(copies.read(root, digest))
    except DtxrError:  # the store was copied without its hidden folder
        return None
