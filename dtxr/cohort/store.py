"""A store while runs write to it: a cohort's, with a group per scan, or one scan's, whose root is its result.

Workers write only into hidden stages. All else happens here, under the store's lock, by the rules in
docs/cohort-store.md.
"""

import contextlib
import itertools
import os
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from dtxr.cohort.bookkeeping import Record
from dtxr.cohort.condition import can_stay, is_edited, users_groups
from dtxr.cohort.migration import bring_up_to_date
from dtxr.cohort.scan import group_of
from dtxr.cohort.states import Held, held_in, result_id
from dtxr.cohort.templates import copies
from dtxr.io.store import disk
from dtxr.io.store.node import FORMAT_KEY, KIND_KEY, METADATA, Node
from dtxr.io.store.sharing.journal import Journal
from dtxr.io.store.sharing.ledger import Ledger, State
from dtxr.io.store.sharing.work import Stage
from dtxr.model.errors import StoreError


class Kept(NamedTuple):
    """A result that another displaced."""

    node: Node
    record: Record
    since: str

    @property
    def file(self) -> str:
        return f"{self.node.path}.json"


class Displaced(NamedTuple):
    kept: Record | None = None
    stranded: tuple[str, ...] = ()  # the user's groups that went with it


class Store:
    def __init__(self, root: Node, *, alone: bool = False) -> None:
        self.root, self.alone, self.ledger = root, alone, Ledger(root)

    def check(self) -> None:
        """Refuse anything but a cohort's store, or a place for one."""
        if self.alone or not self.root.entries():
            return
        attrs = self.root.attrs()
        if attrs.get(KIND_KEY) != "cohort" and (FORMAT_KEY in attrs or not self.ledger.is_cohorts()):
            raise StoreError(f"{self.root} exists and is not a cohort's store. Choose another path.")
        self.root.checked_kind(attrs)

    @contextlib.contextmanager
    def writing(self) -> Iterator[str]:
        """The owner of this writer's stages."""
        self.check()
        try:
            if not self.alone:
                bring_up_to_date(self.ledger)
            with self.ledger.working() as owner:
                yield owner
        except OSError as error:
            if error.errno is None:  # a lost connection to the cluster
                raise
            raise StoreError(f"{self.root} could not be written: {error.strerror or error}.") from error

    def group(self, name: str) -> str:
        return "scan" if self.alone else group_of(name)

    def node(self, name: str) -> Node:
        return self.root if self.alone else self.root.child(group_of(name))

    def held(self, name: str) -> Held:
        return held_in(self.node(name), None if self.alone else self.ledger.state(group_of(name)))

    def at_home(self, record: Record) -> Record:
        """A later stage notes where its store is, so that both stores can move together."""
        return {**record, "home": str(self.root)} if "upstream" in record else record

    def kept_groups(self) -> list[str]:
        return disk.names_in(self.ledger.fs, f"{self.ledger.path}/kept")

    def kept(self, group: str) -> list[Kept]:
        """The newest first."""
        folder, fs = self.ledger.folder.hidden("kept", group), self.ledger.fs
        numbers = [
            name[:-5]
            for name in disk.names_in(fs, folder.path)
            if name[:-5].isdigit() and name[-5:] == ".json"
        ]
        notes = {
            n: disk.read_json(fs, f"{folder.path}/{n}.json") for n in sorted(numbers, key=int, reverse=True)
        }
        return [Kept(folder.hidden(n), note["record"], note["since"]) for n, note in notes.items() if note]

    def drop_unused_templates(self) -> None:
        """The copies that no result names, in place or kept; unless a run is going on, which may need one."""
        if not (unused := copies.digests_in(self.ledger)):
            return
        with self.ledger.held():
            if self.ledger.work.others_are_running():
                return
            kept = (each.record for group in self.kept_groups() for each in self.kept(group))
            for record in itertools.chain((state.record for state in self.ledger.states()), kept):
                unused.discard((record or {}).get("template", {}).get("digest"))
                if not unused:
                    return
            for digest in unused:
                copies.drop(self.ledger, digest)

    # All that follows is done under the lock.

    def still_keeps(self, kept: Kept) -> bool:
        note = disk.read_json(self.ledger.fs, kept.file)
        return bool(note) and result_id(note["record"]) == result_id(kept.record)

    def tidy_kept(self, gone: Kept) -> None:
        if gone.node.is_local:
            with contextlib.suppress(OSError):
                Path(gone.node.path).parent.rmdir()

    def put_states(self, states: list[State]) -> None:
        if states and not self.alone:
            self.ledger.unlist()
            self.ledger.put_states((group_of(state.name), state) for state in states)

    def replace(
        self, journal: Journal, state: State, incoming: Node | Kept, stage: Stage, *, keep: bool
    ) -> Displaced:
        """Put the result that *state* records in its place. The user's groups stay where they can.

        What it displaces is kept if the user has written to it, or if *keep* and it is another result.
        """
        node, group, old = self.node(state.name), self.group(state.name), self.held(state.name).record
        shelved, record = self.kept(group), state.record or {}
        source = incoming if isinstance(incoming, Node) else incoming.node
        if isinstance(incoming, Node):
            serial = 1 + max(each.get("serial", 0) for each in (old or {}, *(k.record for k in shelved)))
            state = replace(state, record=self.at_home({**record, "serial": serial}))
        if not self.alone:
            self.ledger.unlist()
        if node.is_local and isinstance(incoming, Node) and not os.path.lexists(node.path):
            disk.rename(node.fs, source.path, node.path)  # the group's own record covers a crash after this
            self.ledger.put_states([(group, state)])
            return Displaced()

        users = users_groups(node, old) if old else []
        staying = [path for path in users if can_stay(node, path, source)]
        stranded, aside = tuple(path for path in users if path not in staying), stage.old
        # Of format 1 it is known neither whose result it is, nor which groups are the user's.
        is_other = old and ("token" not in old or (keep and old["token"] != record.get("token")))
        if old and (is_other or stranded or is_edited(node, old, users)):
            number = 1 + max((int(kept.node.path.rpartition("/")[2]) for kept in shelved), default=0)
            aside = self.ledger.folder.hidden("kept", group, str(number))
            journal.write(
                f"{aside.path}.json", {"record": old, "since": datetime.now(UTC).isoformat("T", "seconds")}
            )
        _swap(journal, node, source, aside, staying)
        if isinstance(incoming, Kept):
            journal.delete(incoming.file).delete(source.path)
        if not self.alone:
            journal.write(self.ledger.state_file(group), vars(state))
        journal.finish()
        if isinstance(incoming, Kept):
            self.tidy_kept(incoming)
        return Displaced(None if aside == stage.old else old, stranded)


def _swap(journal: Journal, node: Node, source: Node, aside: Node, staying: list[str]) -> None:
    """A group's metadata leaves first and comes last, so that no reader takes half of it for the whole."""
    leaving = [name for name in node.entries() if name not in (*staying, METADATA)]
    journal.move((f"{node.path}/{name}", f"{aside.path}/{name}") for name in (METADATA, *leaving))
    coming = [name for name in source.entries() if name != METADATA]
    journal.move((f"{source.path}/{name}", f"{node.path}/{name}") for name in (*coming, METADATA))
    inside = [path for path in staying if "/" in path]
    journal.move((f"{aside.path}/{path}", f"{node.path}/{path}") for path in inside)
    for place in (node, aside) if staying else ():
        for parent in sorted({path.partition("/")[0] for path in inside}):
            journal.list_members(place.child(parent))
        journal.list_members(place)
