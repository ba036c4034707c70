"""A result's record: what it was made from, so that a rerun can tell whether it still holds.

Paths decide nothing. A record is a JSON object, whose keys docs/cohort-store.md lists.
"""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from dtxr.cohort.inputs import Options, digest_at, digest_now, move_of, moved, stamp_at
from dtxr.cohort.row import Row
from dtxr.cohort.scan import Scan, StoredScan, is_dicom, origin_of
from dtxr.io.bids import inherited
from dtxr.io.digests import digest_of
from dtxr.io.files import Stamp, ending_of
from dtxr.io.formats import read_header
from dtxr.io.sidecars import beside
from dtxr.io.store.node import FORMAT_KEY, Node
from dtxr.model.errors import DtxrError, collecting

RECORD_KEY = "dtxr_scan"
Record: TypeAlias = Mapping[str, Any]
#: The roles of the inputs that are the scan itself.
IMAGE = ("dwi", "voxels")


def files_of(scan: Scan) -> dict[str, str]:
    """The addresses of all that opening the scan may read, by role."""
    if isinstance(scan, StoredScan):
        return {"dwi": f"{scan.node}/"}
    files = {"dwi": scan.path, **({} if is_dicom(scan) else beside(scan.path)), **scan.files}
    if not is_dicom(scan):
        files |= {f"json {n}": file for n, file in enumerate(inherited(scan.path, ".json"))}
    if ending_of(scan.path, (".hdr", ".nhdr", ".mih")):
        with contextlib.suppress(DtxrError, OSError), collecting():
            files["voxels"] = read_header(scan.path).voxels.path
    return {role: str(file) for role, file in files.items()}


def fingerprint(scan: Scan, pipeline_identity: str, files: Mapping[str, str] | None = None) -> str:
    """Of all that decides a result but the contents of its inputs, whose *files* may be known already."""
    roles = sorted(files_of(scan) if files is None else files)
    named = sorted(scan.files) if {"grad", "bvec"} <= set(roles) else []  # which decides between two tables
    picked = (
        scan.upstream["result"]
        if isinstance(scan, StoredScan)
        else is_dicom(scan) and scan.info.get("series")
    )
    return digest_of(pipeline_identity, roles, named, picked)


def source_of(scan: Scan, digests: Mapping[str, str | None]) -> str | None:
    """What tells a scan from any other, from the digests of its inputs by role."""
    if isinstance(scan, StoredScan):
        return str(scan.upstream["source"])
    return digests["dwi"] and digest_of([digests.get(role) for role in IMAGE])


def source_now(scan: Scan) -> str | None:
    files = {} if isinstance(scan, StoredScan) else files_of(scan)
    return source_of(scan, {role: digest_now(files[role]) for role in IMAGE if role in files})


def made_from(
    scan: Scan,
    files: Mapping[str, str],
    stamps: Mapping[str, Stamp | None],
    row: Row,
) -> dict[str, Any]:
    """The inputs of a result. *stamps* are those of the *files*, and of all else that was opened for it."""

    def entry(address: str) -> dict[str, Any]:
        stamp = stamps[address]
        # What changed while it was in use gets a digest that nothing matches.
        return {"stamps": [stamp], "digest": stamp and (digest_at(address, stamp) or "")}

    inputs = {role: entry(address) | {"path": address} for role, address in files.items()}
    inputs["dwi"]["path"] = None if is_dicom(scan) else files["dwi"]
    for role, address in files.items():
        if role != "dwi" and Path(address).is_dir():  # of DICOM files, and often named after the patient
            inputs[role]["path"] = None
    return {
        "path": origin_of(scan),
        "made_at": origin_of(scan),
        "source": source_of(scan, {role: each["digest"] for role, each in inputs.items()}),
        "inputs": inputs,
        "opened": {address: entry(address) for address in stamps if address not in files.values()},
        "row": {"cells": row.seen, "whole": row.whole},
        **({"upstream": dict(scan.upstream)} if isinstance(scan, StoredScan) else {}),
    }


def token_of(record: Record) -> str:
    """Two results with one token are the same result."""
    inputs = {role: each["digest"] for role, each in record["inputs"].items()}
    opened = sorted(str(each["digest"]) for each in record["opened"].values())
    return digest_of(record["fingerprint"], sorted(inputs.items()), opened, record["row"])


def record_of(node: Node) -> dict[str, Any] | None:
    """The record in a finished scan's group."""
    try:
        attrs = node.attrs()
    except DtxrError:
        return None
    return attrs.get(RECORD_KEY) if FORMAT_KEY in attrs else None


def if_current(
    record: Record, scan: Scan, files: Mapping[str, str], options: Options, shared: dict[str, Any]
) -> Record | None:
    """The record with today's paths and stamps, if it was made from the same contents; or else None.

    *shared* remembers the stamps of stores, which many scans may have opened.
    """
    move = move_of(record["made_at"], origin_of(scan))
    options = (scan.node.options if isinstance(scan, StoredScan) else None) or options
    if _row_differs(record, scan.info, move):
        return None
    inputs, opened = {}, {}
    for role, address in files.items():
        if (entry := _if_unchanged(record["inputs"][role], [address], options, {})) is None:
            return None
        inputs[role] = entry | {"path": entry["path"] and address}
    for address, old in record["opened"].items():
        # Whether a file that a function opened has moved with the study cannot be told, so both places count.
        places = list(dict.fromkeys([address, moved(address, move)]))
        if (entry := _if_unchanged(old, places, options, shared if address[-1] == "/" else {})) is None:
            return None
        opened[address] = entry
    upstream = {"upstream": dict(scan.upstream)} if isinstance(scan, StoredScan) else {}
    return {**record, "inputs": inputs, "opened": opened, "path": origin_of(scan), **upstream}


def _row_differs(record: Record, info: Mapping[str, str], move: tuple[str, str]) -> bool:
    cells = record["row"]["cells"]
    return bool(record["row"]["whole"] and set(info) - set(cells)) or any(
        info.get(title) not in (cell, moved(cell, move) if isinstance(cell, str) else cell)
        for title, cell in cells.items()
    )


def relocated(record: Record, newer: Record | None) -> Record:
    """An older record, with the paths at which the scan was last seen."""
    if newer is None or "token" not in record:
        return record
    move = move_of(record["path"], newer["path"])
    inputs = {
        role: e | {"path": e["path"] and moved(e["path"], move)} for role, e in record["inputs"].items()
    }
    return {**record, "inputs": inputs, **{key: newer[key] for key in ("path", "home") if key in newer}}


def has_changed(record: Record, newer: Record | None, info: Mapping[str, str]) -> bool:
    """Whether an input is known to differ: from its file, the scan's row, or that of a *newer* result."""
    if "token" not in record:
        stamps = record["inputs"].items()
        return any(stamp and (now := stamp_at(path)) and now[0] != stamp[0] for path, stamp in stamps)
    move, inputs = move_of(record["made_at"], record["path"]), record["inputs"]
    latest = newer["inputs"] if newer and "token" in newer else inputs
    own = [role for role in inputs if role in latest and not role.startswith("recipe")]
    if _row_differs(record, info, move) or any(
        latest[role]["digest"] != inputs[role]["digest"] for role in own
    ):
        return True
    places = [(entry["path"], entry) for entry in inputs.values()]
    places += [(moved(address, move), entry) for address, entry in record["opened"].items()]
    return any(
        at and "://" not in at and stamp_at(at) is not None and not _if_unchanged(entry, [at], None, {})
        for at, entry in places
    )


def _if_unchanged(
    entry: Mapping[str, Any], addresses: list[str], options: Options, known: dict[str, Any]
) -> dict[str, Any] | None:
    needs_options = "://" in addresses[0] and any(stamp and stamp[-1] for stamp in entry["stamps"])
    if needs_options and not options:
        return None
    known |= {at: stamp_at(at, options if needs_options else None) for at in addresses if at not in known}
    found = {address: known[address] for address in addresses if known[address] is not None}
    if not found or not entry["digest"]:
        return dict(entry) if not found and entry["digest"] is None else None
    for address, stamp in found.items():
        if stamp not in entry["stamps"] and digest_at(address, stamp) != entry["digest"]:
            return None
    return {**entry, "stamps": list(found.values())}
