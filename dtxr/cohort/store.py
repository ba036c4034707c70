"""A cohort's Zarr hierarchy while a run writes to it.

Workers write only into a hidden folder. The driver alone moves finished groups into place, under a
lock; so a worker that outlives its driver can harm nothing.
"""

import contextlib
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from dtxr.cohort.lock import locked
from dtxr.cohort.scan import Scan, group_of
from dtxr.io.store.node import KIND_KEY, OWN_PREFIX, Node, mark
from dtxr.io.store.staging import publish, remove
from dtxr.model.errors import StoreError

#: In the root's attributes, by scan: what the cohort knew of it, and why its last run failed.
INFO_KEY, FAILURES_KEY = "dtxr_info", "dtxr_failures"


def cohort_attrs(root: Node) -> dict[str, Any]:
    """The root's attributes; none if it is yet to be made. Anything but a cohort's store is refused."""
    if not root.entries():
        return {}
    attrs = root.attrs()
    if attrs.get(KIND_KEY) != "cohort":
        raise StoreError(f"{root} exists and is not a cohort's store. Choose another path.")
    root.checked_kind(attrs)
    return attrs


class CohortStore:
    def __init__(self, root: Node, scans: Iterable[Scan]) -> None:
        self.root, self._attrs = root, cohort_attrs(root) | mark("cohort")
        self._attrs[INFO_KEY] = self._attrs.get(INFO_KEY, {}) | {scan.name: dict(scan.info) for scan in scans}
        self._failures = self._attrs.setdefault(FAILURES_KEY, {})
        self._work = replace(root, root=f"{root.root}/{OWN_PREFIX}work")

    @classmethod
    @contextlib.contextmanager
    def opened(
        cls, root: Node, scans: Iterable[Scan], waiting: Callable[[], None]
    ) -> Iterator["CohortStore"]:
        """The store, for this run alone. *waiting* is called if another run must finish first."""
        cohort_attrs(root)
        try:
            with locked(root, waiting):
                store = cls(root, scans)
                remove(store._work)
                store._save(consolidated=False)  # a listing would go stale as groups are replaced
                try:
                    yield store
                finally:
                    remove(store._work)
                    store._save(consolidated=True)
        except OSError as error:
            if error.errno is None:  # a lost connection to the cluster
                raise
            raise StoreError(f"{root} could not be written: {error.strerror or error}.") from error

    def _save(self, consolidated: bool) -> None:
        by_name = {key: dict(sorted(self._attrs[key].items())) for key in (INFO_KEY, FAILURES_KEY)}
        self.root.put_group(self._attrs | by_name, consolidated=consolidated)

    def node(self, scan: Scan) -> Node:
        return self.root.child(group_of(scan.name))

    def new_stage(self) -> Node:
        return replace(self._work, root=f"{self._work.root}/{uuid.uuid4().hex}")

    def publish(self, scan: Scan, stage: Node) -> None:
        publish(stage, self.node(scan))

    def note(self, scan: Scan, error: str) -> None:
        """Record why the scan failed, or with no error that it is sound."""
        self._failures.pop(scan.name, None)
        if error:
            self._failures[scan.name] = error
