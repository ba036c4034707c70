"""Take scans out of a cohort's store."""

import contextlib
import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from dtxr.cohort.scan import group_of
from dtxr.cohort.states import cohort_attrs
from dtxr.cohort.store import Store
from dtxr.io.files import PathLike
from dtxr.io.store import disk
from dtxr.io.store.maps import read_dataset
from dtxr.io.store.node import METADATA, Node
from dtxr.io.store.sharing.ledger import DUE, State
from dtxr.model import checks
from dtxr.model.errors import DtxrError, ParameterError, collecting, warn


def remove_scans(
    store: PathLike, names: str | Iterable[str], *, storage_options: Mapping[str, Any] | None = None
) -> list[str]:
    """Delete scans from a cohort's store, for good: their results, kept results, rows and unfinished work.

    Your own groups inside a scan's group go with it. Groups of yours beside the scans stay, with a warning if
    they mention one. Stores of later stages are not touched.

    Parameters
    ----------
    names
        Names of scans. A BIDS participant such as ``"sub-07"`` that is no scan's name stands for all their
        scans. If one is unknown, nothing is removed.
    storage_options
        For fsspec, such as credentials.

    Returns
    -------
    list of str
        The names of the scans that were removed.
    """
    shelf = Store(Node.at(store, None, storage_options))
    cohort_attrs(shelf.root)
    ledger, fs = shelf.ledger, shelf.ledger.fs
    with shelf.writing():
        states = {state.name: state for state in ledger.states()}
        chosen = _chosen(names, states)
        for name in chosen:
            with ledger.held():
                # The state goes last, so that a removal that was interrupted can be repeated.
                held = shelf.held(name)
                shelf.put_states([state := replace(held.state or states[name], status=DUE)])
                ledger.drop_listings()
                ledger.work.purge({group_of(name)})
                if (
                    held.record or state.record or not held.is_group
                ):  # else it is the user's, and had that name
                    disk.delete(fs, shelf.node(name).path)
                disk.delete(fs, f"{ledger.path}/kept/{group_of(name)}")
                disk.delete(fs, ledger.state_file(group_of(name)))
    shelf.drop_unused_templates()
    gone, people = set(chosen), {_person(states[name]) for name in chosen} - {None}
    if others := [name for name, state in states.items() if name not in gone and _person(state) in people]:
        warn(f"The same participants still have the scan(s) {checks.listed(others)} in the store.")
    if twins := _twins(
        (s for name, s in states.items() if name not in gone), map(states.__getitem__, chosen)
    ):
        warn(f"A removed scan is still in the store under another name: {twins}.")
    own = set(shelf.root.entries()) - {METADATA, *map(group_of, set(states) - gone)}
    if mentions := [path for name in sorted(own) for path in _mentioning(shelf.root, name, gone)]:
        warn(
            f"The group(s) {checks.listed(mentions)} still hold data of a removed scan. Write them "
            "anew; or, if they are a later stage, call remove_scans() on that store too."
            + " `dtxr normalize --overwrite` builds its template anew."
            * ("template" in mentions)
        )
    return chosen


def _person(state: State) -> str | None:
    return f"sub-{state.info['subject'].removeprefix('sub-')}" if "subject" in state.info else None


def _chosen(names: str | Iterable[str], states: Mapping[str, State]) -> list[str]:
    scans: dict[str | None, list[str]] = {}
    for name, state in states.items():
        scans.setdefault(_person(state), []).append(name)
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not given:
        raise ParameterError("No scan was named.")
    for name in given:
        if not isinstance(name, str) or (name not in states and name not in scans):
            raise ParameterError(f"The store has no scan {name!r}. {checks.suggestion(name, states)}")
    return list(dict.fromkeys(own for name in given for own in ([name] if name in states else scans[name])))


def _mentioning(root: Node, path: str, names: set[str]) -> Iterator[str]:
    """The groups here and below that were made from one of these scans, or stack or average one."""
    with contextlib.suppress(DtxrError), collecting():
        node = root.child(path)
        if (node.head() or {}).get("node_type") != "group":
            return
        attrs, stacked = node.attrs(), set()
        averaged = set(map(str, scans)) if isinstance(scans := attrs.get("scans"), list) else set()
        with contextlib.suppress(DtxrError):
            stacked = set(read_dataset(node)["subject"].values.flat) if node.head("subject") else set()
        text = json.dumps(attrs.get("history", ""), ensure_ascii=False)
        if (
            (stacked | averaged) & names
            or str(attrs.get("scan")) in names
            or any(repr(name) in text for name in names)
        ):
            yield path
        for name in node.groups():
            yield from _mentioning(root, f"{path}/{name}", names)


def absences(store: Store, everyone: Collection[str], ran: Iterable[str]) -> list[str]:
    """A notice of the stored scans that are not among *everyone*; a warning if one *ran* by a new name."""
    known, ledger = set(map(group_of, everyone)), store.ledger
    absent = [group for group in ledger.groups() if group not in known]
    if not absent:
        return []
    new = [state for name in ran if (state := ledger.state(group_of(name)))]
    if new and (twins := _twins(filter(None, map(ledger.state, absent)), new)):
        warn(
            f"The store holds one scan under two names, and its tables count it twice: {twins}. "
            "Take the first out with dtxr.remove_scans()."
        )
    return [
        f"The store holds {len(absent):,} scan(s) that this input does not have: "
        f"{checks.listed(map(unquote, absent))}. They stay in its tables until dtxr.remove_scans(), or the "
        "command `dtxr remove`, takes them out."
    ]


def _twins(states: Iterable[State], others: Iterable[State]) -> str:
    """Those that have the image of one of the *others*. Several series may have one DICOM folder."""

    def keys(state: State) -> list[tuple[str, str | None]]:
        found = (state.record.get(key) for key in ("path", "source")) if state.record else ()
        return [(key, state.info.get("series")) for key in found if key]

    names = {key: other.name for other in others for key in keys(other)}
    pairs = {state.name: names[key] for state in states for key in keys(state) if key in names}
    return checks.listed(f"{name} (as {other})" for name, other in pairs.items())
