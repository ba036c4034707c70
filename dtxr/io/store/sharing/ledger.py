"""A store's hidden folder: each scan's state, the writers' work, their lock, and the root's listing."""

import contextlib
import functools
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from dtxr.io.store import disk
from dtxr.io.store.node import COHORT_FILE, LEDGER, METADATA, PIPELINE_KEY, Node, mark
from dtxr.io.store.sharing.journal import Journal
from dtxr.io.store.sharing.lock import Lock
from dtxr.io.store.sharing.owner import new_owner
from dtxr.io.store.sharing.work import Stage, Work
from dtxr.model.errors import warn

DONE, FAILED, DUE = "done", "failed", "due"
#: In the attributes of a root that is listed: the states, for those who read it without dtxr.
INFO_KEY, FAILURES_KEY, DUE_KEY = "dtxr_info", "dtxr_failures", "dtxr_due"


@dataclass(frozen=True)
class State:
    name: str
    status: str
    info: Mapping[str, str] = field(default_factory=dict)
    error: str = ""
    forced: bool = False  # it is to be redone even if nothing seems to have changed
    record: Mapping[str, Any] | None = None  # of the result that is in place


_FIELDS = {each.name for each in fields(State)}


class Ledger:
    """Groups are called by their folders' names here."""

    def __init__(self, root: Node) -> None:
        self.root, self.fs, self.folder = root, root.fs, root.hidden(LEDGER)
        self.path, self.work = self.folder.path, Work(self.folder.hidden("work"))

    def is_cohorts(self) -> bool:
        """Whether the scans' states are here."""
        return bool(self.fs.exists(f"{self.path}/{COHORT_FILE}"))

    def state_file(self, group: str) -> str:
        return f"{self.path}/scans/{group}.json"

    def groups(self) -> list[str]:
        names = disk.names_in(self.fs, f"{self.path}/scans")
        return [name.removesuffix(".json") for name in names if name.endswith(".json") and name[0] != "."]

    def state(self, group: str) -> State | None:
        document = disk.read_json(self.fs, self.state_file(group))
        return State(**{key: document[key] for key in _FIELDS & set(document)}) if document else None

    def states(self) -> Iterator[State]:
        return filter(None, map(self.state, self.groups()))

    # All that follows writes.

    @functools.cached_property
    def _lock(self) -> Lock:
        return Lock(self.fs, f"{self.path}/lock")

    @contextlib.contextmanager
    def held(self) -> Iterator[Journal]:
        """The lock, on a store in which no change is half done."""
        with self._lock.held():
            journal = Journal(self.root)
            journal.finish()
            yield journal

    def mend(self) -> None:
        """Finish the change that a writer was killed in, if there is one."""
        if Journal(self.root).is_open():
            with self.held():
                pass

    def put_states(self, states: Iterable[tuple[str, State]]) -> None:
        """Under the lock."""
        for group, state in states:
            disk.replace(self.fs, self.state_file(group), [json.dumps(vars(state))], f"{self.path}/next")

    def unlist(self) -> None:
        """Under the lock, before a cohort's store changes: none may find an old listing over new data."""
        head = self.root.head() or {}
        attrs = head.get("attributes", {})
        wanted = {k: v for k, v in attrs.items() if k not in (INFO_KEY, FAILURES_KEY, DUE_KEY)} | mark(
            "cohort"
        )
        if head.get("consolidated_metadata") is not None or attrs != wanted:
            document = self.root.document(wanted, consolidated=False)
            disk.replace(self.fs, f"{self.root.path}/{METADATA}", document, f"{self.path}/next")
        disk.write(self.fs, f"{self.path}/change", [json.dumps(disk.unique())], synced=False)

    def relist(self) -> None:
        """List all of a cohort's store in its root, as xarray wants. The last writer to end does that."""
        if (self.root.head() or {}).get(
            "consolidated_metadata"
        ) is not None or self.work.others_are_running():
            return
        with self.held():
            change, attrs = disk.read_json(self.fs, f"{self.path}/change"), self.root.attrs()
        # It is long, so it is made without the lock; and dropped if anything has changed meanwhile.
        partial = f"{self.path}/listings/{new_owner()}"
        try:
            disk.write(self.fs, partial, self.root.document(attrs | self._summary(), consolidated=True))
            with self.held():
                if disk.read_json(self.fs, f"{self.path}/change") == change and self.fs.exists(partial):
                    disk.rename(self.fs, partial, f"{self.root.path}/{METADATA}")
                    disk.delete(self.fs, f"{self.path}/change")
                    self.drop_listings()
        except FileNotFoundError:  # another writer has dropped it
            pass
        finally:
            disk.delete(self.fs, partial)

    def drop_listings(self) -> None:
        """Under the lock: those that are being made, or whose makers were killed."""
        for name in disk.names_in(self.fs, f"{self.path}/listings"):
            disk.delete(self.fs, f"{self.path}/listings/{name}")

    def _summary(self) -> dict[str, Any]:
        rows = sorted((state.name, state.status, state.info, state.error) for state in self.states())
        return {
            INFO_KEY: {name: info for name, _, info, _ in rows},
            FAILURES_KEY: {name: error for name, status, _, error in rows if status == FAILED},
            DUE_KEY: [name for name, status, _, _ in rows if status == DUE],
        }

    @contextlib.contextmanager
    def working(self) -> Iterator[str]:
        """An owner of stages, for as long as the block lasts. The work of dead ones is cleared away."""
        owner = None
        try:
            with contextlib.ExitStack() as stack:
                with self.held():
                    dead = self.work.set_aside_the_dead()
                    owner = stack.enter_context(self.work.joined())
                for folder in dead:
                    self._discard(folder)
                yield owner
        finally:
            if owner is not None:
                self._discard(f"{self.work.folder.path}/{owner}")
                self._tidy()

    def discard(self, stage: Stage) -> None:
        self._discard(stage.folder.path)

    def _discard(self, folder: str) -> None:
        self.mend()  # which may need what is in the folder
        with contextlib.suppress(OSError):  # a dead run's workers may still be writing there
            disk.delete(self.fs, folder)

    def _tidy(self) -> None:
        if self.is_cohorts():
            self.relist()
        elif self.root.is_local:  # one scan's store needs the folder only for results that are kept
            for name in ("work", "lock", "kept", ""):
                with contextlib.suppress(OSError):
                    Path(self.path, name).rmdir()


def warn_unless_done(node: Node) -> None:
    """For one who opens a run's result by its path, and so sees no table."""
    attrs = node.attrs()
    if PIPELINE_KEY not in attrs and "scan" not in attrs:
        return
    node = node.in_its_hierarchy()
    is_made = len(node.group) == 1 or (len(node.group) == 2 and PIPELINE_KEY in attrs)
    state = Ledger(node.ancestors[0]).state(node.group[0]) if is_made else None
    if state is not None and state.status != DONE and state.record is not None:
        why = f"its last run failed ({state.error})" if state.status == FAILED else "it is due to be redone"
        warn(f"{node} is an older result of {state.name!r}: {why}.")
