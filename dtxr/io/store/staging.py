"""Replace a group so that no interruption loses the old one or passes off half of the new one.

The new group is written to a hidden folder and marked; only then does it take the old one's place.
"""

import contextlib
import hashlib
import os
import shutil
import socket
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import psutil

from dtxr.io.store import disk
from dtxr.io.store.node import KIND_KEY, METADATA, OWN_PREFIX, Node
from dtxr.io.store.sharing.ledger import Ledger
from dtxr.model import checks
from dtxr.model.errors import StoreError

_ZARR_2 = {".zgroup", ".zattrs", ".zmetadata"}


def check_target(node: Node, overwrite: bool, *, parents: bool = True) -> None:
    """Refuse, before any work, to write where something would be lost."""
    checks.flag("overwrite", overwrite)
    for parent in node.ancestors if parents else []:
        if (parent.head() or {}).get("node_type") != "group" and parent.entries():
            raise StoreError(
                f"{parent} exists and is not a Zarr 3 group, so nothing is written into it. "
                "Choose another path."
            )
    entries = node.entries()
    if not entries:
        return
    metadata = node.head() or {}
    is_group = metadata.get("node_type") == "group" or ".zgroup" in entries
    if not is_group and not node.is_local and node.fs.exists(_publishing(node)):
        return  # what an interrupted copy left
    if not is_group:
        raise StoreError(
            f"{node} exists and is not a Zarr store, so it is never replaced. Choose another path."
        )
    if not overwrite:
        raise StoreError(f"{node} exists. Pass overwrite=True to replace it, or choose another path.")
    if metadata.get("attributes", {}).get(KIND_KEY) == "cohort" or Ledger(node).is_cohorts():
        raise StoreError(
            f"{node} holds a whole cohort, so one result does not replace it. "
            "Name a new group inside it, or another path."
        )
    check_members(node, set(entries))


def check_members(node: Node, names: set[str]) -> None:
    for name in names - _ZARR_2 - {METADATA}:
        if not any(node.fs.exists(f"{node.path}/{name}/{file}") for file in (METADATA, ".zarray", ".zgroup")):
            raise StoreError(
                f"{node} also holds {name!r}, which is not part of the store. Move that away first."
            )


@contextlib.contextmanager
def replacing(node: Node, overwrite: bool) -> Iterator[Node]:
    """A hidden node to fill and mark, which becomes *node* if the block finishes."""
    node = node.in_its_hierarchy()
    check_target(node, overwrite)
    ledger = Ledger(node.ancestors[0]) if node.group else None
    with (
        as_store_error(node),
        _among_runs(ledger, node, overwrite)
        if ledger is not None and ledger.is_cohorts()
        else _alone(node) as stage,
    ):
        yield stage
        disk.sync_below(stage.fs, stage.path)
        check_target(node, overwrite)  # someone may have got there meanwhile


@contextlib.contextmanager
def as_store_error(node: Node) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(f"{node} could not be written: {error.strerror or error}.") from error


@contextlib.contextmanager
def _alone(node: Node) -> Iterator[Node]:
    folder = node.root if node.group or not node.is_local else str(Path(node.root).parent)
    tag = hashlib.sha256(f"{socket.gethostname()} {node}".encode("utf-8", "surrogateescape")).hexdigest()[:12]
    stage = replace(node, root=f"{folder}/{OWN_PREFIX}{tag}-{os.getpid()}-{uuid.uuid4().hex[:8]}", group=())
    try:
        if node.is_local:
            _sweep(Path(folder), tag, Path(node.path))
        yield stage
        for parent in node.ancestors:  # a reader must not find the old listing over the new data
            parent.put_listing(consolidated=False)
        publish(stage, node)
        for parent in reversed(node.ancestors):
            _consolidate(parent)
    finally:
        remove(stage)


@contextlib.contextmanager
def _among_runs(ledger: Ledger, node: Node, overwrite: bool) -> Iterator[Node]:
    """In a cohort's store, to which runs may be publishing."""
    with ledger.working() as owner:
        stage = ledger.work.stage(owner, node.group[0])
        stage.start()
        yield stage.new
        with ledger.held() as journal:
            check_target(node, overwrite)
            if not stage.is_whole():
                raise StoreError(f"{node} was not written: its scan was removed meanwhile.")
            ledger.unlist()
            for parent in node.ancestors[1:]:
                parent.put_listing(consolidated=False)
            journal.move([(node.path, stage.old.path)]).move([(stage.new.path, node.path)])
            for parent in reversed(node.ancestors[1:]):
                journal.list_members(parent)
            journal.finish()


def publish(stage: Node, node: Node) -> None:
    """Put a finished hidden node in the place of *node*."""
    (_rename if node.is_local else _copy)(stage, node)


def remove(node: Node) -> None:
    with contextlib.suppress(OSError):
        disk.delete(node.fs, node.path)


def _consolidate(node: Node) -> None:
    seen = None
    while seen != (seen := node.entries()):  # again if another writer added a group meanwhile
        node.put_listing()


def _rename(stage: Node, node: Node) -> None:
    target, aside = Path(node.path), Path(stage.path + "-old")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with contextlib.suppress(FileNotFoundError):
            target.rename(aside)
        Path(stage.path).rename(target)
        disk.sync(target.parent)
    finally:
        if aside.exists() and not target.exists():
            aside.rename(target)
    shutil.rmtree(aside, ignore_errors=True)


def _sweep(folder: Path, tag: str, target: Path) -> None:
    """Clear up after killed writers of the same target; one killed between its two renames left the
    old store aside.
    """
    for left in folder.glob(f"{OWN_PREFIX}{tag}-*"):
        if not psutil.pid_exists(int(left.name.split("-")[2])):
            if left.name.endswith("-old") and not target.exists():
                left.rename(target)
            shutil.rmtree(left, ignore_errors=True)


def _publishing(node: Node) -> str:
    return f"{node.path}/{OWN_PREFIX}publishing"


def _copy(stage: Node, node: Node) -> None:
    """An object store cannot rename. Take the old marks away, copy, and bring the new marks last."""
    fs = node.fs
    new = [file[len(stage.path) :] for file in fs.find(stage.path)]
    old = [
        file[len(node.path) :]
        for file in fs.find(node.path)
        if not file[len(node.path) + 1 :].startswith(OWN_PREFIX)
    ]
    fs.pipe_file(_publishing(node), b"")
    for files in ([f for f in old if f.endswith(METADATA)], set(old) - set(new)):
        _delete(node, [node.path + file for file in files])
    disk.copy(fs, stage.path, node.path)
    fs.rm_file(_publishing(node))


def _delete(node: Node, files: list[str]) -> None:
    for file in files:  # one by one: a list would be taken for glob patterns
        with contextlib.suppress(FileNotFoundError):
            node.fs.rm_file(file)
