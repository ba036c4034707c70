"""What has become of a result since it was published: what is lost of it, and what the user has added."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from dtxr.cohort.bookkeeping import Record
from dtxr.io.store import disk
from dtxr.io.store.arrays import is_whole
from dtxr.io.store.node import FORMAT_KEY, METADATA, PIPELINE_KEY, Node, is_appended
from dtxr.io.store.snapshot import Snapshot, stamp_in
from dtxr.model.errors import DtxrError

#: Often all zeros, and then xarray drops their chunks when it writes them again.
_OFTEN_BLANK = ("grid", "flags")


def made_groups(node: Node, record: Record) -> list[str]:
    """The groups inside that the pipeline made, and that the user has not replaced."""
    if "groups" in record:
        attrs = {name: _attrs(node.child(name)) for name in record["groups"]}
        return [name for name, own in attrs.items() if PIPELINE_KEY in own or FORMAT_KEY not in own]
    # Format 1 lists no groups, but streamlines and maps left their figures.
    return [
        name
        for name in _groups(node)
        for figures in [("streamlines", "brain_ml", *(f"{own}_mean" for own in node.child(name).entries()))]
        if any(f"{name}_{figure}" in record["figures"] for figure in figures)
    ]


def _attrs(node: Node) -> dict[str, object]:
    with contextlib.suppress(DtxrError):
        return node.attrs()
    return {}


def made_members(record: Record) -> set[str]:
    return {file.partition("/")[0] for file in record.get("files", ())}


def users_groups(node: Node, record: Record) -> list[str]:
    """By their paths in the scan's group: those beside the pipeline's groups, and those inside them."""
    made = made_groups(node, record)
    inside = [f"{name}/{own}" for name in made for own in _groups(node.child(name))]
    return [name for name in _groups(node) if name not in made] + inside


def _groups(node: Node) -> Iterator[str]:
    for name in node.entries():
        with contextlib.suppress(DtxrError):
            if name != METADATA and (node.head(name) or {}).get("node_type") == "group":
                yield name


def is_damaged(node: Node, record: Record) -> bool:
    """Whether a file of it is missing or cut short."""
    try:
        for group in (node, *map(node.child, record.get("groups", ()))):
            group.metadata()
    except DtxrError:
        return True
    sizes = {} if node.is_local else disk.sizes_below(node.fs, node.path)
    for file, size in record.get("files", {}).items():
        now = (stamp_in(node, file) or [None])[0] if node.is_local else sizes.get(file)
        if now != size and _is_lost(node, record, file, now is not None):
            return True
    return False


def _is_lost(node: Node, record: Record, file: str, exists: bool) -> bool:
    """Rather than changed by the user."""
    top, *rest = file.split("/")
    if top in record["groups"] and top not in made_groups(node, record):
        return False
    group, array = (node.child(top), rest[0]) if top in record["groups"] else (node, top)
    try:
        if not exists:
            return not (array in _OFTEN_BLANK and is_appended(group.head()))
        if file.endswith(METADATA):
            return node.head(str(Path(file).parent)) is None
        return not is_whole(node.fs.cat_file(f"{node.path}/{file}"))
    except (DtxrError, OSError):
        return True


def is_edited(node: Node, record: Record, users: list[str]) -> bool:
    """Whether the user has written to it, other than in these groups of their own."""
    groups = [node, *map(node.child, made_groups(node, record))]
    with contextlib.suppress(DtxrError):
        if any(is_appended(group.head()) for group in groups):
            return True
    own = tuple(f"{path}/" for path in users)
    return any(
        size != record["files"].get(file)
        and (file not in record["files"] or not _is_lost(node, record, file, True))
        for file, size in disk.sizes_below(node.fs, node.path).items()
        if not file.endswith(METADATA) and not file.startswith(own) and "/." not in f"/{file}"
    )


def can_stay(node: Node, path: str, incoming: Node) -> bool:
    """Whether a user's group has a place in the *incoming* result, where xarray can nest it."""
    parent, _, name = path.rpartition("/")
    parents = [incoming, incoming.child(parent)] if parent else [incoming]
    if parents[-1].head() is None or name.casefold() in map(str.casefold, parents[-1].entries()):
        return False
    try:
        nested = {
            "/".join(each.group[len(incoming.group) :]) or "/": Snapshot.of(each).dataset(chunks=None)
            for each in parents
        }
        nested |= dict(_tree(node, path))
    except (DtxrError, OSError, ValueError):  # which is no worse in one place than in the other
        return True
    try:
        xr.DataTree.from_dict(nested)
    except (ValueError, KeyError):
        return False
    return True


def _tree(node: Node, path: str) -> Iterator[tuple[str, xr.Dataset]]:
    yield path, Snapshot.of(node.child(path)).dataset(chunks=None)
    for name in _groups(node.child(path)):
        yield from _tree(node, f"{path}/{name}")
