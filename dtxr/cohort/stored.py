"""A store as the input of the next stage."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from dtxr.cohort.bookkeeping import Record
from dtxr.cohort.scan import DICOM, Scan, StoredScan, group_of
from dtxr.cohort.states import UNKNOWN, finished, pipelines_of, result_id, states_of
from dtxr.io.store.node import Node
from dtxr.io.store.sharing.ledger import State

#: The figures of the acquisition and the registration, which a later stage's maps no longer show.
_HANDED_ON: tuple[str, ...] = ("shape", "voxel_size", "volumes", "shells")
_HANDED_ON += ("displacement_mean", "displacement_max", "replaced_slices", "noise_median", "left_out")
_HANDED_ON += ("registration_quality",)


def stored_scans(root: Node) -> tuple[list[StoredScan], list[str]]:
    """The scans that are done, and the names of all."""
    states = states_of(root)
    records = finished(root, states, None)
    pipelines_of(records, root)
    scans = [_scan(name, root.child(group_of(name)), states[name].info, records[name]) for name in records]
    return scans, list(states)


def as_they_stand(scans: Sequence[Scan]) -> list[Scan]:
    """With the results that their stores hold now, which may have been redone since they were listed."""
    states: dict[str, dict[str, State]] = {}
    renewed: list[Scan] = []
    for scan in scans:
        if isinstance(scan, StoredScan):
            if scan.node.root not in states:
                found = states_of(scan.node.ancestors[0])
                states[scan.node.root] = {group_of(name): state for name, state in found.items()}
            state = states[scan.node.root].get(scan.node.group[0])
            upstream = (
                _upstream(state.record) if state and state.record else {**scan.upstream, "result": None}
            )
            scan = replace(scan, upstream=upstream)
        renewed.append(scan)
    return renewed


def _scan(name: str, node: Node, info: Mapping[str, str], record: Record) -> StoredScan:
    path = Path(str(node)) if node.is_local else cast(Path, str(node))  # a Path would lose a URL's slashes
    return StoredScan(name, path, {}, info, node, _upstream(record))


def _upstream(record: Record) -> dict[str, Any]:
    image = record["upstream"]["image"] if "upstream" in record else record["path"]
    return {
        "result": result_id(record),
        "source": record.get("source") or record["path"],
        "image": None if image is None or image.startswith(DICOM) else image,
        "pipeline": record.get("pipeline", UNKNOWN),
        "identity": record.get("identity", UNKNOWN),
        "figures": {key: value for key, value in record["figures"].items() if key in _HANDED_ON},
    }
