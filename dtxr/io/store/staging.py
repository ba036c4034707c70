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

from dtxr.io.store.node import KIND_KEY, METADATA, OWN_PREFIX, Node
from dtxr.model import checks
from dtxr.model.errors import StoreError

_ZARR_2 = {".zgroup", ".zattrs", ".zmetadata"}


def check_target(node: Node, overwrite: bool, *, parents: bool = True) -> None:
    """Refuse, before any work, to write where something would be lost."""
    checks.flag("overwrite", overwrite)
    for parent in node.ancestors if parents else []:
        if (parent.metadata() or {}).get("node_type") != "group" and parent.entries():
            raise StoreError(
                f"{parent} exists and is not a Zarr 3 group, so nothing is written into it. "
                "Choose another path."
            )
    entries = node.entries()
    if not entries:
        return
    metadata = node.metadata() or {}
    is_group = metadata.get("node_type") == "group" or ".zgroup" in entries
    if not is_group and not node.is_local and node.fs.exists(_publishing(node)):
        return  # what an interrupted copy left
    if not is_group:
        raise StoreError(
            f"{node} exists and is not a Zarr store, so it is never replaced. Choose another path."
        )
    if not overwrite:
        raise StoreError(f"{node} exists. Pass overwrite=True to replace it, or choose another path.")
    if metadata.get("attributes", {}).get(KIND_KEY) == "cohort":
        raise StoreError(
            f"{node} holds a whole cohort, so one result does not replace it. "
            "Pass group=, or delete it yourself."
        )
    for name in set(entries) - _ZARR_2 - {METADATA}:
        if not any(node.fs.exists(f"{node.path}/{name}/{file}") for file in (METADATA, ".zarray", ".zgroup")):
            raise StoreError(
                f"{node} also holds {name!r}, which is not part of the store. Move that away first."
            )


@contextlib.contextmanager
def replacing(node: Node, overwrite: bool) -> Iterator[Node]:
    """A hidden node to fill and mark, which becomes *node* if the block finishes."""
    check_target(node, overwrite)
    folder = node.root if node.group or not node.is_local else str(Path(node.root).parent)
    tag = hashlib.sha256(f"{socket.gethostname()} {node}".encode("utf-8", "surrogateescape")).hexdigest()[:12]
    stage = replace(node, root=f"{folder}/{OWN_PREFIX}{tag}-{os.getpid()}-{uuid.uuid4().hex[:8]}", group=())
    try:
        if node.is_local:
            _sweep(Path(folder), tag, Path(node.path))
        yield stage
        check_target(node, overwrite)  # someone may have got there meanwhile
        for parent in node.ancestors:  # a reader must not find the old listing over the new data
            parent.put_listing(consolidated=False)
        publish(stage, node)
        for parent in reversed(node.ancestors):
            _consolidate(parent)
    except OSError as error:
        raise StoreError(f"{node} could not be written: {error.strerror or error}.") from error
    finally:
        remove(stage)


def publish(stage: Node, node: Node) -> None:
    """Put a finished hidden node in the place of *node*."""
    (_rename if node.is_local else _copy)(stage, node)


def remove(node: Node) -> None:
    if node.is_local:
        shutil.rmtree(node.path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            _delete(node, node.fs.find(node.path))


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
    marks = sorted((file for file in new if file.endswith(METADATA)), key=lambda file: -file.count("/"))
    for files in (sorted(set(new) - set(marks)), marks[:-1], marks[-1:]):
        if files:
            fs.copy(
                [stage.path + file for file in files], [node.path + file for file in files], on_error="raise"
            )
    fs.rm_file(_publishing(node))


def _delete(node: Node, files: list[str]) -> None:
    for file in files:  # one by one: a list would be taken for glob patterns
        with contextlib.suppress(FileNotFoundError):
            node.fs.rm_file(file)
