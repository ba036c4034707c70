"""The hidden folders in which writers prepare their results: one a writer."""

import contextlib
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass

from dtxr.io.digests import digest_of
from dtxr.io.store import disk
from dtxr.io.store.node import METADATA, Node
from dtxr.io.store.sharing.owner import SILENCE, beating, has_ended, is_here, new_owner

#: Seconds of silence after which another machine's work is cleared away. A job may be suspended for hours.
_ABANDONED = 24 * 3600
_ALIVE, _CLEARED = "alive", "cleared-"


@dataclass(frozen=True)
class Stage:
    """Where one result is prepared. It counts as whole only while the mark of its start is there."""

    folder: Node

    @property
    def new(self) -> Node:
        return self.folder.hidden("new")

    @property
    def old(self) -> Node:
        """For what the result replaces."""
        return self.folder.hidden("old")

    def start(self) -> None:
        self.folder.put("started", b"")

    def is_started(self) -> bool:
        return bool(self.folder.fs.exists(f"{self.folder.path}/started"))

    def is_whole(self) -> bool:
        return self.is_started() and self.new.fs.exists(f"{self.new.path}/{METADATA}")


@dataclass(frozen=True)
class Work:
    folder: Node

    @contextlib.contextmanager
    def joined(self) -> Iterator[str]:
        """A new owner, which shows signs of life until the block ends."""
        owner, fs = new_owner(), self.folder.fs

        def renew() -> None:
            file = f"{self.folder.path}/{owner}/{_ALIVE}"
            disk.replace(fs, file, [json.dumps(time.time())], f"{file}-next", synced=False)

        renew()
        with beating(renew):
            yield owner

    def stage(self, owner: str, group: str) -> Stage:
        return Stage(self.folder.hidden(owner, f"{digest_of(group)}-{disk.unique()}"))

    def others_are_running(self) -> bool:
        return any(self._is_running(owner, SILENCE) for owner in self._owners())

    def set_aside_the_dead(self) -> list[str]:
        """The folders to delete. They are renamed first, so a writer that wakes finds none of it."""
        fs, dead = self.folder.fs, []
        for owner in self._owners():
            if not self._is_running(owner, _ABANDONED):
                dead.append(f"{self.folder.path}/{owner}")
                if self.folder.is_local and not owner.startswith(_CLEARED):
                    with contextlib.suppress(OSError):
                        disk.rename(fs, dead[-1], aside := f"{self.folder.path}/{_CLEARED}{disk.unique()}")
                        dead[-1] = aside
        return dead

    def purge(self, groups: set[str]) -> None:
        """Delete what any writer, living or dead, has prepared for these groups."""
        fs, digests = self.folder.fs, set(map(digest_of, groups))
        for owner in self._owners():
            for name in disk.names_in(fs, f"{self.folder.path}/{owner}"):
                if name.partition("-")[0] in digests:
                    stage = f"{self.folder.path}/{owner}/{name}"
                    disk.delete(fs, f"{stage}/started")
                    for _ in range(20):  # a worker may be writing there; its run clears away what comes later
                        with contextlib.suppress(OSError):
                            disk.delete(fs, stage)
                        if not fs.exists(stage):
                            break

    def _owners(self) -> list[str]:
        return disk.names_in(self.folder.fs, self.folder.path)

    def _is_running(self, owner: str, silence: float) -> bool:
        """A worker that outlived its run may make the folder again, but not the sign of life."""
        if owner.startswith(_CLEARED):  # it still holds its last one
            return False
        renewed = disk.read_json(self.folder.fs, f"{self.folder.path}/{owner}/{_ALIVE}")
        return renewed is not None and (
            not has_ended(owner) if is_here(owner) else time.time() - renewed < silence
        )
