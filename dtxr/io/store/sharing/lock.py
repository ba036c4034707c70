"""One publisher at a time. The lock is a hard link, which NFS makes atomically; elsewhere it is a lease."""

import contextlib
import errno
import json
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import flufl.lock

from dtxr.io.store import disk
from dtxr.io.store.sharing.owner import SILENCE, beating, has_ended, machine, new_owner

_NO_LINKS = {errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EMLINK, errno.EXDEV, errno.EINVAL}
#: Between the parts of a claim's name, the first of which is the store's path.
_SEPARATOR = "~dtxr~"


class Lock:
    """Whose files lie in *folder*. Not for two threads."""

    def __init__(self, fs: Any, folder: str) -> None:
        self._fs, self._folder = fs, folder
        self._link = _Link(f"{folder}/lock", SILENCE, _SEPARATOR) if disk.is_disk(fs) else None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        if self._link is not None:
            Path(self._folder).mkdir(parents=True, exist_ok=True)
            try:
                self._link.lock()
            except BaseException as error:
                self._link.unlock(unconditionally=True)
                if not isinstance(error, OSError) or error.errno not in _NO_LINKS:
                    raise
                self._link = None
        if (link := self._link) is None:
            with _lease(self._fs, self._folder):
                yield
            return
        try:
            with beating(lambda: link.refresh(unconditionally=True)):
                yield
        finally:
            link.unlock(unconditionally=True)


class _Link(flufl.lock.Lock):
    @property
    def hostname(self) -> str:
        return machine()

    def _sleep(self) -> None:
        """The library waits for up to two seconds at a time, and for a dead holder's whole lifetime."""
        with contextlib.suppress(OSError, ValueError):
            lock = Path(self.lockfile)
            claim = Path(lock.read_text()).name
            _, host, pid, _ = claim.split(_SEPARATOR)
            if has_ended(f"{host}-{pid}"):
                lock.with_name(claim).unlink()  # which only one of those who wait can do
                lock.unlink()
                return
        _pause(0.05)


def _pause(longest: float) -> None:
    time.sleep(longest * (1 + uuid.uuid4().int % 1000) / 1000)


@contextlib.contextmanager
def _lease(fs: Any, folder: str) -> Iterator[None]:
    """Write a file of our own, and go on only if no one else's is there. Two that meet both step back."""
    owner = new_owner()

    def renew() -> None:
        fs.pipe_file(f"{folder}/{owner}", json.dumps(time.time()).encode())

    try:
        renew()
        while _others_hold(fs, folder, owner):
            fs.rm_file(f"{folder}/{owner}")
            _pause(1)
            renew()
        with beating(renew):
            yield
    finally:
        with contextlib.suppress(OSError):
            fs.rm_file(f"{folder}/{owner}")


def _others_hold(fs: Any, folder: str, own: str) -> bool:
    held = False
    for owner in set(disk.names_in(fs, folder)) - {own}:
        with contextlib.suppress(FileNotFoundError):
            file = f"{folder}/{owner}"
            renewed = disk.read_json(fs, file) or fs.modified(file).timestamp()  # it may be being written
            if time.time() - renewed < SILENCE and not has_ended(owner):
                held = True
            else:
                fs.rm_file(file)
    return held
