"""A cohort's store as a quality report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dtxr.cohort.results import cohort_table
from dtxr.cohort.scan import group_of
from dtxr.io.files import PathLike, as_path
from dtxr.io.store.maps import read_dataset
from dtxr.io.store.node import Node
from dtxr.reports import page, study


def cohort_report(
    store: PathLike,
    path: PathLike,
    *,
    title: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Path:
    """Save one self-contained HTML page on a cohort: its failures, and a sortable table of its scans.

    Each scan has a thumbnail and its figures from `cohort_table`, with the outlying ones marked.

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
    thumbnails = {name: study.thumbnail(read_dataset(root.child(group_of(name)))) for name in done}
    study.save(table, thumbnails, path, title or Path(root.root).name)
    return as_path(path)
