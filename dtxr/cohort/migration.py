"""Make the states of a new store, of one of format 1, or of a copy that lacks the hidden files."""

import contextlib
import os
from collections.abc import Iterator

from dtxr.cohort.scan import group_of
from dtxr.cohort.states import is_listed_only, listed_states
from dtxr.io.store import disk
from dtxr.io.store.node import COHORT_FILE, FORMAT_KEY, LEDGER, OWN_PREFIX, Node
from dtxr.io.store.sharing.ledger import Ledger


def bring_up_to_date(ledger: Ledger) -> None:
    """No scan's group is touched. Until the last step the root holds every state, and is what is read."""
    root, fs = ledger.root, ledger.fs
    attrs = root.attrs()
    if FORMAT_KEY in attrs and not is_listed_only(root, attrs):
        return
    with _older_runs_ended(root) if attrs.get(FORMAT_KEY) == 1 else contextlib.nullcontext(), ledger.held():
        if is_listed_only(root, attrs := root.attrs()):
            for name in (COHORT_FILE, "scans"):  # of an attempt that was interrupted
                disk.delete(fs, f"{ledger.path}/{name}")
            ledger.put_states((group_of(state.name), state) for state in listed_states(root, attrs))
            # What killed writers left; but a group that one had set aside may be its only copy.
            for name in disk.names_in(fs, root.path) if attrs.get(FORMAT_KEY) == 1 else []:
                if name.startswith(OWN_PREFIX) and name != LEDGER and not name.endswith("-old"):
                    disk.delete(fs, f"{root.path}/{name}")
            disk.replace(fs, f"{ledger.path}/{COHORT_FILE}", ["2"], f"{ledger.path}/next")
        ledger.unlist()


@contextlib.contextmanager
def _older_runs_ended(root: Node) -> Iterator[None]:
    """A release that writes format 1 holds ``flock`` on the folder for as long as it runs."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):  # Windows, a URL, or a file system without locks
            import fcntl

            descriptor = os.open(root.root, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
