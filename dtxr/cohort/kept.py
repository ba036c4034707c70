"""The results that runs have displaced: list them, get them back, or delete them."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from dtxr.cohort.bookkeeping import Record, has_changed, relocated
from dtxr.cohort.condition import is_damaged
from dtxr.cohort.publishing import stranding
from dtxr.cohort.states import UNKNOWN
from dtxr.cohort.store import Kept, Store
from dtxr.io.files import PathLike
from dtxr.io.store import disk
from dtxr.io.store.node import Node
from dtxr.io.store.sharing.ledger import DONE, DUE, State
from dtxr.model import checks
from dtxr.model.errors import StoreError, warn


def list_kept(store: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The results that later runs displaced, and that the store keeps.

    Parameters
    ----------
    storage_options
        For fsspec, such as credentials.

    Returns
    -------
    pandas.DataFrame
        A row a result, each scan's newest first: ``scan``, ``pipeline``, ``since`` when it is kept, its
        ``bytes``, and a ``path`` at which `open_zarr` and ``xarray.open_datatree`` open it.
    """
    return _table(_chosen(_store(store, storage_options), None, None))


def restore_kept(
    store: PathLike,
    pipeline: str,
    *,
    scans: str | Iterable[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> list[str]:
    """Put kept results back in their places, without computing. Those that they displace are kept in turn.

    A result that is damaged, or whose scan has changed since, comes back as pending.

    Parameters
    ----------
    pipeline
        A label from `list_kept`. Of several such results of a scan, the newest is taken.
    scans
        The names of the scans. By default all that have such a result.
    storage_options
        For fsspec, such as credentials.

    Returns
    -------
    list of str
        The names of the scans.
    """
    shelf = _store(store, storage_options)
    newest: dict[str, Kept] = {}
    for kept in _chosen(shelf, checks.choice("kept pipeline", pipeline, _labels(shelf)), scans):
        newest.setdefault(kept.record["name"], kept)
    stale = []
    with shelf.writing() as owner:
        for name, kept in newest.items():
            stage = shelf.ledger.work.stage(owner, shelf.group(name))
            held = shelf.held(name)
            record, info = relocated(kept.record, held.record), held.state.info if held.state else {}
            if is_stale := is_damaged(kept.node, record) or has_changed(record, held.record, info):
                stale.append(name)
            with shelf.ledger.held() as journal:
                held = shelf.held(name)
                if not shelf.still_keeps(kept) or (held.record is None and held.is_group):
                    raise StoreError(f"{shelf.node(name)} was changed by another writer: not restored.")
                shelf.put_states([State(name, DUE, info, record=held.record)])  # until the journal ends
                state = State(name, DUE if is_stale else DONE, info, record=record)
                displaced = shelf.replace(journal, state, kept, stage, keep=True)
            for said in stranding(displaced.stranded):
                warn(f"{name}: {said}")
    if stale:
        warn(
            f"The restored results of {checks.listed(stale)} are damaged, or their inputs have changed. "
            "They count as pending until they are run again."
        )
    return list(newest)


def prune_kept(
    store: PathLike,
    pipeline: str | None = None,
    *,
    scans: str | Iterable[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Delete kept results, for good. The results in place are not touched.

    Parameters
    ----------
    pipeline
        A label from `list_kept`. By default all.
    scans
        The names of the scans. By default all.
    storage_options
        For fsspec, such as credentials.

    Returns
    -------
    pandas.DataFrame
        What was deleted, as `list_kept` showed it.
    """
    shelf = _store(store, storage_options)
    label = None if pipeline is None else checks.choice("kept pipeline", pipeline, _labels(shelf))
    chosen = _chosen(shelf, label, scans)
    table = _table(chosen)
    with shelf.writing() if chosen else contextlib.nullcontext():
        for kept in chosen:
            with shelf.ledger.held() as journal:
                if shelf.still_keeps(kept):
                    journal.delete(kept.file).delete(kept.node.path).finish()
                    shelf.tidy_kept(kept)
    shelf.drop_unused_templates()
    return table


def _store(store: PathLike, options: Mapping[str, Any] | None) -> Store:
    root = Node.at(store, None, options)
    return Store(root, alone=root.finished_kind() != "cohort")


def _label(record: Record) -> str:
    return str(record.get("pipeline", UNKNOWN))


def _labels(store: Store) -> list[str]:
    if labels := sorted({_label(kept.record) for kept in _chosen(store, None, None)}):
        return labels
    raise StoreError(f"{store.root} keeps no displaced result.")


def _chosen(store: Store, label: str | None, scans: str | Iterable[str] | None) -> list[Kept]:
    found = [
        kept
        for group in store.kept_groups()
        for kept in store.kept(group)
        if label in (None, _label(kept.record))
    ]
    if scans is None:
        return found
    wanted = set(
        checks.choices("scan with such a kept result:", scans, (kept.record["name"] for kept in found))
    )
    return [kept for kept in found if kept.record["name"] in wanted]


def _table(chosen: list[Kept]) -> pd.DataFrame:
    rows = [
        (
            kept.record["name"],
            _label(kept.record),
            pd.Timestamp(kept.since),
            sum(disk.sizes_below(kept.node.fs, kept.node.path).values()),
            str(kept.node),
        )
        for kept in chosen
    ]
    return pd.DataFrame(rows, columns=["scan", "pipeline", "since", "bytes", "path"])
