"""One run at a time on a store."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from dtxr.io.store.node import OWN_PREFIX, Node

#: Seconds between a lease's renewals, and without one after which its holder counts as dead.
_RENEW, _EXPIRE = 10, 90


@contextlib.contextmanager
def locked(root: Node, waiting: Callable[[], None]) -> Iterator[None]:
    """Wait for the store. The kernel's lock ends with its process; where there is none, a lease stands in."""
    with contextlib.ExitStack() as stack:
        if not (root.is_local and _flock(Path(root.path), waiting, stack)):
            stack.enter_context(_lease(root, waiting))
        yield


def _flock(folder: Path, waiting: Callable[[], None], stack: contextlib.ExitStack) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            waiting()
            fcntl.flock(descriptor, fcntl.LOCK_EX)
    except (ImportError, OSError):  # Windows, or a network file system without locks
        return False
    return True


@contextlib.contextmanager
def _lease(root: Node, waiting: Callable[[], None]) -> Iterator[None]:
    """Write a file of our own, and go on only if no one else's is there. Two that meet both step back."""
    fs, own = root.fs, f"{root.path}/{OWN_PREFIX}lease-{uuid.uuid4().hex}"

    def renew() -> None:
        fs.pipe_file(own, json.dumps([socket.gethostname(), os.getpid(), time.time()]).encode())

    def keep_renewing() -> None:
        while not ended.wait(_RENEW):
            with contextlib.suppress(OSError):
                renew()

    ended, told = threading.Event(), False
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    try:
        renew()
        while _others_hold(root, own):
            fs.rm_file(own)
            if not told:
                waiting()
                told = True
            time.sleep(0.3 + uuid.uuid4().int % 1000 / 1000)
            renew()
        renewer.start()
        yield
    finally:
        ended.set()
        if renewer.is_alive():
            renewer.join()
        with contextlib.suppress(OSError):
            fs.rm_file(own)


def _others_hold(root: Node, own: str) -> bool:
    fs, held = root.fs, False
    for file in fs.ls(root.path, detail=False):
        name = file.rpartition("/")[2]
        if name.startswith(f"{OWN_PREFIX}lease-") and not own.endswith(name):
            try:
                host, pid, renewed = json.loads(fs.cat_file(file))
            except FileNotFoundError:
                continue
            except ValueError:  # being written, or left empty by a crash
                host, pid, renewed = "", 0, fs.modified(file).timestamp()
            if time.time() - renewed < _EXPIRE and (host != socket.gethostname() or psutil.pid_exists(pid)):
                held = True
            else:
                with contextlib.suppress(FileNotFoundError):
                    fs.rm_file(file)
    return held
