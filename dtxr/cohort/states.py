"""Where each scan of a cohort's store stands, in any format. Nothing here writes."""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from dtxr.cohort.bookkeeping import RECORD_KEY, Record, record_of
from dtxr.cohort.inputs import cohort_stamp, move_of, moved
from dtxr.cohort.scan import group_of
from dtxr.io.digests import digest_of
from dtxr.io.files import note_stamp
from dtxr.io.store.node import FORMAT_KEY, METADATA, Node
from dtxr.io.store.sharing.ledger import DONE, DUE, DUE_KEY, FAILED, FAILURES_KEY, INFO_KEY, Ledger, State
from dtxr.model.checks import choices, listed
from dtxr.model.errors import DtxrError, StoreError, warn

#: The label of a pipeline that a store of format 1 did not name.
UNKNOWN = "unknown"
#: Most of a record's size, which only a run needs.
_BULKY = ("inputs", "files")


class Held(NamedTuple):
    """What a scan's group holds."""

    state: State | None
    record: Record | None  # of the result that is there, whole or not
    is_group: bool  # whether it has Zarr's metadata


def held_in(node: Node, state: State | None) -> Held:
    """The group's record says which result it is. xarray's appending drops that, so the state has a copy."""
    try:
        head = node.head()
    except DtxrError:
        head = None
    attrs, noted = (head or {}).get("attributes", {}), state.record if state else None
    if FORMAT_KEY not in attrs:
        return Held(state, noted if noted and (head or node.entries()) else None, head is not None)
    own = attrs.get(RECORD_KEY)
    is_noted = own and noted and all(own.get(key) == noted.get(key) for key in ("token", "fingerprint"))
    return Held(state, noted if is_noted else own, True)


def held_at(node: Node) -> Held:
    """Of a scan's group in a cohort, or of one scan's store."""
    return held_in(node, Ledger(node.ancestors[0]).state(node.group[0]) if node.group else None)


def result_id(record: Record | None) -> str | None:
    """Which changes whenever the scan is redone."""
    return (record and f"{record.get('token', record['fingerprint'])}-{record.get('serial', 0)}") or None


def is_listed_only(root: Node, attrs: Mapping[str, Any]) -> bool:
    """Whether the states are in the root's attributes alone: in format 1, or a copy without hidden files."""
    return attrs.get(FORMAT_KEY) == 1 or not Ledger(root).is_cohorts()


def listed_states(root: Node, attrs: Mapping[str, Any]) -> Iterable[State]:
    infos, failures, due = attrs.get(INFO_KEY), attrs.get(FAILURES_KEY, {}), set(attrs.get(DUE_KEY, ()))
    if infos is None:
        records = (
            record_of(root.child(name)) for name in root.entries() if name != METADATA and name[0] != "."
        )
        infos = {record["name"]: {} for record in records if record}
    for name, info in infos.items():
        record = record_of(root.child(group_of(name)))
        status = FAILED if name in failures else DONE if record and name not in due else DUE
        yield State(name, status, info, failures.get(name, ""), record=record)


def cohort_attrs(root: Node) -> dict[str, Any]:
    attrs = root.attrs()
    if root.checked_kind(attrs) != "cohort":
        raise StoreError(f"{root} holds one result, not a cohort. Open it with dtxr.open_zarr().")
    return attrs


def states_of(root: Node) -> dict[str, State]:
    """By name, in order. Only a scan that is done, and whose input upstream still stands, has a record."""
    attrs, upstream = cohort_attrs(root), _Upstream(root)
    note_stamp(f"{root}/", lambda: cohort_stamp(root))
    found = {}
    for state in listed_states(root, attrs) if is_listed_only(root, attrs) else Ledger(root).states():
        held = held_in(root.child(group_of(state.name)), state) if state.status == DONE else None
        if held and held.record and held.is_group and upstream.stands(held.record, root):
            brief = {key: value for key, value in held.record.items() if key not in _BULKY}
            found[state.name] = replace(state, record=brief)
        else:
            found[state.name] = replace(state, status=FAILED if state.status == FAILED else DUE, record=None)
    return dict(sorted(found.items()))


def check_current(node: Node) -> None:
    """Refuse a part of a scan's result, such as its transform, if the scan or its input has changed since."""
    node = node.in_its_hierarchy()
    if not node.group or not (ledger := Ledger(node.ancestors[0])).is_cohorts():
        return
    held = held_in(ledger.root.child(node.group[0]), ledger.state(node.group[0]))
    if held.state is None or held.record is None:
        return
    if held.state.status != DONE or not _Upstream(ledger.root).stands(held.record, ledger.root):
        raise StoreError(f"{node} is out of date. Run {held.state.name!r} into {ledger.root} again first.")


class _Upstream:
    """The earlier stages of a store, as far as they can be reached."""

    def __init__(self, root: Node) -> None:
        self._root, self._ledger = root, functools.cache(self._find)

    def _find(self, store: str) -> Ledger | None:
        # Only this store's own server is asked.
        is_near = "://" not in store or store.split("/")[:3] == self._root.root.split("/")[:3]
        with contextlib.suppress(DtxrError, OSError):
            if is_near and (ledger := Ledger(Node(store, (), self._root.options))).is_cohorts():
                return ledger
        return None

    def _input(self, record: Record, root: Node) -> tuple[Ledger | None, str]:
        store, _, group = record["path"].rpartition("/")
        # The two stores may have moved together.
        places = (moved(store, move_of(record.get("home", str(root)), str(root))), store)
        return next(filter(None, map(self._ledger, places)), None), group

    def lineage(self, record: Record) -> list[tuple[Node, Record]]:
        found: list[tuple[Node, Record]] = []
        root = self._root
        while "upstream" in record and len(found) <= 20:
            ledger, group = self._input(record, root)
            earlier = ledger and held_in(ledger.root.child(group), ledger.state(group)).record
            if ledger is None or not earlier or result_id(earlier) != record["upstream"]["result"]:
                break
            root, record = ledger.root, earlier
            found.append((root.child(group), record))
        return found

    def stands(self, record: Record, root: Node, depth: int = 0) -> bool:
        if "upstream" not in record or depth > 20:
            return True
        ledger, group = self._input(record, root)
        state = ledger.state(group) if ledger else None
        if ledger is None or state is None:
            return True
        held = held_in(ledger.root.child(group), state)
        if (
            state.status != DONE
            or held.record is None
            or result_id(held.record) != record["upstream"]["result"]
        ):
            return False
        return self.stands(held.record, ledger.root, depth + 1)


def lineages(root: Node, records: Mapping[str, Record]) -> dict[str, list[tuple[Node, Record]]]:
    """The results that each scan's was made from, the nearest first, as far as they can be reached."""
    upstream = _Upstream(root)
    return {name: upstream.lineage(record) for name, record in records.items()}


def pipelines_of(records: Mapping[str, Record], what: object) -> dict[str, str]:
    """The label of each scan's pipeline, and a warning if they differ.

    A function that found other contents in one file, such as an atlas, counts as another pipeline.
    """
    versions: dict[str, set[str]] = {}
    for record in records.values():
        for address, entry in record.get("opened", {}).items():
            versions.setdefault(address, set()).update(filter(None, [entry["digest"]]))
    labels: dict[str, str] = {}
    first: dict[tuple[str, str], str] = {}  # a recipe's file may have been renamed
    for name, record in records.items():
        read = [e["digest"] for address, e in record.get("opened", {}).items() if len(versions[address]) > 1]
        suffix = f"-{digest_of(read)[:4]}" if read else ""
        labels[name] = first.setdefault(
            (record.get("identity", ""), suffix), record.get("pipeline", UNKNOWN) + suffix
        )
    if len(counts := Counter(labels.values())) > 1:
        warn(
            f"{what} mixes the results of {len(counts)} pipelines: "
            f"{listed(f'{label} ({n:,} scans)' for label, n in counts.most_common())}. "
            "Run one pipeline on all scans, or choose by the column 'pipeline' of dtxr.cohort_table()."
        )
    return labels


def finished(root: Node, states: Mapping[str, State], wanted: Iterable[str] | None) -> dict[str, Record]:
    """The records of the scans that are done. Any that is *wanted* must be."""
    names = list(states) if wanted is None else choices("scan", wanted, states)
    records = {name: record for name in names if (record := states[name].record)}
    missing = [name for name in names if name not in records]
    if not names:
        raise StoreError(f"{root} holds no scan.")
    if missing and (wanted is not None or not records):
        raise StoreError(f"{root} has no result for {missing[0]!r}. dtxr.cohort_table() says why.")
    if missing:
        warn(f"Left out {len(missing)} scan(s) that failed or are yet to run: {listed(missing)}.")
    return records
