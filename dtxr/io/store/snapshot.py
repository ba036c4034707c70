"""A group as it was when it was opened. Reading it later gives those numbers, or an error.

Zarr takes a missing chunk for the fill value, and reads whatever file now has a chunk's name.
"""

import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from dtxr.io.digests import digest_of, stream_digest
from dtxr.io.files import Stamp, note_stamp, stamp_of
from dtxr.io.store.arrays import is_signed, is_whole
from dtxr.io.store.node import METADATA, NO_MEMBERS, Node, is_appended, unmarked
from dtxr.model.checks import listed
from dtxr.model.errors import StoreError, warn


@dataclass(frozen=True)
class Snapshot:
    node: Node
    document: dict[str, Any]  # the group's metadata, which lists its arrays and nothing else
    stamps: Mapping[str, Stamp]  # of the arrays' files, by their paths in the group

    @classmethod
    def of(cls, node: Node) -> Self:
        for _ in range(3):
            before, document = stamp_in(node, METADATA), node.metadata() or {}
            listing = (document.get("consolidated_metadata") or NO_MEMBERS)["metadata"]
            members = {name: member for name, member in listing.items() if "/" not in name}
            # xarray may have added arrays without listing them.
            unlisted = [n for n in node.entries() if n not in members] if _is_listable(node) else []
            members |= {name: node.head(name) or {} for name in unlisted if name != METADATA}
            arrays = {name: member for name, member in members.items() if member.get("node_type") == "array"}
            stamps = stamps_below(node, list(arrays)) if _is_listable(node) else {METADATA: before or []}
            if stamp_in(node, METADATA) == before:
                listed_alone = {"consolidated_metadata": NO_MEMBERS | {"metadata": arrays}}
                return cls(node, document | listed_alone, stamps)
        raise StoreError(f"{node} keeps changing. Open it when its writer has finished.")

    @property
    def attrs(self) -> dict[str, Any]:
        """Those that say what the data are, not where they came from."""
        return {k: v for k, v in unmarked(self.document.get("attributes", {})).items() if k != "history"}

    @classmethod
    def for_reading(cls, node: Node) -> Self:
        snapshot = cls.of(node)
        snapshot._warn_of_gaps()
        note_stamp(f"{node}/", snapshot.stamp)
        return snapshot

    def _warn_of_gaps(self) -> None:
        """Where xarray has written over dtxr's arrays, a chunk may be gone because it became background."""
        if not is_appended(self.document) or not _is_listable(self.node):
            return
        files = Counter(key.partition("/")[0] for key in self.stamps if not key.endswith(METADATA))
        documents = {
            name: self.node.head(name) for name in self.document["consolidated_metadata"]["metadata"]
        }
        if gaps := [
            name
            for name, document in documents.items()
            if document and _has_every_chunk(name, document) and files[name] < _chunk_count(document)
        ]:
            warn(
                f"{self.node} lacks chunks of {listed(gaps)}, which are read as background. xarray has "
                "written there, and leaves such chunks out unless it is given write_empty_chunks=True. "
                "If it did not write these variables, the chunks are lost."
            )

    def stamp(self) -> Stamp:
        return store_stamp(self.node, self.attrs, self.stamps)

    def digest(self) -> str:
        """Of the contents, which are all read for it."""
        fs, path = self.node.fs, self.node.path
        return digest_of(self.attrs, [(key, stream_digest(fs.open(f"{path}/{key}"))) for key in self.stamps])

    def dataset(self, **options: Any) -> xr.Dataset:
        """As xarray opens it, with every chunk checked when it is read."""
        from dtxr.io.store.guarded import Guarded  # zarr takes a while to import

        store = Guarded(self.node.zarr_store(read_only=True), self)
        ds: xr.Dataset = xr.open_zarr(store, consolidated=True, zarr_format=3, **options)
        return ds

    def check(self, key: str, data: Any) -> None:
        """Raise unless *data*, which was just read as the chunk *key*, is what the group held."""
        array = key.partition("/")[0]
        file, owner = (key, f"{array}/{METADATA}") if _is_listable(self.node) else (METADATA, METADATA)
        now = stamp_in(self.node, file)
        if data is not None and _same(now, self.stamps.get(file)) and is_whole(data):
            return
        if not _same(stamp_in(self.node, owner), self.stamps.get(owner)) or (
            now is not None and not _same(now, self.stamps.get(file))
        ):
            raise StoreError(f"{self.node} was replaced or changed after it was opened. Open it again.")
        document = self.node.head(array)
        if document is None or (now is None and key in self.stamps):
            damaged = True
        elif data is None:
            damaged = _has_every_chunk(array, document) and not is_appended(self.document)
        else:
            damaged = document["codecs"][-1]["name"] == "blosc" and not is_whole(data)
        if damaged:
            scan = self.document.get("attributes", {}).get("scan")
            raise StoreError(
                f"{self.node} is damaged: its file {key} is {'missing' if data is None else 'cut short'}. "
                + (f"Run the scan {scan!r} again to repair it." if scan else "Write it again.")
            )


def store_stamp(node: Node, *parts: Any) -> Stamp:
    """It also says whether the store needs options, without which a request may go to another server."""
    return [digest_of(*parts), bool(node.options) and not node.is_local]


def _is_listable(node: Node) -> bool:
    return not node.root.startswith(("http://", "https://"))


def _same(one: Stamp | None, other: Stamp | None) -> bool:
    """A change of owner or permissions is none."""
    return (one or [])[:2] == (other or [])[:2]


def _has_every_chunk(name: str, document: Mapping[str, Any]) -> bool:
    if name == "grid":  # its value is its checksum
        return bool(document.get("attributes", {}).get("checksum"))
    # Older stores have these unsigned, and none of them can hold only the fill value.
    return is_signed(document) or name in ("points", "n_points", "z", "y", "x", "bval", "bvec")


def _chunk_count(document: Mapping[str, Any]) -> int:
    chunks = document["chunk_grid"]["configuration"]["chunk_shape"]
    return math.prod(-(-n // chunk) for n, chunk in zip(document["shape"], chunks, strict=True))


def stamp_in(node: Node, key: str) -> Stamp | None:
    if node.is_local:
        return stamp_of(f"{node.path}/{key}")
    try:
        return _remote_stamp(node.fs.info(f"{node.path}/{key}"))
    except FileNotFoundError:
        return None


def stamps_below(node: Node, members: list[str]) -> dict[str, Stamp]:
    """Of every file in these members."""
    start = len(node.path) + 1
    if not node.is_local:
        found = {file[start:]: info for file, info in node.fs.find(node.path, detail=True).items()}
        wanted = set(members)
        return {key: _remote_stamp(found[key]) for key in sorted(found) if key.partition("/")[0] in wanted}
    files = [
        f"{folder}/{name}"
        for member in members
        for folder, _, names in os.walk(f"{node.path}/{member}")
        for name in names
        if not name.startswith(".")
    ]
    stamps = {file[start:].replace(os.sep, "/"): stamp_of(file) for file in sorted(files)}
    return {key: stamp for key, stamp in stamps.items() if stamp is not None}


def _remote_stamp(info: Mapping[str, Any]) -> Stamp:
    """Each file system has its own word for a file's version."""
    version = next((info[key] for key in ("ETag", "etag", "mtime", "created") if info.get(key)), "")
    return [info.get("size"), str(version.timestamp() if hasattr(version, "timestamp") else version)]
