"""What a result was made from: files, DICOM folders and groups of stores.

Each has an address, which for a store ends in a slash. Its stamp is quick to take, and changes whenever it is
touched. Its digest reads it all, and changes only with its contents.
"""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dtxr.io.dicom import files_in
from dtxr.io.digests import digest_of, stream_digest
from dtxr.io.files import Stamp, stamp_of
from dtxr.io.store.node import Node
from dtxr.io.store.sharing.ledger import Ledger
from dtxr.io.store.snapshot import Snapshot, store_stamp
from dtxr.model.errors import DtxrError

Options = Mapping[str, Any] | None

#: By address and stamp, so that a file that all scans share is read once.
_KNOWN: dict[str, str] = {}
_MOST_KNOWN = 4096


def stamp_at(address: str, options: Options = None) -> Stamp | None:
    """None if nothing is there."""
    if address.endswith("/"):
        with contextlib.suppress(DtxrError, OSError):
            node = Node(address[:-1], (), options)
            if node.finished_kind() == "cohort":
                return cohort_stamp(node)
            return Snapshot.of(node).stamp()
        return None
    if os.path.isdir(address):  # noqa: PTH112 (never raises)
        return [digest_of([(os.path.relpath(f, address), stamp_of(f)) for f in files_in(Path(address))])]
    return stamp_of(address)


def cohort_stamp(root: Node) -> Stamp:
    """Of all that its table shows."""
    states = Ledger(root).states()
    return store_stamp(root, [(s.name, s.status, s.info, (s.record or {}).get("token")) for s in states])


def digest_at(address: str, stamp: Stamp | None) -> str | None:
    """Of the contents that had this stamp. None if they cannot be read, or have changed since.

    An object store is not read for it: its files' versions stand for their contents.
    """
    if stamp is None or "://" in address:
        return (stamp and stamp[0]) or None
    if (known := _KNOWN.get(key := digest_of(address, stamp))) is not None:
        return known
    try:
        digest = _digest(address)
    except (DtxrError, OSError):
        return None
    if stamp_at(address) != stamp:
        return None
    if len(_KNOWN) > _MOST_KNOWN:
        _KNOWN.clear()
    _KNOWN[key] = digest
    return digest


def digest_now(address: str) -> str | None:
    return digest_at(address, stamp_at(address))


def _digest(address: str) -> str:
    if address.endswith("/"):
        node = Node(address[:-1])
        return str(cohort_stamp(node)[0]) if node.finished_kind() == "cohort" else Snapshot.of(node).digest()
    path = Path(address)
    if not path.is_dir():
        return stream_digest(path.open("rb"))
    digests = {os.path.relpath(file, path): stream_digest(file.open("rb")) for file in files_in(path)}
    # DICOM files may be renamed; the chunks of a store may not.
    return digest_of(digests if is_zarr(path) else sorted(digests.values()))


def is_zarr(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in ("zarr.json", ".zgroup", ".zarray"))  # noqa: PTH113


def move_of(old: str, new: str) -> tuple[str, str]:
    """The beginnings in which two paths differ: where a study was, and where it is."""
    before, after = (path.replace(os.sep, "/").split("/") for path in (old, new))
    while before and after and before[-1] == after[-1]:
        before, after = before[:-1], after[:-1]
    return "/".join(before), "/".join(after)


def moved(address: str, move: tuple[str, str]) -> str:
    """Where something is that has moved with the study."""
    before, after = move
    has_moved = before != after and address.replace(os.sep, "/").startswith(f"{before}/")
    return after + address[len(before) :] if has_moved else address
